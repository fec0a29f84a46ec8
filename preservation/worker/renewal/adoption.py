"""Revisions beyond those that the database records: in the store, the replica or the ledger.

A revision with the hash that the ledger records was read back when it was made. The reader and the
rules may have changed since, so they decide its document's verdict, and never whether it is sound.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from preservation.archive.ledger.logged_documents import logged_document
from preservation.archive.repository import Repository
from preservation.archive.store import layout, repairs
from preservation.archive.store.base import Store, read_bytes
from preservation.archive.store.parts import DamageError, remedy, stored_revision
from preservation.basics.content import Content
from preservation.basics.errors import BlockedError, UnreadableError
from preservation.formats.file_types import FileType
from preservation.formats.interface import SignedFile
from preservation.formats.registry import file_type_of, read_file
from preservation.worker.renewal.readback import UnsoundRevisionError, read_back


class LaterPartError(DamageError):
    def __init__(self, message: str, number: int, *, missing: bool, known: bool) -> None:
        super().__init__(message)
        self.number = number
        self.missing = missing
        self.known = known  # the replica or the ledger says that there is such a revision


@dataclass(frozen=True)
class PartialDocument:
    """A document up to one of its revisions."""

    content: Content
    document: SignedFile | None = None  # None if it has not been read, or cannot be

    @classmethod
    def of(cls, document: SignedFile) -> "PartialDocument":
        return cls(document.content, document)

    def updated(self, update: bytes) -> "PartialDocument":
        """Unread and unchecked."""
        return PartialDocument(file_type_of(self.content).updated(self.content, update))

    def read(self, passwords: Sequence[str]) -> SignedFile:
        return self.document or read_file(self.content, passwords)


@dataclass(frozen=True)
class LaterRevision:
    partial: PartialDocument
    update: bytes
    restored: bool  # from the replica, just now


def later_revisions(
    repository: Repository,
    document_id: str,
    partial: PartialDocument,
    number: int,
    passwords: Sequence[str],
    *,
    repair: bool = True,
    logged: dict[int, str] | None = None,
) -> Iterator[LaterRevision]:
    """Each sound one from this number on. Raises if the document is known to have had more.

    One that the ledger does not record must read back, so what stops the reader is raised too.
    `logged` are the revisions in the ledger, if the caller has just read them.
    """
    store, copy = repository.store, repository.available_replica
    if logged is None:
        with repository.database.read() as connection:
            logged = logged_document(connection, document_id).revisions
    copied = layout.part_count(copy.names(layout.folder_of(document_id))) if copy else 0
    file_type = file_type_of(partial.content)
    while True:
        key = layout.part_key(document_id, number, file_type)
        update, known = read_bytes(store, key), number < copied or number <= max(logged, default=0)
        if update is None and not known:
            return
        after, fault = _extend(partial, update, logged.get(number), passwords)
        restored = after is None and repair and copy is not None
        if restored and copy:
            update = read_bytes(copy, key)
            after, _ = _extend(partial, update, logged.get(number), passwords)
        if after is None or update is None:
            step = remedy(document_id) if known else "restore it from a backup, or move it away"
            if copy and not repair and number < copied:
                step = f"run `verify --repair`; if the replica's is no better, {step}"
            message = f"{layout.part_name(number, file_type)} {fault}; {step}."
            raise LaterPartError(message, number, missing=store.get(key) is None, known=known)
        if restored:
            repairs.put_back(store, key, document_id, [update])
        yield LaterRevision(after, update, restored)
        partial, number = after, number + 1


def sound_revisions(
    store: Store,
    passwords: Sequence[str],
    document_id: str,
    known: dict[int, str],
    file_type: FileType,
) -> list[str]:
    """The SHA-256 of each in the store, up to the first that is missing or unsound."""
    content = stored_revision(store, document_id, 0, file_type)
    if content.sha256() != document_id:
        return []
    sound = [document_id]
    while update := read_bytes(store, layout.part_key(document_id, len(sound), file_type)):
        after = file_type.updated(content, update)
        if known.get(len(sound)) != after.sha256() and not reads_back(passwords, content, update):
            break
        content = after
        sound.append(content.sha256())
    return sound


def reads_back(passwords: Sequence[str], before: Content, update: bytes) -> bool:
    document = read_file(before, passwords)
    try:
        read_back(document, update)
    except (UnsoundRevisionError, UnreadableError):
        return False
    return True


def _extend(
    before: PartialDocument, update: bytes | None, logged: str | None, passwords: Sequence[str]
) -> tuple[PartialDocument | None, str | None]:
    """The document with the update, or what is wrong with that."""
    if update is None:
        return None, "is missing, though the document is known to have had it"
    if logged is None:
        document = before.read(passwords)
        try:
            return PartialDocument.of(read_back(document, update)), None
        except (UnsoundRevisionError, UnreadableError) as error:
            return None, f"is no sound revision: {str(error).rstrip('.')}"
    after = before.updated(update)
    if after.content.sha256() != logged:
        return None, "is damaged, or is another revision than the ledger records"
    if before.document:
        with suppress(UnreadableError, BlockedError):
            return PartialDocument.of(before.document.extended(update)), None
    return after, None
