"""Lays side by side what the store, the replica, the database and the ledger have of each document."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from sqlalchemy import func, select

from preservation.archive.database.connection import select_as
from preservation.archive.database.tables import Document, Event
from preservation.archive.documents import catalog
from preservation.archive.documents.catalog import DocumentRow
from preservation.archive.documents.queries import id_starts_with
from preservation.archive.ledger.logged_documents import (
    LoggedDocument,
    logged_document,
    logged_documents,
)
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import Store
from preservation.formats.file_types import FileType

_PREFIXES = [f"{number:02x}" for number in range(256)]


@dataclass(frozen=True)
class DocumentInventory:
    id: str
    row: DocumentRow | None
    logged: LoggedDocument
    stored: list[str]  # the file names in the store's folder
    copied: list[str]  # and in the replica's

    @cached_property
    def file_type(self) -> FileType:
        return layout.file_type_in([*self.stored, *self.copied])

    def part_name(self, number: int) -> str:
        return layout.part_name(number, self.file_type)

    def part_key(self, number: int) -> str:
        return layout.part_key(self.id, number, self.file_type)

    @cached_property
    def parts(self) -> int:
        """How many the database, the ledger or the replica knows of."""
        recorded = self.row.revisions if self.row else 0
        return max(recorded, self.logged.parts, layout.part_count(self.copied))

    @property
    def label_version(self) -> int:
        found = layout.newest_label_version([*self.stored, *self.copied])
        return max(found, self.logged.label_version, self.row.label_version if self.row else 0)

    @property
    def is_document(self) -> bool:
        """False for a label alone, which is left from an intake that was cut short."""
        return bool(self.parts or layout.part_count(self.stored))

    @property
    def missing(self) -> list[str]:
        """The names of the parts, and of the newest label, that the store should have and lacks."""
        names = [*map(self.part_name, range(self.parts)), layout.label_name(self.label_version)]
        return [name for name in names if name not in self.stored] if self.is_document else []


def inventory_of(repository: Repository, document_id: str) -> DocumentInventory:
    with repository.database.read() as connection:
        row = catalog.document_row(connection, document_id)
        logged = logged_document(connection, document_id)
    return with_stored_files(repository, document_id, row, logged)


def with_stored_files(
    repository: Repository, document_id: str, row: DocumentRow | None, logged: LoggedDocument
) -> DocumentInventory:
    """The inventory of a document, from what has been read of it in the database."""
    folder, replica = layout.folder_of(document_id), repository.available_replica
    stored, copied = repository.store.names(folder), replica.names(folder) if replica else []
    return DocumentInventory(document_id, row, logged, stored, copied)


def take_inventory(repository: Repository) -> Iterator[tuple[list[DocumentInventory], list[str]]]:
    """For each of the store's 256 folders in use: its documents, and the keys that belong to none."""
    store, replica = repository.store, repository.available_replica
    present = set(store.names(layout.DOCUMENTS))
    replicated = set(replica.names(layout.DOCUMENTS)) if replica else set()
    in_use = present | replicated | _known_prefixes(repository)
    for prefix in filter(in_use.__contains__, _PREFIXES):
        # The store last: a document that arrives in between is then merely found early.
        query = select_as(DocumentRow, Document).where(id_starts_with(Document.id, prefix))
        with repository.database.read() as connection:
            rows = {row.id: DocumentRow._make(row) for row in connection.execute(query)}
            logged = logged_documents(connection, prefix)
        copied, _ = _listing(replica, prefix) if replica and prefix in replicated else ({}, [])
        is_used = prefix in present or rows or logged
        stored, strays = _listing(store, prefix) if is_used else ({}, [])
        kept = {each for each, known in logged.items() if known.added_at}
        inventories = [
            DocumentInventory(
                each,
                rows.get(each),
                logged.get(each) or LoggedDocument(),
                stored.get(each, []),
                copied.get(each, []),
            )
            for each in sorted({*rows, *kept, *stored, *copied})
        ]
        yield inventories, strays
    yield [], [f"{layout.DOCUMENTS}/{name}" for name in sorted(present - set(_PREFIXES))]


def _known_prefixes(repository: Repository) -> set[str]:
    """One step on an index for each, so a small archive is not asked 256 times for nothing."""
    found = set()
    with repository.database.read() as connection:
        for column in (Document.id, Event.document_id):
            last = ""
            while following := connection.scalar(select(func.min(column)).where(column > last)):
                found.add(following[:2])
                last = max(following, following[:2].ljust(64, "f"))
    return found


def _listing(store: Store, prefix: str) -> tuple[dict[str, list[str]], list[str]]:
    """File names by document id, and the keys that belong to no document."""
    folder, names, strays = f"{layout.DOCUMENTS}/{prefix}", defaultdict(list), []
    for key in store.keys(folder):
        document_id, _, name = key.removeprefix(f"{folder}/").partition("/")
        if layout.is_id(document_id) and document_id.startswith(prefix) and name:
            names[document_id].append(name)
        else:
            strays.append(key)
    return names, strays
