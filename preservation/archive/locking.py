"""Who may work on an archive beside whom: a lock for the archive, one for labels, and claims.

Whoever stores, copies, exports or deletes a document has a *claim* on it, or on all documents.
Each lock and claim is on a file, and with PostgreSQL also an advisory lock for other machines.
It goes with its process, however that ends.
"""

import fcntl
import struct
import threading
import time
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from enum import StrEnum
from typing import IO

from sqlalchemy import text

from preservation.archive.database.connection import Connection, DatabaseError
from preservation.archive.repository import Repository
from preservation.basics.errors import PreservationError

POLL = 0.1  # seconds
PATIENCE = 60

_FOLDER = "locks"
_PASS_LOCK = 0x70617373  # any number that is ours alone; the other locks' numbers begin with it
_MOST_CLAIMS = 1000  # PostgreSQL has room for only a few thousand locks, so more count as all
_CLAIM_DIGITS = 12  # of an id; two documents that begin alike only wait for each other


class Lock(StrEnum):
    ARCHIVE = "archive"  # one job of the daemon at a time, or a single pass, a rebuild or `recover`
    LABELS = "labels"  # edits and holds share it, and a deletion has it alone
    CLAIMS = "claims"  # alone, it is the claim on all documents; claims on some share it
    # It keeps no one out: a command that waits holds it, so the daemon gives way.
    WAITING = "waiting"


class BusyError(PreservationError):
    """Another pass is at work."""


class Locks:
    """One holder's locks, and its claim. No method waits."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._held: dict[Lock, tuple[IO[str], bool]] = {}  # each with whether it is shared
        self._claimed: list[int] = []  # the keys of single documents
        self._single_claims: IO[str] | None = None
        self._mutex = threading.RLock()
        self._session: Connection | None = None

    def take(self, lock: Lock, *, shared: bool = False) -> bool:
        """True also if it is held already."""
        with self._mutex, ExitStack() as undo:
            if lock in self._held:
                return True
            file = undo.enter_context(lock_file(self._repository, lock))
            attempt = "pg_try_advisory_lock_shared" if shared else "pg_try_advisory_lock"
            if not (try_file(file, shared=shared) and self._on_server(attempt, [_key_of(lock)])):
                return False
            undo.pop_all()
            self._held[lock] = file, shared
            return True

    def release(self, lock: Lock) -> None:
        with self._mutex:
            if lock in self._held:
                file, shared = self._held.pop(lock)
                with file:
                    unlock = "pg_advisory_unlock_shared" if shared else "pg_advisory_unlock"
                    self._release_on_server(unlock, [_key_of(lock)])

    def is_taken(self, lock: Lock) -> bool:
        """By another holder, who has it alone."""
        with self._mutex:
            if lock in self._held:
                return False
            if not self.take(lock, shared=True):
                return True
            self.release(lock)
            return False

    def claim(self, ids: Collection[str] | None = None) -> bool:
        """These documents, or all, in place of the claim that it had. If that fails, it has none."""
        with self._mutex:
            self.release_claim()
            if ids is None or len(ids) > _MOST_CLAIMS:
                return self.take(Lock.CLAIMS)
            if not self.take(Lock.CLAIMS, shared=True):
                return False
            keys = list({int(document_id[:_CLAIM_DIGITS], 16) for document_id in ids})
            if self._claim_on_this_machine(keys):
                self._claimed = self._on_server("pg_try_advisory_lock", keys)
                if len(self._claimed) == len(keys):
                    return True
            self.release_claim()
            return False

    def release_claim(self) -> None:
        with self._mutex:
            claimed, self._claimed = self._claimed, []
            self._release_on_server("pg_advisory_unlock", claimed)
            if single := self._single_claims:
                single.close()
            self._single_claims = None
            self.release(Lock.CLAIMS)

    def close(self) -> None:
        with self._mutex:
            if self._session is not None and not self._session.invalidated:
                # The session's end frees them too, but the server takes a moment to notice it.
                with suppress(DatabaseError), self._repository.database.explained():
                    self._session.execute(text("SELECT pg_advisory_unlock_all()"))
                self._session.invalidate()
            for file in [self._single_claims, *(file for file, _ in self._held.values())]:
                if file:
                    file.close()
            self._held.clear()

    def _claim_on_this_machine(self, keys: list[int]) -> bool:
        """Each locks one byte of an empty file. The open file holds it, and not the process."""
        self._single_claims = file = lock_file(self._repository, "documents")
        try:
            for key in keys:
                one_byte = struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, key, 1, 0)  # a `struct flock`
                fcntl.fcntl(file, fcntl.F_OFD_SETLK, one_byte)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def _release_on_server(self, function: str, keys: list[int]) -> None:
        with suppress(DatabaseError):  # a session that has ended holds no locks
            self._on_server(function, keys)

    def _on_server(self, function: str, keys: list[int]) -> list[int]:
        """Those of the keys for which PostgreSQL's function succeeds. With SQLite, all."""
        database = self._repository.database
        if database.is_sqlite or not keys:
            return keys
        self._session = self._session or database.own_session()
        if self._session.invalidated:  # a new session would not have the locks that this one had
            raise DatabaseError("The connection that held the locks has ended; try again.")
        query = text(f"SELECT key FROM unnest(CAST(:keys AS bigint[])) key WHERE {function}(key)")
        with database.explained():
            return list(self._session.scalars(query, {"keys": keys}))


