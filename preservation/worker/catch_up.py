"""Brings the database up to the store, after a crash or a restore, or from nothing."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from sqlalchemy import select

from preservation.archive import catalog, journal, layout, policies
from preservation.archive.dependencies import wake
from preservation.archive.ledger import Entry, EventKind
from preservation.archive.models import Document
from preservation.archive.parts import read_label
from preservation.archive.repository import Repository
from preservation.text import instant


@dataclass(frozen=True)
class Shelf:
    """One of the store's 256 folders, beside what the database says is in it."""

    stored: dict[str, list[str]]  # file names by document id
    recorded: dict[str, int]  # numbers of revisions by document id
    strays: list[str]  # keys that belong to no document


def shelves(repository: Repository) -> Iterator[Shelf]:
    store = repository.store
    present = set(store.names(layout.DOCUMENTS))
    prefixes = [f"{number:02x}" for number in range(256)]
    for prefix in prefixes:
        # The database first: a document that arrives in between is then merely found early.
        within = Document.id.between(prefix.ljust(64, "0"), prefix.ljust(64, "f"))
        with repository.database.read() as connection:
            rows = connection.execute(select(Document.id, Document.revisions).where(within))
            shelf = Shelf(defaultdict(list), {row.id: row.revisions for row in rows}, [])
        folder = f"{layout.DOCUMENTS}/{prefix}"
        for key in store.keys(folder) if prefix in present or shelf.recorded else ():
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


def catch_up(repository: Repository) -> list[str]:
    """Returns the documents with parts to adopt. They are due at once; `tend` checks the parts."""
    behind = []
    for shelf in shelves(repository):
        for document_id, names in shelf.stored.items():
            count = shelf.recorded.get(document_id)
            if count is None and any(layout.part_number(name) is not None for name in names):
                _register(repository, document_id)
            elif count is None or layout.part_name(count) not in names:
                continue
            else:
                with repository.database.write() as connection:
                    wake(connection, Document.id == document_id, repository.clock.now())
            behind.append(document_id)
    return behind


def _register(repository: Repository, document_id: str) -> None:
    now, store = repository.clock.now(), repository.store
    original = store.get(layout.part_key(document_id, 0))
    nameless = {"id": document_id, "name": f"{document_id}.pdf", "added_at": instant(now)}
    label = read_label(store, document_id) or nameless
    size = int(label.get("size") or (original.size if original else 0))
    with repository.database.write() as connection:
        version = policies.policy_in_force(connection).version
        if catalog.insert_document(connection, label, size, version, now):
            detail = {"revision": 0, "added_at": label["added_at"]}
            found = Entry(EventKind.ADOPTION, "done", document_id, detail, label["name"])
            repository.log(connection, found)
