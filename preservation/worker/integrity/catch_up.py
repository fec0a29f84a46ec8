"""Brings the store and the database up to all that is known, after a crash, a loss or a restore."""

from collections.abc import Iterator
from datetime import timedelta

from preservation.archive import journal
from preservation.archive.database.connection import Connection
from preservation.archive.documents import catalog, integrity, schedule
from preservation.archive.inventory import DocumentInventory, inventory_of, take_inventory
from preservation.archive.ledger import segments
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.ledger.logged_documents import LoggedDocument, note_of
from preservation.archive.management import disposal
from preservation.archive.management.metadata import label_remedy
from preservation.archive.repository import Repository
from preservation.archive.store import layout, replica
from preservation.archive.store.labels import Label, newest_label
from preservation.archive.trust import policies
from preservation.archive.trust.revocations import KeptRevocations
from preservation.worker.findings import Finding, FindingKind, log_finding, restored
from preservation.worker.integrity import file_fixity
from preservation.worker.integrity.diverged_documents import DivergedDocuments
from preservation.worker.integrity.forks import fork_findings
from preservation.worker.integrity.revocation_fixity import revocation_findings
from preservation.worker.integrity.tree_fixity import tree_findings

_NO_LABEL = -1  # as a version, so that even the first is applied if it is restored
_HOLD_WITHOUT_LABEL = "its reason was lost with its label"


def catch_up_if_behind(repository: Repository) -> None:
    if journal.is_in_step(repository) and not _has_unknown_segment(repository):
        policies.adopt_stored(repository)
        return
    for finding in catch_up(repository):
        log_finding(finding)


def catch_up(repository: Repository) -> list[Finding]:
    """Documents with parts to adopt or restore become due at once, and are checked then."""
    with journal.comparing(repository):
        findings = list(_catch_up_files(repository))
        unfinished = disposal.finish_deletions(repository)
        copy = repository.available_replica
        diverged = DivergedDocuments(repository, copy) if copy else None
        for found, _ in take_inventory(repository):
            inventories = [each for each in found if each.id not in unfinished]
            for listed in inventories:
                mended = list(diverged.reconcile(listed)) if diverged else []
                inventory = inventory_of(repository, listed.id) if mended else listed
                findings += mended
                findings += catch_up_with(repository, inventory)
            _mark_uncopied(repository, inventories)
        repository.record(*(finding.event for finding in findings))
    if unfinished:
        journal.ask_for_comparison(repository)
    return findings + [
        Finding(FindingKind.STRAY, layout.folder_of(key), why) for key, why in unfinished.items()
    ]


def restore_other_files(repository: Repository, keys: set[str]) -> Iterator[Finding]:
    """`keys` are those that only the replica has. Restores the ones that belong to the archive."""
    store, copy = repository.store, repository.available_replica
    for key in sorted(keys):
        if copy and key.partition("/")[0] in layout.RECORDS:
            replica.copy(copy, store, key)
            yield restored(f"{store}/{key}", copy)


def _has_unknown_segment(repository: Repository) -> bool:
    """As when a file of the ledger is put back, of which the journal knows nothing."""
    with repository.database.read() as connection:
        if segments.returned_segments(connection, [repository.store]):
            return True
        recorded = segments.last_number(connection)
    return max(segments.numbers_in([repository.store]), default=0) > recorded


def _catch_up_files(repository: Repository) -> Iterator[Finding]:
    yield from fork_findings(repository, repair=True)
    if copy := repository.available_replica:
        lacking = replica.other_files(copy) - replica.other_files(repository.store)
        yield from restore_other_files(repository, lacking)
    with repository.database.write() as connection:
        repository.adopt_sealed_events(connection)
        segments.adopt_returned(connection, repository.stores)
    yield from file_fixity.ledger_file_findings(repository, repair=True)
    KeptRevocations(repository).catch_up()
    yield from other_file_findings(
        repository, repair=True, unread_for=repository.settings.fixity_period
    )
    policies.adopt_stored(repository)


def other_file_findings(
    repository: Repository, *, repair: bool, unread_for: timedelta | None = None
) -> Iterator[Finding]:
    """Each kind of file says which hash is right. `check_file` compares, and repairs if it may."""
    yield from file_fixity.policy_findings(repository, repair=repair)
    yield from file_fixity.anchor_findings(repository, repair=repair)
    yield from file_fixity.tombstone_findings(repository, repair=repair)
    yield from revocation_findings(repository, repair=repair)
    yield from tree_findings(repository, repair=repair, unread_for=unread_for)


