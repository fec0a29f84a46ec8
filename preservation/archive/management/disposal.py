"""Deletes a document, on request and never by itself.

The tombstone is written before anything is removed. Whoever finds one finishes the deletion, so
neither a crash nor a restored backup brings the document back.
"""

import os
from datetime import date
from pathlib import Path

from sqlalchemy import delete, select

from preservation.archive import journal
from preservation.archive.database.tables import (
    Document,
    Event,
    EventNote,
    Export,
    Facts,
    OtherName,
    OtherReference,
    Revision,
    WaitingLeaf,
)
from preservation.archive.documents import catalog, chain_tops, integrity, schedule, versions
from preservation.archive.export.to_folder import possible_copies, remove_copy
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.locking import labels_locked
from preservation.archive.management.former_names import history_of
from preservation.archive.management.metadata import clean, current_label
from preservation.archive.management.retention import (
    pass_on_date,
    require_disposable,
    require_seen_date,
)
from preservation.archive.management.tombstones import (
    Tombstone,
    UnfinishedDeletion,
    ever_deleted,
    unfinished_deletion,
)
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import StoreError
from preservation.basics.errors import UsageError
from preservation.evidence.terms import ProblemKind, State

_UNFINISHED = "Its deletion was begun and not finished; run `preservation delete` again."


def delete_document(
    repository: Repository, document_id: str, reason: str, *, early: bool, seen: date | None
) -> dict[str, date]:
    """The caller has claimed the document, so that no job stores a part in the emptied folder.

    `early` passes over no retention date later than `seen`. Returns what `pass_on_date` does.
    """
    with labels_locked(repository, shared=False):
        if not clean(reason):
            raise UsageError("A deletion needs a reason; it is kept in the ledger.")
        repository.require_replica()
        deletion = finish_deletion(repository, document_id)
        if deletion and deletion.is_still_listed:
            return {}
        label, _ = current_label(repository, document_id)
        require_disposable(repository, label, early=early)
        if early:
            require_seen_date(label, seen)
        tombstone = Tombstone(document_id, label.added_at, repository.clock.now(), clean(reason))
        _block(repository, document_id)
        with journal.writing(repository):
            passed_on = pass_on_date(repository, label)
            _erase(
                repository, UnfinishedDeletion(tombstone, repository.stores, is_still_listed=True)
            )
        return passed_on


def finish_deletions(repository: Repository) -> dict[str, str]:
    """Returns, by id, why a store refused. That must not hold up the rest of the archive."""
    refused = {}
    for document_id in ever_deleted(repository):
        try:
            finish_deletion(repository, document_id)
        except StoreError as error:
            refused[document_id] = f"The deletion of {document_id[:12]} is not finished. {error}"
    return refused


def finish_deletion(repository: Repository, document_id: str) -> UnfinishedDeletion | None:
    """Returns what it has removed."""
    if deletion := unfinished_deletion(repository, document_id):
        _erase(repository, deletion)
    return deletion


def _block(repository: Repository, document_id: str) -> None:
    """So that after a crash no one takes a half-deleted document for a protected one."""
    values = {"state": State.BLOCKED, "problem_kind": ProblemKind.BLOCKED, "reason": _UNFINISHED}
    due = {"problem": None, "next_attempt_at": schedule.AT_ONCE}
    with repository.database.write() as connection:
        integrity.set_columns(connection, document_id, **values, **due)


def _erase(repository: Repository, deletion: UnfinishedDeletion) -> None:
    tombstone, document_id = deletion.tombstone, deletion.tombstone.id
    repository.store.create(tombstone.key, [tombstone.encode()])
    if copy := repository.available_replica:
        journal.begin_round(repository, copy)
        copy.create(tombstone.key, [tombstone.encode()])
    names = history_of(repository, document_id).names
    if deletion.is_still_listed:
        _erase_exports(repository, document_id, names)
    for store in reversed(deletion.stores):
        store.remove(f"{layout.DAMAGED}/{document_id}")
        store.remove(layout.folder_of(document_id))
    if deletion.is_still_listed:
        _erase_record(repository, tombstone, names)


def _erase_exports(repository: Repository, document_id: str, names: set[str]) -> None:
    query = select(Export.folder, Export.path).where(Export.document_id == document_id)
    with repository.database.read() as connection:
        paths = [Path(folder, path) for folder, path in connection.execute(query)]
    if folder := repository.settings.export_to:  # after a rebuild, the database knows of no copy
        guesses = (folder.resolve() / each for each in possible_copies(document_id, names))
        paths += [each for each in guesses if os.path.realpath(each) == str(each)]  # no links
    for path in dict.fromkeys(paths):
        remove_copy(repository, document_id, path)


def _erase_record(repository: Repository, tombstone: Tombstone, names: set[str]) -> None:
    document_id, detail = tombstone.id, {"added_at": tombstone.added_at}
    with repository.database.write() as connection:
        if row := catalog.document_row(connection, document_id):
            own = select(Event.id).where(
                Event.document_id == document_id, Event.kind != EventKind.DELETION
            )
            # An earlier refusal of a file of that name belongs to no document, but names this one.
            of_none = select(Event.id).where(Event.document_id.is_(None))
            for name in filter(None, {*names, row.name, *(row.other_names or "").split("\n")}):
                refusal = EventNote.note.startswith(f"{name}: ", autoescape=True)
                connection.execute(
                    delete(EventNote).where(refusal, EventNote.event_id.in_(of_none))
                )
            connection.execute(delete(EventNote).where(EventNote.event_id.in_(own)))
        for table in (Export, Facts, OtherName, OtherReference, Revision, WaitingLeaf):
            connection.execute(delete(table).where(table.document_id == document_id))
        versions.unlink(connection, document_id)
        connection.execute(delete(Document).where(Document.id == document_id))
        chain_tops.erase_unused(connection)
        event = NewEvent(EventKind.DELETION, "done", document_id, detail, tombstone.reason)
        repository.log(connection, event)
    repository.database.scrub()
