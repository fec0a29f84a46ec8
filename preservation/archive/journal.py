"""Tells at once whether the store may hold something that the database lacks.

Whatever writes to the store first creates the next numbered, empty file in `journal/`, and closes
that number in the database when it is done. A number that is not closed means a crash, or a
database restored from an older backup; then the two are compared in full.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection

from preservation.archive import layout
from preservation.archive.memos import recall, remember
from preservation.archive.repository import Repository

_CLOSED = "journal"  # all numbers up to the first are closed, and so are the others listed


@contextmanager
def writing(repository: Repository) -> Iterator[None]:
    with repository.database.read() as connection:
        number = max(_closed(connection)) + 1
    while not repository.store.create(_key(number), []):
        number += 1
    yield
    close(repository, [number])


def unclosed(repository: Repository) -> list[int]:
    with repository.database.read() as connection:
        closed = _closed(connection)
    found, number = [], min(closed) + 1
    while repository.store.get(_key(number)) is not None:
        if number not in closed:
            found.append(number)
        number += 1
    return found


def close(repository: Repository, numbers: list[int]) -> None:
    with repository.database.write() as connection:
        closed = _closed(connection)
        low = min(closed)
        closed.update(numbers)
        while low + 1 in closed:
            low += 1
        remember(connection, _CLOSED, " ".join(str(each) for each in sorted(closed) if each >= low))


def _closed(connection: Connection) -> set[int]:
    return set(map(int, (recall(connection, _CLOSED) or "0").split()))


def _key(number: int) -> str:
    return f"{layout.JOURNAL}/{number // 1000:06}/{number:09}"
