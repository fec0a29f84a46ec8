"""Deletes a document, on request and never by itself.

The tombstone is written first. Whoever finds one finishes the deletion, so neither a crash nor a
restored backup brings the document back.
"""

import json
from datetime import UTC, datetime
from pathlib import Path

from sqlalchemy import delete, or_, select

from preservation.archive import catalog, journal, layout
from preservation.archive.export import is_revision
from preservation.archive.labels import newest_label
from preservation.archive.ledger import Entry, EventKind
from preservation.archive.models import Document, Event, EventNote, Export, Facts, Revision
from preservation.archive.records import clean, current_label
from preservation.archive.repository import Repository
from preservation.archive.store import Store, read_bytes
from preservation.errors import PreservationError, UsageError


class RetainedError(PreservationError):
    """The document must be kept."""


def delete_document(repository: Repository, document_id: str, reason: str, *, early: bool) -> None:
    """The caller keeps passes out, so that none stores a part in the emptied folder."""
    if not clean(reason):
        raise UsageError("A deletion needs a reason; it is kept in the ledger.")
    label, _ = current_label(repository, document_id)
    if label.hold:
        raise RetainedError(
            f"It is on hold ({label.hold}); release that first with `hold --release`."
        )
    if label.retain_until and label.retain_until >= repository.clock.now().date() and not early:
        raise RetainedError(
            f"It is to be kept until {label.retain_until}; to delete it anyway, use --early."
        )
    repository.replica  # noqa: B018 - if that is away, refuse now and not half-way
    tombstone = {
        "id": document_id,
        "reason": clean(reason),
        "at": repository.clock.now().isoformat(),
    }
    key = _key(document_id, label.added_at)
    with journal.writing(repository):
        repository.store.create(key, [json.dumps(tombstone, ensure_ascii=False).encode()])
        _erase(repository, document_id, key)


def finish_deletions(repository: Repository) -> None:
    store = repository.store
    for document_id in filter(layout.is_id, store.names(layout.DELETED)):
        with repository.database.read() as connection:
            row = catalog.document_row(connection, document_id)
        names = store.names(layout.folder_of(document_id))
        found = newest_label(store, document_id, names)
        # The same bytes may have been added again since; then they are a new document.
        if found and not has_tombstone(store, document_id, found[0].added_at):
            if row and row.added_at != found[0].added_at:
                _erase_record(repository, document_id, _key(document_id, row.added_at))
        elif row or names:
            _erase(repository, document_id, store.keys(f"{layout.DELETED}/{document_id}")[-1])


def has_tombstone(store: Store, document_id: str, added_at: datetime) -> bool:
    return store.get(_key(document_id, added_at)) is not None


def _key(document_id: str, added_at: datetime) -> str:
    return f"{layout.DELETED}/{document_id}/{added_at.astimezone(UTC):%Y%m%dT%H%M%S%f}.json"


def _erase(repository: Repository, document_id: str, key: str) -> None:
    with repository.database.read() as connection:
        copies = connection.execute(
            select(Export.folder, Export.path).where(Export.document_id == document_id)
        )
        paths = [Path(folder, path) for folder, path in copies]
    for path in paths:
        if is_revision(repository, document_id, path):
            path.unlink()
    for store in filter(None, (repository.replica, repository.store)):
        store.remove(f"{layout.DAMAGED}/{document_id}")
        store.remove(layout.folder_of(document_id))
    _erase_record(repository, document_id, key)


def _erase_record(repository: Repository, document_id: str, key: str) -> None:
    reason = json.loads(read_bytes(repository.store, key) or b"{}").get("reason")
    with repository.database.write() as connection:
        if row := catalog.document_row(connection, document_id):
            own = select(Event.id).where(
                Event.document_id == document_id, Event.kind != EventKind.DELETION
            )
            # An earlier refusal of a file of that name belongs to no document, but names this one.
            refusal = EventNote.note.startswith(f"{row.name}: ", autoescape=True)
            connection.execute(delete(EventNote).where(or_(EventNote.event_id.in_(own), refusal)))
        for table in (Export, Facts, Revision):
            connection.execute(delete(table).where(table.document_id == document_id))
        connection.execute(delete(Document).where(Document.id == document_id))
        repository.log(connection, Entry(EventKind.DELETION, "done", document_id, note=reason))
    repository.database.scrub()
