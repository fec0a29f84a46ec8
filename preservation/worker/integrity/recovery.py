"""`recover`: what a person can do when neither store has a part, a label or a piece of the ledger."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

from preservation.archive import journal
from preservation.archive.documents import catalog, integrity, schedule
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.ledger import hash_chain
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.ledger.logged_documents import logged_document
from preservation.archive.management.metadata import newest_label_version
from preservation.archive.repository import Repository
from preservation.archive.store import layout, repairs
from preservation.archive.store.base import Store, read_bytes
from preservation.archive.store.labels import Label, newest_label, read_label, write_label
from preservation.basics.content import BytesPiece, Content, sha256_of
from preservation.basics.errors import BlockedError, UnreadableError, UsageError
from preservation.formats.file_types import FileType, TypedContent
from preservation.formats.prefixes import ends_of
from preservation.formats.registry import read_document
from preservation.worker.findings import FindingKind, restored
from preservation.worker.integrity.catch_up import forget_given_up
from preservation.worker.integrity.file_fixity import ledger_file_findings
from preservation.worker.integrity.parts import Health, PartChecker, StoredRevision
from preservation.worker.integrity.revocation_fixity import revocation_findings
from preservation.worker.integrity.tree_fixity import tree_findings

_EOF = b"%%EOF\n"  # as our own revisions end


def restore_from_file(
    repository: Repository, passwords: Sequence[str], document_id: str, file: Path
) -> list[str]:
    """Puts back the parts that an exported copy holds. Returns their names."""
    store, checker = repository.store, PartChecker.of(repository, document_id, passwords)
    try:
        content = TypedContent(Content.of(file), checker.inventory.file_type)
        spans = _parts_in(checker, content)
    except OSError as error:
        raise UsageError(f"{file} cannot be read ({error.strerror}).") from None
    except UnreadableError:
        spans = {}
    if not spans:
        raise UsageError(f"{file} is no revision of this document; give a copy that was exported.")
    names, file_type = [], content.file_type
    with journal.writing(repository):
        for number, (start, end) in spans.items():
            key = layout.part_key(document_id, number, file_type)
            stored = store.get(key)
            wanted = content.digest("sha256", [(start, end)]).hex()
            if stored is None or sha256_of(stored) != wanted:
                repairs.put_back(store, key, document_id, content.chunks(start, end))
                repository.record(restored(f"{store}/{key}", file, document_id).event)
                names.append(layout.part_name(number, file_type))
    return names


def accept_loss(
    repository: Repository, passwords: Sequence[str], document_id: str, reason: str
) -> list[str]:
    """Go on from the newest sound revision and label. Returns the names of what was given up.

    Parts that build on a lost one, or stand in the way of the next, are kept in `damaged/`.
    """
    checker = PartChecker.of(repository, document_id, passwords)
    known, file_type = _known_revisions(checker), checker.inventory.file_type
    sound = [revision.content.sha256() for revision in checker.revisions_in(repository.store)]
    # Without the original there is nothing to go on from, and a copy of it may yet turn up.
    lost = {n: sha256 for n, sha256 in known.items() if sound and sha256 not in sound}
    unwanted = _parts_to_set_aside(repository, document_id, len(sound), file_type) if sound else []
    names = {layout.part_name(number, file_type) for number in (*lost, *(n for _, n in unwanted))}
    lost_records = _lost_records(repository, document_id)
    names.update(lost_records)
    version = newest_label_version(repository, document_id)
    with journal.writing(repository):
        if not any(read_label(store, document_id, version) for store in repository.stores):
            names.add(layout.label_name(version))
            version += 1
            write_label(repository.store, _label_as_known(repository, document_id), version)
        if not names:
            return []
        label = read_label(repository.store, document_id, version)
        detail = {"files": sorted(names), "revisions": list(lost.values()), "label": version}
        event = NewEvent(EventKind.LOSS, "accepted", document_id, detail, reason)
        with repository.database.write() as connection:
            repository.log(connection, event)
            forget_given_up(connection, document_id, logged_document(connection, document_id))
            integrity.set_columns(connection, document_id, needs_copy=True)
            if label:
                catalog.apply_label(connection, label, version)
        for store, number in unwanted:
            repairs.set_aside(store, layout.part_key(document_id, number, file_type), document_id)
        for store, name in product(repository.stores, lost_records):
            repairs.set_aside(store, f"{layout.folder_of(document_id)}/{name}", document_id)
    return sorted(names)


def accept_ledger_loss(repository: Repository, reason: str) -> list[str]:
    """Goes on after a lost segment, token, hash tree or revocation. Returns the keys given up."""
    findings = ledger_file_findings(repository, repair=True)
    lost = [each for each in findings if each.kind is FindingKind.MISSING]
    others = [
        *tree_findings(repository, repair=True),
        *revocation_findings(repository, repair=True),
    ]
    lost += [each for each in others if not each.kind.is_harmless]
    store = f"{repository.store}/"
    files = [each.path.removeprefix(store) for each in lost if each.path.startswith(store)]
    if not files:
        return []
    with repository.database.read() as connection:
        gaps = hash_chain.gaps(connection) if any(key.endswith(".jsonl") for key in files) else []
    detail = {"files": files, "events": gaps}
    with repository.database.write() as connection:
        repository.log(connection, NewEvent(EventKind.LOSS, "accepted", None, detail, reason))
        schedule.mark_due(connection, schedule.AWAITS_LOST_TREE, schedule.AT_ONCE)
    list(revocation_findings(repository, repair=False))  # this ends their alert
    return files


def _lost_records(repository: Repository, document_id: str) -> list[str]:
    """The imported evidence records of which no store has a sound copy."""
    with repository.database.read() as connection:
        known = logged_document(connection, document_id).imported_records
    reader, lost = TreeReader(repository), []
    for name in sorted(known):
        try:
            reader.imported(document_id, name)
        except UnreadableError:
            lost.append(name)
    return lost


def _known_revisions(checker: PartChecker) -> dict[int, str]:
    """The SHA-256 of each, as far as the database or the ledger has it."""
    recorded = {part.number: part.sha256 for part in checker.recorded}
    return checker.inventory.logged.revisions | recorded


def _parts_in(checker: PartChecker, content: TypedContent) -> dict[int, tuple[int, int]]:
    """Where each of the document's parts starts and ends in this file, if it holds that part."""
    if content.file_type.appends:
        ends = _revision_ends(checker, content)
        return dict(enumerate(zip([0, *ends], ends, strict=False)))
    known = _known_revisions(checker)
    return {number: (0, content.size) for number in known if known[number] == content.sha256()}


