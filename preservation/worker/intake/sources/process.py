"""Each source is read by a process of its own, since only that can be ended when a driver hangs."""

import os
import signal
import time
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing.connection import Connection as Pipe
from threading import Event
from typing import Any

from preservation.archive.repository import ArchiveConfig
from preservation.archive.settings import SourceSettings
from preservation.basics.errors import PreservationError
from preservation.worker.intake.sources import reader
from preservation.worker.intake.sources.reader import Failed, Finished, Message
from preservation.worker.processes import CONTEXT, die_with_parent, require_open_working_folder

_POLL_SECONDS = 0.25
_START_SECONDS = 60
_END_SECONDS = 5  # a process that waits for a dead network disk may not end even when killed


class ReaderLostError(PreservationError):
    """It hung or crashed."""


class ReaderProcess:
    def __init__(
        self, work: Callable[..., None], config: ArchiveConfig, source: SourceSettings, *rest: Any
    ) -> None:
        self._timeout = source.timeout.total_seconds()
        self._has_started = False
        require_open_working_folder()
        self._pipe, theirs = CONTEXT.Pipe()
        arguments = (theirs, dict(os.environ), work, config, source, *rest)
        self._process = CONTEXT.Process(target=_serve, args=arguments, daemon=True)
        self._process.start()
        theirs.close()

    def receive(self, stop: Event) -> Message:
        """None also after a stop."""
        give_up_at = time.monotonic() + (self._timeout if self._has_started else _START_SECONDS)
        try:
            while not self._pipe.poll(_POLL_SECONDS):
                if stop.is_set():
                    return None
                if time.monotonic() > give_up_at:
                    raise ReaderLostError(
                        f"It gave no answer for {self._timeout:g} s; check the server, or raise "
                        "the source's `timeout`."
                    )
            message: Message = self._pipe.recv()
        except (EOFError, OSError):
            raise ReaderLostError("The process that read it crashed.") from None
        self._has_started = True
        return message

    def resume(self) -> None:
        with suppress(OSError):  # if it has died, `receive` finds out
            self._pipe.send(None)

    def close(self) -> None:
        self._process.kill()
        self._process.join(_END_SECONDS)
        self._pipe.close()


def try_source(config: ArchiveConfig, source: SourceSettings) -> str:
    """For `doctor`. It takes nothing in."""
    with closing(ReaderProcess(reader.describe, config, source)) as process:
        while True:
            match process.receive(Event()):
                case Finished(description):
                    return description
                case Failed(cause):
                    raise PreservationError(f"It cannot be read. {cause}")


def _serve(pipe: Pipe, environment: dict[str, str], work: Callable[..., None], *rest: Any) -> None:
    os.environ.clear()  # it is the fork server's, which may be out of date
    os.environ.update(environment)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # a library's own log may show a secret
    for number in (signal.SIGINT, signal.SIGTERM):  # the pass ends it, and knows that it did
        signal.signal(number, signal.SIG_IGN)
    die_with_parent()
    work(pipe, *rest)
