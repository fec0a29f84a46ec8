"""Where worker processes come from, and how any process is asked to stop.

Forking a process that has threads is unsafe, and starting afresh costs a second of imports. So a
fork server does those imports once. This module is light, so that a command can start the server
before its own imports, and have both done side by side.
"""

import atexit
import gc
import multiprocessing
import multiprocessing.forkserver
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

from preservation.basics.errors import UsageError

CONTEXT = multiprocessing.get_context("forkserver")

_PRELOAD = ["preservation.worker.scheduling.preload"]
CONTEXT.set_forkserver_preload(_PRELOAD)

_INLINE = Event()


@contextmanager
def working_inline() -> Iterator[None]:
    """This process does its workers' work itself, in order. For tests and the simulation.

    Nothing then guards against a file that hangs or crashes the parser.
    """
    with ExitStack() as stack:
        if not is_inline():
            _INLINE.set()
            stack.callback(_INLINE.clear)
        yield


def is_inline() -> bool:
    return _INLINE.is_set()


def warm_up(*also: str) -> None:
    if is_inline():
        return
    CONTEXT.set_forkserver_preload([*_PRELOAD, *also])
    multiprocessing.forkserver.ensure_running()


def require_open_working_folder() -> None:
    """A new process enters it first. After `sudo -u`, it is often one that only root may enter."""
    with suppress(OSError):
        if os.access(Path.cwd(), os.X_OK):
            return
    raise UsageError(
        "Worker processes cannot start, since the current folder is gone or closed to this user. "
        "Change to another, as with `cd /`."
    )


def calm_collector() -> None:
    """Python would go through all that was imported again and again, and once more on exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def die_with_parent() -> None:
    """Otherwise a killed pass would leave processes that go on beside the next one."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait_and_exit() -> None:
        parent.join()
        os._exit(1)

    Thread(target=wait_and_exit, daemon=True).start()


@contextmanager
def stop_on_signal() -> Iterator[Event]:
    stop = Event()
    numbers = (signal.SIGTERM, signal.SIGINT)
    before = [signal.signal(number, lambda *_: stop.set()) for number in numbers]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
