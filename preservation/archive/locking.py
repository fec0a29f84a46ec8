"""Only one pass works on an archive at a time. The lock goes with its process, however that ends."""

import fcntl
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO

from sqlalchemy import func, select

from preservation.archive.repository import Repository
from preservation.errors import PreservationError

_PASS_LOCK = 0x70617373  # any number that is ours alone


class BusyError(PreservationError):
    """Another pass is at work."""


@contextmanager
def exclusively(repository: Repository, patience: float = 0) -> Iterator[None]:
    """Waits for at most `patience` seconds."""
    with ExitStack() as stack:
        file = stack.enter_context((repository.config.folder / "pass.lock").open("a"))
        _acquire(partial(_try_file, file), patience)
        if not repository.database.is_sqlite:  # other machines share the database, not the folder
            connection = stack.enter_context(repository.database.read())
            connection.execution_options(isolation_level="AUTOCOMMIT")
            stack.callback(connection.invalidate)  # the lock lasts as long as the session
            attempt = select(func.pg_try_advisory_lock(_PASS_LOCK))
            _acquire(lambda: bool(connection.scalar(attempt)), patience)
        yield


def _acquire(attempt: Callable[[], bool], patience: float) -> None:
    give_up = time.monotonic() + patience
    while not attempt():
        if time.monotonic() >= give_up:
            raise BusyError("Another pass is working on this archive; try again later.")
        time.sleep(0.1)


def _try_file(file: IO[str]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
