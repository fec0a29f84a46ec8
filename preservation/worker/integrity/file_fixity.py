"""Checks and mends what the stores hold beside documents: ledger, policies, anchors, lists."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from preservation.archive.documents import integrity
from preservation.archive.evidence_records.tree_reader import imported_remedy
from preservation.archive.inventory import DocumentInventory
from preservation.archive.ledger import history, segments
from preservation.archive.ledger.hash_chain import EventKind
from preservation.archive.ledger.logged_documents import logged_document
from preservation.archive.management import tombstones
from preservation.archive.repository import Repository
from preservation.archive.store import layout, repairs, replica
from preservation.archive.trust import anchor_sets, list_sets, list_status
from preservation.archive.trust.list_sets import digest_of
from preservation.archive.trust.own_anchors import anchors_in_force
from preservation.basics.errors import RepairNeededError, UnreadableError
from preservation.worker.findings import Finding, FindingKind, restored
from preservation.worker.integrity.forks import kept_files
from preservation.x509.certificate import fingerprint

_FROM_A_BACKUP = "restore it from a backup"
ACCEPT = f"{_FROM_A_BACKUP} or, if it is lost for good, see `preservation recover --help`"


def check_file(
    repository: Repository,
    key: str,
    digest: str | None,
    *,
    repair: bool,
    content: bytes | None = None,
    remedy: str = _FROM_A_BACKUP,
    owner: str | None = None,
) -> Iterator[Finding]:
    """`digest` is None if no copy is sound. `content` is what it holds, if the database knows."""
    digests = {store: digest_of(store, key) for store in repository.stores}
    sound = next((store for store, found in digests.items() if found and found == digest), None)
    owner = owner or key.partition("/")[0]
    for store, found in digests.items():
        # What the replica lacks is copied at the end of each pass.
        if (found and found == digest) or (found is None and store is not repository.store):
            continue
        kind, path = FindingKind.DAMAGED if found else FindingKind.MISSING, f"{store}/{key}"
        if repair and sound:
            replica.restore(store, sound, key, owner)
            yield restored(path, sound)
        elif repair and content:
            repairs.put_back(store, key, owner, [content])
            yield restored(path, "the database")
        else:
            step = "restore it with `verify --repair`" if sound or content else remedy
            yield Finding(kind, path, f"It is {kind}; {step}.")


def policy_findings(repository: Repository, *, repair: bool) -> Iterator[Finding]:
    with repository.database.read() as connection:
        events = history.events(connection, kind=EventKind.POLICY)
        loaded = [each.detail for each in events if each.outcome == "loaded"]
        sources = integrity.policy_sources(connection)
    digests = {each["version"]: each["sha256"] for each in loaded}
    digests |= {version: fingerprint(source) for version, source in sources.items()}
    for version, digest in sorted(digests.items()):
        key, source = layout.policy_key(version), sources.get(version)
        remedy = f"{_FROM_A_BACKUP}, or load a policy in its place with `preservation policy load`"
        yield from check_file(repository, key, digest, repair=repair, content=source, remedy=remedy)
        if repair and source is None and digest_of(repository.store, key) != digest:
            for store in repository.stores:  # it must not be adopted
                repairs.set_aside(store, key, layout.POLICIES)


def anchor_findings(repository: Repository, *, repair: bool) -> Iterator[Finding]:
    with repository.database.read() as connection:
        sets = anchor_sets.logged_sets(connection)
    for chosen in sets:
        key, content = anchor_sets.set_key(chosen.version), chosen.encode()
        yield from check_file(repository, key, fingerprint(content), repair=repair, content=content)
    remedy = f"{_FROM_A_BACKUP}, or give it to `preservation trust add` again or to `trust remove`"
    for anchor in sorted({each for chosen in sets for each in chosen.anchors}):
        # The loss of one that is no longer trusted changes no verdict, and has no remedy.
        if anchor in sets[-1].anchors or anchor_sets.stored_certificate(repository.stores, anchor):
            key = anchor_sets.certificate_key(anchor)
            yield from check_file(repository, key, anchor, repair=repair, remedy=remedy)


def require_policies_and_anchors(repository: Repository) -> None:
    """With a policy or an anchor lost, every verdict is in doubt, so each pass looks."""
    findings = [
        *policy_findings(repository, repair=True),
        *anchor_findings(repository, repair=True),
    ]
    if mended := [each.event for each in findings if each.kind.is_harmless]:
        repository.record(*mended)
    problems = [str(each) for each in findings if not each.kind.is_harmless]
    problems += [
        f"{path} does not exist, so the store's copies of its anchors serve. Restore it, or "
        "replace it in `trust` by `preservation trust add`."
        for path in anchors_in_force(repository).absent
    ]
    if problems:
        raise RepairNeededError(" ".join(problems))


def ledger_file_findings(repository: Repository, *, repair: bool) -> Iterator[Finding]:
    """A segment and its token are sound if the one verifies over the other."""
    with repository.database.read() as connection:
        recorded, seal = segments.last_number(connection), history.last_seal(connection)
        accepted = segments.accepted_losses(connection).files
    last = max([recorded, *segments.numbers_in(repository.stores)])
    for number in range(1, last + 1):
        keys = segments.events_key(number), segments.token_key(number)
        for position, key in enumerate(keys):
            digests = {digest_of(store, key) for store in repository.stores} - {None}
            is_awaited = key == keys[1] and number == last > (seal.number if seal else 0)
            if not digests and (is_awaited or key in accepted):
                continue
            if len(digests) > 1:
                pairs = segments.sealed_copies(repository.stores, number)
                digests = {digest_of(pair[position], key) for pair in pairs}
                if len(digests) != 1:
                    yield _in_doubt(repository, key)
                    continue
            digest = next(iter(digests), None)
            yield from check_file(repository, key, digest, repair=repair, remedy=ACCEPT)
    for key, digest in _named_by_ledger(repository, last).items():
        findings = check_file(repository, key, digest, repair=repair, remedy=ACCEPT)
        yield from (each for each in findings if each.kind.is_harmless or key not in accepted)


def _named_by_ledger(repository: Repository, last: int) -> dict[str, str]:
    """The key and SHA-256 of each file that belongs to the ledger beside its segments and seals."""
    files = kept_files(repository)
    of_forks = [key for key in files if key.endswith(".jsonl")]
    for key in [*map(segments.events_key, range(1, last + 1)), *of_forks]:
        with suppress(UnreadableError):  # a damaged segment is a finding of its own
            segment = segments.decode_file(repository.store, key)
            named = segments.named_data(segment[0]) if segment else []
            files |= {layout.data_key(sha256): sha256 for sha256 in named}
    return files


def imported_record_findings(
    repository: Repository, inventory: DocumentInventory, *, repair: bool
) -> Iterator[Finding]:
    """Of the evidence records that came with a document. Each has its hash in its name."""
    remedy = imported_remedy(inventory.id)
    for name in sorted({*inventory.logged.imported_records, *inventory.stored, *inventory.copied}):
        if named := layout.imported_record(name):
            key = f"{layout.folder_of(inventory.id)}/{name}"
            found = check_file(
                repository, key, named[1], repair=repair, remedy=remedy, owner=inventory.id
            )
            yield from (replace(each, id=inventory.id) for each in found)


def tombstone_findings(repository: Repository, *, repair: bool) -> Iterator[Finding]:
    for document_id in tombstones.ever_deleted(repository):
        with repository.database.read() as connection:
            known = logged_document(connection, document_id)
        for tombstone in tombstones.tombstones_of(repository, document_id, known):
            key = tombstone.key
            sound = [each for each in repository.stores if tombstones.read_tombstone(each, key)]
            if len(sound) < len(repository.stores):
                digest = digest_of(sound[0], key) if sound else None
                content = tombstone.encode()
                yield from check_file(repository, key, digest, repair=repair, content=content)


def _in_doubt(repository: Repository, key: str) -> Finding:
    detail = (
        f"It differs from the one in {repository.store}, and the seal does not tell which is "
        "right. Neither is replaced: move the wrong one away, then run `verify --repair`."
    )
    return Finding(FindingKind.DAMAGED, f"{repository.replica}/{key}", detail)


def list_findings(repository: Repository, *, repair: bool, since: int = 0) -> Iterator[Finding]:
    """Checks each set from that number on against the ledger, and each list against its set."""
    with repository.database.read() as connection:
        recorded = list_status.recorded_sets(connection)
    checked: set[str] = set()
    for number in sorted(each for each in recorded if each >= since):
        key = list_sets.set_key(number)
        yield from check_file(repository, key, recorded[number], repair=repair)
        if digest_of(repository.store, key) == recorded[number]:
            files = list_sets.files_of(list_sets.read_set(repository.store, number))
            for key in sorted(files.keys() - checked):
                yield from check_file(repository, key, files[key], repair=repair)
            checked.update(files)
