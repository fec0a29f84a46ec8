"""Tells at once whether the store, the replica and the database may be out of step.

Whatever writes to the store first creates the next numbered, empty file in `journal/`, and closes
that number in the database when it is done. A number that is not closed means a crash, or a
database restored from an older backup. A closed one that the store lacks means an older store.
The replica has numbers of its own, one for each round of copying, and the database knows the last.
When any of them disagree, all are compared in full.
"""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection

from preservation.archive.database.properties import get_property, set_property
from preservation.archive.locking import lock_file, try_file
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import Store

_CLOSED = "journal"  # all numbers up to the first are closed, and so are the others listed
_ROUND = "last round of the replica"
_ASKED = "a comparison was asked for"
_WRITING = "writing"  # a lock

_ROUNDS = f"{layout.JOURNAL}/rounds"


@contextmanager
def writing(repository: Repository) -> Iterator[None]:
    with lock_file(repository, _WRITING) as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        with _numbered(repository):
            yield


def has_writer(repository: Repository) -> bool:
    """On this machine. Its number is open, but that is no sign of a crash."""
    with lock_file(repository, _WRITING) as file:
        return not try_file(file)


@contextmanager
def _numbered(repository: Repository) -> Iterator[None]:
    with repository.database.read() as connection:
        closed = max(_closed(connection))
    newest = _newest(repository.store, layout.JOURNAL)
    if newest < closed:  # the new number would hide that the store is older
        ask_for_comparison(repository)
    number = max(closed, newest) + 1
    while not repository.store.create(_key(layout.JOURNAL, number), []):
        number += 1
    yield
    with repository.database.write() as connection:
        _close(connection, {number})


def begin_round(repository: Repository, replica: Store) -> None:
    """Before anything is written to the replica."""
    newest = _newest(replica, _ROUNDS)
    replica.create(_key(_ROUNDS, newest + 1), [])
    with repository.database.write() as connection:
        if get_property(connection, _ROUND) == f"{newest} {replica}":
            set_property(connection, _ROUND, f"{newest + 1} {replica}")


def ask_for_comparison(repository: Repository) -> None:
    with repository.database.write() as connection:
        set_property(connection, _ASKED, "yes")


def is_in_step(repository: Repository) -> bool:
    with repository.database.read() as connection:
        closed, asked = _closed(connection), get_property(connection, _ASKED)
        last_round = get_property(connection, _ROUND)
    if asked or closed != {_newest(repository.store, layout.JOURNAL)}:
        return False
    return repository.available_replica is None or last_round == _round(repository)


@contextmanager
def comparing(repository: Repository) -> Iterator[None]:
    """Around a comparison in full. One without the replica is repeated when that is back."""
    with repository.database.read() as connection:
        closed = _closed(connection)
    newest, last_round = max(*closed, _newest(repository.store, layout.JOURNAL)), _round(repository)
    yield
    if newest:
        repository.store.create(_key(layout.JOURNAL, newest), [])
    with repository.database.write() as connection:
        _close(connection, set(range(min(closed), newest + 1)))
        set_property(connection, _ROUND, last_round)
        set_property(connection, _ASKED, "")


def _round(repository: Repository) -> str:
    replica = repository.available_replica
    return f"{_newest(replica, _ROUNDS)} {replica}" if replica else ""


def _close(connection: Connection, numbers: set[int]) -> None:
    closed = _closed(connection)
    low = min(closed)
    closed |= numbers
    while low + 1 in closed:
        low += 1
    set_property(connection, _CLOSED, " ".join(str(each) for each in sorted(closed) if each >= low))


def _closed(connection: Connection) -> set[int]:
    return set(map(int, (get_property(connection, _CLOSED) or "0").split()))


def _newest(store: Store, folder: str) -> int:
    for group in reversed(store.names(folder)):
        names = store.names(f"{folder}/{group}") if group.isdecimal() else []
        if numbers := [int(name) for name in names if name.isdecimal()]:
            return max(numbers)
    return 0


def _key(folder: str, number: int) -> str:
    return f"{folder}/{number // 1000:06}/{number:09}"