def _revision_ends(checker: PartChecker, content: TypedContent) -> list[int]:
    """Where each of the document's revisions ends in this file, as far as it holds them."""
    known, inventory = _known_revisions(checker), checker.inventory
    signed: set[int] = set()
    with suppress(UnreadableError, BlockedError):  # the hashes tell a known revision all the same
        signed = {
            each.end for each in read_document(content, checker.passwords).evidence.signatures
        }
    guesses = {*(part.size for part in checker.recorded), *signed, *ends_of(_EOF, content)}
    by_hash = {
        content.sha256(end): end for end in sorted({*guesses, content.size}) if end <= content.size
    }
    ends: list[int] = []
    for number in range(max(inventory.parts, layout.part_count(inventory.stored))):
        if number in known:
            end = by_hash.get(known[number])
        elif end := min((later for later in signed if later > ends[-1]), default=None):
            part = BytesPiece(content.read(ends[-1], end))
            found = checker.diagnose(number, part, StoredRevision(content.prefix(ends[-1])))
            end = end if found.health is Health.SOUND else None
        if end is None:
            break
        ends.append(end)
    return ends


def _parts_to_set_aside(
    repository: Repository, document_id: str, keep: int, file_type: FileType
) -> list[tuple[Store, int]]:
    """The parts in either store that are not among the store's first `keep`."""
    found = []
    for store in repository.stores:
        names = store.names(layout.folder_of(document_id))
        for number in filter(None, layout.part_numbers(names, file_type)):  # never the original
            key = layout.part_key(document_id, number, file_type)
            if number >= keep or read_bytes(store, key) != read_bytes(repository.store, key):
                found.append((store, number))
    return found


def _label_as_known(repository: Repository, document_id: str) -> Label:
    """The database's row has what the lost label said, or else what the one before it said."""
    with repository.database.read() as connection:
        row = catalog.document_row(connection, document_id)
        size = catalog.parts_of(connection, document_id)[0].size
    assert row is not None
    names = repository.store.names(layout.folder_of(document_id))
    earlier = newest_label(repository.store, document_id, names)
    return Label(
        id=document_id,
        name=row.name,
        added_at=earlier[0].added_at if earlier else row.added_at,
        size=size,
        reference=row.reference,
        tags=tuple(row.tags.strip(",").split(",")) if row.tags else (),
        retain_until=row.retain_until,
        hold=row.hold,
        other_names=tuple(row.other_names.split("\n")) if row.other_names else (),
        other_references=tuple(row.other_references.split("\n")) if row.other_references else (),
    )
