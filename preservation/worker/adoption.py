"""Revisions beyond those that the database records: in the store, the replica or the ledger."""

from collections.abc import Iterator
from dataclasses import dataclass

from preservation.archive import layout, replica
from preservation.archive.parts import DamageError, remedy
from preservation.archive.provenance import provenance_of
from preservation.archive.repository import Repository
from preservation.archive.store import read_bytes
from preservation.errors import UnreadableError
from preservation.pdf.reader import Document
from preservation.worker.readback import UnsoundRevisionError, read_back


class LaterPartError(DamageError):
    def __init__(self, message: str, number: int, *, missing: bool, known: bool) -> None:
        super().__init__(message)
        self.number = number
        self.missing = missing
        self.known = known  # the replica or the ledger says that there is such a revision


@dataclass(frozen=True)
class LaterRevision:
    document: Document
    update: bytes
    restored: bool  # from the replica, just now


def later_revisions(
    repository: Repository,
    document_id: str,
    document: Document,
    number: int,
    *,
    repair: bool = True,
) -> Iterator[LaterRevision]:
    """Each sound one from this number on. Raises if the document is known to have had more."""
    store, copy = repository.store, repository.replica_at_hand
    with repository.database.read() as connection:
        logged = provenance_of(connection, document_id).revisions
    copied = layout.part_count(copy.names(layout.folder_of(document_id))) if copy else 0
    while True:
        key = layout.part_key(document_id, number)
        update, known = read_bytes(store, key), number < copied or number <= max(logged, default=0)
        if update is None and not known:
            return
        after, fault = _read(document, update)
        restored = after is None and repair and copy is not None
        if restored and copy:
            update = read_bytes(copy, key)
            after, _ = _read(document, update)
        if after and logged.get(number) not in (None, after.content.sha256()):
            after, fault = None, fault or "is another revision than the ledger records"
        if after is None or update is None:
            step = remedy(document_id) if known else "restore it from a backup, or move it away"
            if copy and not repair and number < copied:
                step = "restore it from the replica with `verify --repair`"
            message = f"{layout.part_name(number)} {fault}; {step}."
            raise LaterPartError(message, number, missing=store.get(key) is None, known=known)
        if restored:
            replica.put_back(store, key, document_id, [update])
        yield LaterRevision(after, update, restored)
        document, number = after, number + 1


def _read(before: Document, update: bytes | None) -> tuple[Document | None, str | None]:
    """The document with the update, or what is wrong with that."""
    if update is None:
        return None, "is missing, though the document is known to have had it"
    try:
        return read_back(before, update), None
    except (UnsoundRevisionError, UnreadableError) as error:
        return None, f"is no sound revision: {str(error).rstrip('.')}"
