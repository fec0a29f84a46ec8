"""Brings the database up to the store, after a crash or a restore, or from nothing."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Row, select

from preservation.archive import catalog, disposal, journal, layout, policies
from preservation.archive.dependencies import wake
from preservation.archive.labels import Label, newest_label
from preservation.archive.ledger import Entry, EventKind
from preservation.archive.models import Document
from preservation.archive.queries import id_starts_with
from preservation.archive.repository import Repository

_SHELF_COLUMNS = Document.id, Document.added_at, Document.revisions, Document.label_version


@dataclass(frozen=True)
class Shelf:
    """One of the store's 256 folders, beside what the database says is in it."""

    stored: dict[str, list[str]]  # file names by document id
    recorded: dict[str, Row[Any]]
    strays: list[str]  # keys that belong to no document


def shelves(repository: Repository) -> Iterator[Shelf]:
    store = repository.store
    present = set(store.names(layout.DOCUMENTS))
    prefixes = [f"{number:02x}" for number in range(256)]
    for prefix in prefixes:
        # The database first: a document that arrives in between is then merely found early.
        within = id_starts_with(Document.id, prefix)
        query = select(*_SHELF_COLUMNS).where(within)
        with repository.database.read() as connection:
            shelf = Shelf(defaultdict(list), {row.id: row for row in connection.execute(query)}, [])
        folder = f"{layout.DOCUMENTS}/{prefix}"
        for key in store.keys(folder) if prefix in present else ():
            document_id, _, name = key.removeprefix(f"{folder}/").partition("/")
            if layout.is_id(document_id) and document_id.startswith(prefix) and name:
                shelf.stored[document_id].append(name)
            else:
                shelf.strays.append(key)
        yield shelf
    yield Shelf({}, {}, [f"{layout.DOCUMENTS}/{name}" for name in sorted(present - set(prefixes))])


def catch_up_if_behind(repository: Repository) -> None:
    policies.adopt_stored(repository)
    if unclosed := journal.unclosed(repository):
        catch_up(repository)
        journal.close(repository, unclosed)


def catch_up(repository: Repository) -> None:
    """Documents with parts to adopt become due at once; `tend` then checks those parts."""
    disposal.finish_deletions(repository)
    for shelf in shelves(repository):
        for document_id, names in shelf.stored.items():
            row = shelf.recorded.get(document_id)
            numbers = [each for each in map(layout.part_number, names) if each is not None]
            if row is None and numbers:
                _register(repository, document_id, names)
            elif row is not None:
                _update(repository, row, names, has_more=max(numbers, default=0) >= row.revisions)


def _register(repository: Repository, document_id: str, names: list[str]) -> None:
    now, store = repository.clock.now(), repository.store
    original = store.get(layout.part_key(document_id, 0))
    size = original.size if original else 0
    nameless = Label(id=document_id, name=f"{document_id}.pdf", added_at=now, size=size)
    label, version = newest_label(store, document_id, names) or (nameless, 0)
    with repository.database.write() as connection:
        policy = policies.policy_in_force(connection).version
        if catalog.insert_document(connection, label, version, policy, now):
            detail = {"revision": 0, "added_at": label.added_at}
            repository.log(
                connection, Entry(EventKind.ADOPTION, "done", document_id, detail, label.name)
            )


def _update(repository: Repository, row: Row[Any], names: list[str], *, has_more: bool) -> None:
    newer = [name for name in names if (layout.label_version(name) or 0) > row.label_version]
    found = newest_label(repository.store, row.id, newer)
    if has_more or found:
        with repository.database.write() as connection:
            if has_more:
                wake(connection, Document.id == row.id, catalog.AT_ONCE)
            if found:
                catalog.apply_label(connection, *found)
