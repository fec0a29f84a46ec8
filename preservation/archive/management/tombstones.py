"""Which documents have been deleted, and what a crash or a restored backup has left of them.

A tombstone is `deleted/<id>/<when the document was added>.json`. It counts if either store has it
or the ledger tells of it.
"""

import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from sqlalchemy import select

from preservation.archive.database.tables import Event
from preservation.archive.documents import catalog
from preservation.archive.documents.queries import NotFoundError
from preservation.archive.ledger.hash_chain import EventKind
from preservation.archive.ledger.logged_documents import LoggedDocument, logged_document
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import Store, read_bytes
from preservation.archive.store.labels import newest_label

_NAME = "%Y%m%dT%H%M%S%f.json"


@dataclass(frozen=True)
class Tombstone:
    id: str
    added_at: datetime
    at: datetime
    reason: str | None = None

    @property
    def key(self) -> str:
        return f"{layout.DELETED}/{self.id}/{self.added_at.astimezone(UTC):{_NAME}}"

    def encode(self) -> bytes:
        record = {"id": self.id, "reason": self.reason, "at": self.at.isoformat()}
        return json.dumps(record, ensure_ascii=False).encode()


@dataclass(frozen=True)
class UnfinishedDeletion:
    tombstone: Tombstone
    stores: list[Store]  # those that still have its folder
    is_still_listed: bool  # the database or the ledger does not know of the deletion yet


def ever_deleted(repository: Repository) -> list[str]:
    ids = {name for store in repository.stores for name in store.names(layout.DELETED)}
    with repository.database.read() as connection:
        logged = select(Event.document_id).where(Event.kind == EventKind.DELETION)
        ids.update(filter(None, connection.scalars(logged)))
    return sorted(filter(layout.is_id, ids))


def read_tombstone(store: Store, key: str) -> Tombstone | None:
    """None if it is missing or damaged."""
    named = _from_key(key)
    with suppress(ValueError, LookupError, TypeError):
        record = json.loads(read_bytes(store, key) or b"")
        at = datetime.fromisoformat(record["at"]).astimezone(UTC)
        if named and record["id"] == named.id:
            return Tombstone(named.id, named.added_at, at, record["reason"])
    return None


def tombstones_of(
    repository: Repository, document_id: str, known: LoggedDocument
) -> list[Tombstone]:
    """Oldest first. One that is damaged still counts, since its name says enough."""
    keys = {k for store in repository.stores for k in store.keys(f"{layout.DELETED}/{document_id}")}
    found = {each.added_at: each for each in map(_from_key, keys) if each}
    for logged in known.deletions:
        if logged.added_at:
            found[logged.added_at] = Tombstone(document_id, logged.added_at, logged.at)
    for store in repository.stores:
        sound = filter(None, (read_tombstone(store, key) for key in keys))
        found |= {each.added_at: each for each in sound}
    return [found[added_at] for added_at in sorted(found)]


def unfinished_deletion(repository: Repository, document_id: str) -> UnfinishedDeletion | None:
    """The same bytes may have been added again since; then they are a new document, and stay."""
    with repository.database.read() as connection:
        row = catalog.document_row(connection, document_id)
        known = logged_document(connection, document_id)
    tombstones = tombstones_of(repository, document_id, known)
    if not tombstones and not known.deletions:
        return None
    folders = _folders(repository, document_id)
    recorded = row.added_at if row else known.added_at
    labelled = set(filter(None, folders.values()))
    if not tombstones and not known.added_at:  # an early event, which names no time of intake
        at = known.deletions[-1].at
        tombstones = [Tombstone(document_id, each, at) for each in sorted(labelled) if each <= at]
    if not tombstones:
        return None
    by_intake = {each.added_at: each for each in tombstones}
    newest, added_again = tombstones[-1], bool(labelled - by_intake.keys())
    # Without a label, the time of its intake may be known only roughly.
    is_still_listed = recorded is not None and (
        recorded in by_intake or (not added_again and recorded <= newest.at)
    )
    if is_still_listed and known.last_held_at and known.last_held_at > newest.at:
        return None  # another history deleted it, and this one has put it on hold since
    is_kept = added_again or (recorded is not None and not is_still_listed)
    if is_still_listed:  # a crash may have left an empty folder
        folders = dict.fromkeys(repository.stores) | folders
    stores = [
        store
        for store, added_at in folders.items()
        if added_at in by_intake or (added_at is None and not is_kept)
    ]
    if not stores and not is_still_listed:
        return None
    return UnfinishedDeletion(
        by_intake.get(recorded or newest.added_at, newest), stores, is_still_listed
    )


def refuse_deleted(repository: Repository, document_id: str) -> None:
    deletion = unfinished_deletion(repository, document_id)
    if deletion and deletion.is_still_listed:
        raise NotFoundError(
            f"The document {document_id[:12]} has been deleted; the next pass removes what is left."
        )


def was_deleted(repository: Repository, sha256: str, prefixes: Collection[str]) -> bool:
    """Whether a file is a deleted document, as received or at a later revision.

    `prefixes` are the hashes of its starts. A file that someone else has appended to is new.
    """
    deletions = select(Event.document_id).where(Event.kind.concat("") == EventKind.DELETION.value)
    with repository.database.read() as connection:
        logged = logged_document(connection, sha256)
        if deleted := set(connection.scalars(deletions.where(Event.document_id.in_(prefixes)))):
            revisions = select(Event.detail["sha256"].as_string())
            if sha256 in connection.scalars(revisions.where(Event.document_id.in_(deleted))).all():
                return True
    return bool(logged.deletions or tombstones_of(repository, sha256, logged))


def _folders(repository: Repository, document_id: str) -> dict[Store, datetime | None]:
    """The stores that have its folder, each with the time of intake that its label gives."""
    folders = {}
    for store in repository.stores:
        if names := store.names(layout.folder_of(document_id)):
            found = newest_label(store, document_id, names)
            folders[store] = found[0].added_at if found else None
    return folders


def _from_key(key: str) -> Tombstone | None:
    try:
        _, document_id, name = key.split("/")
        added_at = datetime.strptime(name, _NAME).replace(tzinfo=UTC)
    except ValueError:
        return None
    return Tombstone(document_id, added_at, added_at)
