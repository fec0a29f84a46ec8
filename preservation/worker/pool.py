"""Works through a job's items in worker processes, each with threads that overlap the I/O.

A PDF may hang or crash the parser. That ends one process. Its unfinished items are then retried
one by one, so that only the item that caused it fails.
"""

import faulthandler
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from preservation.archive.repository import ArchiveConfig, Repository
from preservation.basics.errors import PreservationError
from preservation.worker.batches import Batch, ItemHandler
from preservation.worker.processes import (
    CONTEXT,
    die_with_parent,
    is_inline,
    require_open_working_folder,
    stop_on_signal,
)
from preservation.worker.services import CurrentPass, Services

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

HandlerFactory = Callable[[Services], ItemHandler[_Item, _Result]]  # each process makes its own

_ITEMS_PER_THREAD = 8  # in one batch
_NICENESS = 5  # whoever waits for a page or a command goes first
_CRASHED = (
    "It crashed its worker process, or took longer than `document_timeout`; "
    "check the file with another PDF tool."
)


class Pool:
    """Processes start when there is work for them, and last until it is closed."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self.size = services.settings.workers or _cores()
        self._idle: list[_Worker] = []
        self._inline: Services | None = None

    def run(
        self, handler: HandlerFactory[_Item, _Result], items: Iterable[_Item]
    ) -> Iterator[_Result]:
        return (
            self._run_inline(handler, items)
            if is_inline()
            else self._run_in_processes(handler, items)
        )

    def _run_inline(
        self, handler: HandlerFactory[_Item, _Result], items: Iterable[_Item]
    ) -> Iterator[_Result]:
        """Like one worker: with services of its own, built when the first item comes."""
        ours, waiting = self._services, list(items)
        if not waiting:
            return
        if self._inline is None:
            self._inline = Services(Repository(ours.repository.config), ours.this_pass, ours.stop)
        work = handler(self._inline)
        for item in waiting:
            if not ours.stop.is_set():
                yield work.run(item)

    def _run_in_processes(
        self, handler: HandlerFactory[_Item, _Result], items: Iterable[_Item]
    ) -> Iterator[_Result]:
        services = self._services
        waiting, retries = deque(items), deque[_Item]()
        busy: dict[Any, _Worker] = {}
        try:
            while busy or ((waiting or retries) and not services.stop.is_set()):
                while len(busy) < self.size and (waiting or retries) and not services.stop.is_set():
                    worker = self._idle.pop() if self._idle else _Worker.start(services)
                    worker.submit(handler, [retries.popleft()] if retries else self._batch(waiting))
                    busy[worker.pipe] = worker
                for pipe in wait(busy, timeout=0.25):
                    worker = busy[pipe]
                    try:
                        yield from worker.collect()
                    except (EOFError, ConnectionError):
                        busy.pop(pipe).end()
                        if worker.batch_size == 1 and worker.unfinished:
                            yield handler(services).record_crash(worker.unfinished[0], _CRASHED)
                        else:
                            retries.extend(worker.unfinished.values())
                    else:
                        if worker.is_idle and worker.unfinished:  # it was signalled to stop
                            busy.pop(pipe).end()
                            waiting.extendleft(reversed(worker.unfinished.values()))
                        elif worker.is_idle:
                            self._idle.append(busy.pop(pipe))
                if services.stop.is_set():
                    for worker in busy.values():
                        worker.interrupt()
        finally:
            for worker in busy.values():
                worker.interrupt()
                worker.end()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().end()
        if self._inline:
            self._inline.close()
            self._inline.repository.close()

    def _batch(self, waiting: deque[_Item]) -> list[_Item]:
        """Smaller towards the end, so that all processes finish together."""
        concurrency = self._services.settings.concurrency
        share = -(-len(waiting) // self.size)
        size = min(
            len(waiting), max(min(share, _ITEMS_PER_THREAD * concurrency), min(concurrency, 8))
        )
        return [waiting.popleft() for _ in range(size)]


@dataclass
class _Worker:
    process: Any
    pipe: Connection
    unfinished: dict[int, Any] = field(default_factory=dict)
    batch_size: int = 0
    is_idle: bool = True

    @classmethod
    def start(cls, services: Services) -> "_Worker":
        require_open_working_folder()
        ours, theirs = CONTEXT.Pipe()
        arguments = (theirs, services.repository.config, services.this_pass, dict(os.environ))
        process = CONTEXT.Process(target=_serve, args=arguments, daemon=True)
        process.start()
        theirs.close()
        worker = cls(process, ours)
        try:
            worker._receive()  # from now on it takes a signal as a request to stop
        except EOFError:
            raise PreservationError(
                "A worker process could not start. In a script, call preservation under "
                '`if __name__ == "__main__":`.'
            ) from None
        return worker

    def submit(self, handler: HandlerFactory[Any, Any], items: list[Any]) -> None:
        self.unfinished = dict(enumerate(items))
        self.batch_size, self.is_idle = len(items), False
        with suppress(ConnectionError):  # if it has died, `collect` finds out
            self.pipe.send((handler, items))

    def collect(self) -> Iterator[Any]:
        message = self._receive()
        if message is None:
            self.is_idle = True
        else:
            for index, result in message:
                del self.unfinished[index]
                yield result

    def interrupt(self) -> None:
        """It finishes the items that it has begun."""
        self.process.terminate()

    def end(self) -> None:
        self.pipe.close()
        self.process.join()

    def _receive(self) -> Any:
        message = self.pipe.recv()
        if isinstance(message, PreservationError):
            raise message
        return message


def _serve(
    pipe: Connection, config: ArchiveConfig, this_pass: CurrentPass, environment: dict[str, str]
) -> None:
    os.environ.clear()  # it is the fork server's, which may be out of date
    os.environ.update(environment)
    os.nice(_NICENESS)
    die_with_parent()
    with stop_on_signal() as stop, suppress(EOFError, ConnectionError):
        try:
            _work(pipe, Services(Repository(config), this_pass, stop))
        except PreservationError as error:
            pipe.send(PreservationError(str(error)))


def _work(pipe: Connection, services: Services) -> None:
    handlers = cache(lambda factory: factory(services))
    seconds = services.settings.document_timeout.total_seconds()
    devnull = os.open(os.devnull, os.O_WRONLY)

    def restart_timeout() -> None:
        """faulthandler's timer ends the process even while C code holds the GIL."""
        faulthandler.dump_traceback_later(seconds, exit=True, file=devnull)

    def report(results: list[tuple[int, Any]]) -> None:
        pipe.send(results)
        restart_timeout()

    pipe.send(None)
    try:
        while True:
            factory, items = pipe.recv()
            restart_timeout()
            Batch(handlers(factory), items, services.stop, report).run(
                services.settings.concurrency
            )
            faulthandler.cancel_dump_traceback_later()
            pipe.send(None)
    finally:
        faulthandler.cancel_dump_traceback_later()
        services.repository.close()


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
