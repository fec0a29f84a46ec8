"""Who may work on an archive beside whom. A lock goes with its process, however that ends.

docs/architecture.md has the table of locks. They are taken in the order in which `Lock` lists them.
"""

import fcntl
import threading
import time
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from enum import StrEnum
from typing import IO, Any

from sqlalchemy import func, select

from preservation.archive.database.connection import Connection, Database
from preservation.archive.database.properties import get_property, set_property
from preservation.archive.repository import Repository
from preservation.basics.errors import PreservationError

POLL = 0.1  # seconds
PATIENCE = 60

_FOLDER = "locks"
_PASS_LOCK = 0x70617373  # any number that is ours alone; the other locks' numbers begin with it
_IN_HAND = "documents that the daemon has in hand"
_ID_LENGTH = 12  # two documents that begin alike only wait for each other


class Lock(StrEnum):
    ARCHIVE = "archive"  # the daemon's jobs share it; a single pass or a rebuild has it alone
    JOB = "job"  # the one job of the daemon whose turn it is
    TURN = "turn"  # that job too, unless it has lent it to the commands on single documents
    LABELS = "labels"  # edits and holds share it, and a deletion has it alone
    # Whoever waits for ARCHIVE or TURN holds one of these, so that the daemon gives way.
    ARCHIVE_WANTED = "archive-wanted"
    TURN_WANTED = "turn-wanted"


class BusyError(PreservationError):
    """Another pass is at work."""


class Locks:
    """One holder's locks: each a file, and with PostgreSQL an advisory lock for other machines."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._held: dict[str, tuple[IO[str], bool]] = {}
        self._mutex = threading.RLock()
        self._resources = ExitStack()
        self._session: Connection | None = None
        # Its own connection, or those who wait could use up the pool that the holder needs.
        database = repository.database
        self._database = None if database.is_sqlite else Database(database.url)

    def take(self, lock: str, *, shared: bool = False) -> bool:
        """It does not wait. True also if it is held already."""
        with self._mutex, ExitStack() as undo:
            if lock in self._held:
                return True
            file = undo.enter_context(lock_file(self._repository, lock))
            attempt = func.pg_try_advisory_lock_shared if shared else func.pg_try_advisory_lock
            if not (try_file(file, shared=shared) and self._ask_server(attempt, lock)):
                return False
            undo.pop_all()
            self._held[lock] = file, shared
            return True

    def release(self, lock: str) -> None:
        with self._mutex:
            if lock in self._held:
                file, shared = self._held.pop(lock)
                with file:
                    unlock = func.pg_advisory_unlock_shared if shared else func.pg_advisory_unlock
                    self._ask_server(unlock, lock)

    def is_taken(self, lock: str) -> bool:
        """By another holder, who has it alone."""
        with self._mutex:
            if not self.take(lock, shared=True):
                return True
            self.release(lock)
            return False

    def close(self) -> None:
        with self._mutex:
            if self._session is not None:
                self._session.invalidate()  # its locks last as long as the session
            self._resources.close()
            while self._held:
                self._held.popitem()[1][0].close()

    def _ask_server(self, function: Callable[[int], Any], lock: str) -> bool:
        if self._database is None:
            return True
        if self._session is None:
            self._resources.callback(self._database.close)
            self._session = self._resources.enter_context(self._database.read())
            self._session.execution_options(isolation_level="AUTOCOMMIT")
        key = _PASS_LOCK if lock == Lock.ARCHIVE else _PASS_LOCK << 32 | zlib.crc32(lock.encode())
        with self._database.explained():
            return bool(self._session.scalar(select(function(key))))


@contextmanager
def exclusively(
    repository: Repository, patience: float = 0, documents: Collection[str] | None = None
) -> Iterator[None]:
    """Waits for at most `patience` seconds, in which a daemon finishes what it has in hand.

    With the ids of `documents`, only those are the caller's, and it does not wait while the daemon
    waits for a TSA to stamp others.
    """
    with closing(Locks(repository)) as locks:

        def has_archive() -> bool:
            if patience:
                locks.take(Lock.ARCHIVE_WANTED)
            return locks.take(Lock.ARCHIVE)

        def has_documents() -> bool:
            if locks.take(Lock.ARCHIVE, shared=True) and locks.take(Lock.TURN):
                if not (locks.is_taken(Lock.JOB) and _is_in_hand(repository, documents or ())):
                    return True
                locks.release(Lock.TURN)
            locks.take(Lock.TURN_WANTED)
            return False

        _wait(has_archive if documents is None else has_documents, patience)
        locks.release(Lock.ARCHIVE_WANTED)
        locks.release(Lock.TURN_WANTED)
        yield


@contextmanager
def labels_locked(repository: Repository, *, shared: bool) -> Iterator[None]:
    """So that a hold comes before a deletion and stops it, or after it and is refused."""
    with closing(Locks(repository)) as locks:
        _wait(lambda: locks.take(Lock.LABELS, shared=shared), PATIENCE)
        yield


def is_beside_daemon(repository: Repository) -> bool:
    """For one who has single documents: whether the daemon is at work on others."""
    with closing(Locks(repository)) as locks:
        return locks.is_taken(Lock.JOB)


def note_in_hand(repository: Repository, ids: Collection[str]) -> None:
    """The daemon says this before it lends TURN."""
    listed = " ".join(each[:_ID_LENGTH] for each in ids)
    with repository.database.write() as connection:
        set_property(connection, _IN_HAND, listed)


def lock_file(repository: Repository, lock: str) -> IO[str]:
    folder = repository.config.folder
    if lock == Lock.ARCHIVE:  # earlier versions take this one too
        return (folder / "pass.lock").open("a+")
    (folder / _FOLDER).mkdir(exist_ok=True)
    return (folder / _FOLDER / lock).open("a+")


def try_file(file: IO[str], *, shared: bool = False) -> bool:
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _is_in_hand(repository: Repository, ids: Collection[str]) -> bool:
    with repository.database.read() as connection:
        in_hand = set((get_property(connection, _IN_HAND) or "").split())
    return any(each[:_ID_LENGTH] in in_hand for each in ids)


def _wait(attempt: Callable[[], bool], patience: float) -> None:
    give_up = time.monotonic() + patience
    while not attempt():
        if time.monotonic() >= give_up:
            raise BusyError("Another pass is working on this archive; try again later.")
        time.sleep(POLL)