@contextmanager
def exclusively(repository: Repository, patience: float = 0) -> Iterator[None]:
    """The whole archive. In `patience` seconds, a daemon finishes what it has in hand."""
    with closing(Locks(repository)) as locks:
        _wait(
            locks,
            lambda: locks.take(Lock.ARCHIVE) and locks.claim(),
            patience,
            "Another pass is working on this archive",
        )
        yield


@contextmanager
def claiming(repository: Repository, ids: Collection[str], patience: float) -> Iterator[None]:
    """These documents alone, so it need not wait while the daemon stamps others."""
    with closing(Locks(repository)) as locks:
        _wait(
            locks,
            lambda: locks.claim(ids),
            patience,
            "Another pass or command is working on these documents",
        )
        yield


@contextmanager
def labels_locked(repository: Repository, *, shared: bool) -> Iterator[None]:
    """So that a hold comes before a deletion and stops it, or after it and is refused."""
    with closing(Locks(repository)) as locks:
        _wait(
            None,
            lambda: locks.take(Lock.LABELS, shared=shared),
            PATIENCE,
            "A deletion, an edit or a hold is under way",
        )
        yield


def is_beside_daemon(repository: Repository) -> bool:
    """For one who has claimed some documents: whether the daemon is at work on others."""
    with closing(Locks(repository)) as locks:
        return locks.is_taken(Lock.ARCHIVE)


def lock_file(repository: Repository, name: str) -> IO[str]:
    folder = repository.config.folder
    if name == Lock.ARCHIVE:  # earlier versions take this one too
        return (folder / "pass.lock").open("a+")
    (folder / _FOLDER).mkdir(exist_ok=True)
    return (folder / _FOLDER / name).open("a+")


def try_file(file: IO[str], *, shared: bool = False) -> bool:
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _key_of(lock: Lock) -> int:
    return _PASS_LOCK if lock is Lock.ARCHIVE else _PASS_LOCK << 32 | zlib.crc32(lock.encode())


def _wait(locks: Locks | None, attempt: Callable[[], bool], patience: float, busy: str) -> None:
    """With `locks`, it tells the daemon that someone is waiting."""
    give_up = time.monotonic() + patience
    while not attempt():
        if time.monotonic() >= give_up:
            raise BusyError(f"{busy}; try again later.")
        if locks:
            locks.take(Lock.WAITING)
        time.sleep(POLL)
    if locks:
        locks.release(Lock.WAITING)
