"""Writes that fail: in the store, and at the database's commits."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from sqlalchemy import Engine, event

from preservation.archive.store import opening
from preservation.archive.store.base import StoreError
from preservation.archive.store.folder import FolderStore

SCHEME = "failing"


class Crash(BaseException):
    """The process is dead. No handler of the product's catches this."""


class Failure(StrEnum):
    CRASH_BEFORE = "the process dies just before"
    CRASH_AFTER = "the process dies just after"
    REFUSED = "the store refuses"
    UNREPORTED = "the store reports a failure, but has done"


@dataclass
class Writes:
    """Counts down to the one write that fails."""

    failure: Failure | None = None
    left: int = 0
    has_failed: bool = False  # in this command
    _is_dead: bool = False

    def begin_command(self) -> None:
        self.has_failed = self._is_dead = False

    @contextmanager
    def to_store(self) -> Iterator[None]:
        failure = self._next()
        if failure in (Failure.CRASH_BEFORE, Failure.REFUSED):
            self._fail(failure)
        yield
        if failure:
            self._fail(failure)

    def before_commit(self, _connection: object) -> None:
        """A crash after a commit is one before the next write."""
        may_crash = self._is_dead or self.failure is Failure.CRASH_BEFORE
        if may_crash and (failure := self._next()):
            self._fail(failure)

    def _next(self) -> Failure | None:
        if self._is_dead:  # so that no `finally` tidies up
            raise Crash
        self.left -= 1
        return self.failure if self.left == 0 else None

    def _fail(self, failure: Failure) -> None:
        self.failure, self.has_failed = None, True
        if failure in (Failure.REFUSED, Failure.UNREPORTED):
            raise StoreError("The store cannot be written to (Input/output error).")
        self._is_dead = True
        raise Crash


class FailingStore(FolderStore):
    def __init__(self, root: Path, writes: Writes) -> None:
        super().__init__(root)
        self._writes = writes

    def create(self, key: str, chunks: Iterable[bytes]) -> bool:
        with self._writes.to_store():
            return super().create(key, chunks)

    def remove(self, key: str) -> None:
        with self._writes.to_store():
            super().remove(key)


@contextmanager
def failing_writes() -> Iterator[Writes]:
    """Meanwhile, `failing:///folder` names a store."""
    writes = Writes()
    opening.SCHEMES[SCHEME] = lambda url: FailingStore(Path(url.partition("://")[2]), writes)
    event.listen(Engine, "commit", writes.before_commit)
    try:
        yield writes
    finally:
        event.remove(Engine, "commit", writes.before_commit)
        del opening.SCHEMES[SCHEME]