def catch_up_with(repository: Repository, inventory: DocumentInventory) -> list[Finding]:
    """Returns what it found of the document's labels."""
    row, store, copy = inventory.row, repository.store, repository.available_replica
    has_new_part = row is None or layout.part_count(inventory.stored) > row.revisions
    has_new_label = row is None or inventory.label_version > row.label_version
    missing, given_up = inventory.missing, inventory.logged.given_up
    if not inventory.is_document or not (has_new_part or has_new_label or missing or given_up):
        return []
    keys = replica.copy_labels(copy, store, inventory.id) if copy and missing else []
    findings = [restored(f"{store}/{key}", copy, inventory.id) for key in keys]
    names = [*inventory.stored, *(key.rpartition("/")[2] for key in keys)]
    found = newest_label(store, inventory.id, names)
    if copy and (found is None or found[1] < inventory.label_version):
        key = layout.label_key(inventory.id, inventory.label_version)
        if replica.mend_label(store, copy, inventory.id, inventory.label_version):
            findings.append(restored(f"{store}/{key}", copy, inventory.id))
            found = newest_label(store, inventory.id, names)
    with repository.database.write() as connection:
        if row is None:
            _register(repository, connection, inventory, found)
        elif found:
            catalog.apply_label(connection, *found)
        if found is None or found[1] < inventory.label_version:
            findings.append(_lost_label(repository, connection, inventory))
        gave_up = forget_given_up(connection, inventory.id, inventory.logged)
        if has_new_part or gave_up or layout.part_count(missing):
            schedule.mark_due(connection, schedule.with_ids([inventory.id]), schedule.AT_ONCE)
    return findings


def forget_given_up(connection: Connection, document_id: str, logged: LoggedDocument) -> bool:
    """Takes the revisions whose loss was accepted out of the database. False if it has none."""
    parts = catalog.parts_of(connection, document_id) if logged.given_up else []
    first = next((part.number for part in parts if part.sha256 in logged.given_up), None)
    if first:
        integrity.drop_revisions(connection, document_id, first)
        integrity.set_columns(connection, document_id, revisions=first, size=parts[first - 1].size)
    return bool(first)


def _register(
    repository: Repository,
    connection: Connection,
    inventory: DocumentInventory,
    found: tuple[Label, int] | None,
) -> None:
    label, version = found or (_substitute_label(repository, connection, inventory), _NO_LABEL)
    policy = policies.policy_in_force(connection).version
    if catalog.insert_document(connection, label, version, policy, repository.clock.now()):
        detail = {"revision": 0, "added_at": label.added_at, "size": label.size}
        event = NewEvent(EventKind.ADOPTION, "done", inventory.id, detail, label.name)
        repository.log(connection, event)


def _substitute_label(
    repository: Repository, connection: Connection, inventory: DocumentInventory
) -> Label:
    """For a document that has lost all its labels."""
    logged, key = inventory.logged, inventory.part_key(0)
    sizes = (piece.size for store in repository.stores if (piece := store.get(key)))
    return Label(
        id=inventory.id,
        name=note_of(connection, logged.intake_event)
        or f"{inventory.id}{inventory.file_type.suffix}",
        added_at=logged.added_at or repository.clock.now(),
        size=logged.size or next(sizes, 0),
    )


def _lost_label(
    repository: Repository, connection: Connection, inventory: DocumentInventory
) -> Finding:
    """A hold that the ledger knows of stays."""
    if event := inventory.logged.hold_event:
        hold = note_of(connection, event) or _HOLD_WITHOUT_LABEL
        integrity.hold_unless_held(connection, inventory.id, hold)
    path = f"{repository.store}/{layout.label_key(inventory.id, inventory.label_version)}"
    detail = f"The label is missing or damaged; {label_remedy(inventory.id)}."
    return Finding(FindingKind.MISSING, path, detail, inventory.id)


def _mark_uncopied(repository: Repository, inventories: list[DocumentInventory]) -> None:
    """A replica that is new or older is filled at once, not as the fixity checks come round."""
    lacking = [
        each.id
        for each in inventories
        if each.row and not each.row.needs_copy and set(each.stored) - set(each.copied)
    ]
    if lacking and repository.available_replica:
        with repository.database.write() as connection:
            for document_id in lacking:
                integrity.set_columns(connection, document_id, needs_copy=True)
