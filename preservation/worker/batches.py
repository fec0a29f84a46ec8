"""How one process works through a batch.

A few items take turns stage by stage, threads overlap their I/O, and they share transactions.
"""

import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from threading import Event, Lock
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

from preservation.worker.stages import StagedWork, Stages

COMMIT_AFTER = 0.5  # seconds that a finished item may wait for others to share its transaction
# A busy database is relieved by larger transactions, so after a slow one the next waits longer.
_WAIT_PER_COMMIT_TIME, _LONGEST_WAIT = 5, 2  # times; seconds
TAKING_TURNS = 8  # items
# Seconds. An item with a longer stage gains nothing by turns, and may hold much memory.
SLOW_STAGE = 0.05

# How much of a core the process uses decides how many threads it has. Each look interrupts them.
_IDLE, _SATURATED = 1 / 3, 0.9
_WAITING = 1 / 8  # a slow stage that uses less has waited for a service
_SAMPLE_IF_IDLE, _SAMPLE_IF_BUSY = 0.004, 0.03  # seconds

_Item = TypeVar("_Item", contravariant=True)
_Result = TypeVar("_Result", covariant=True)
_Outcome = TypeVar("_Outcome")


class Job(Protocol[_Item, _Result]):
    def run(self, item: _Item, /) -> _Result: ...

    def record_crash(self, item: _Item, cause: str, /) -> _Result: ...


@runtime_checkable
class BatchJob(Protocol):
    """A job whose `run` comes in three steps. Each is given what the one before returned."""

    def begin(self, items: Sequence[Any], /) -> Sequence[Any]:
        """Reads what the database has on all of them."""

    def work(self, begun: Any, /) -> Stages[Any]:
        """On one. What it stores must be safe to find after a crash."""

    def commit(self, done: Sequence[Any], /) -> Sequence[Any]:
        """Records these in one transaction, and gives their results."""


class Batch(Generic[_Item, _Outcome]):
    """After a stop or an error no more items are begun, and those that were are still recorded."""

    def __init__(
        self,
        job: Job[_Item, _Outcome],
        items: Sequence[_Item],
        stop: Event,
        report: Callable[[list[tuple[int, _Outcome]]], None],
    ) -> None:
        """`report` gets the results, each with its item's index, as soon as they are recorded."""
        self._job = job if isinstance(job, BatchJob) else _InOneStep(job)
        self._patience = COMMIT_AFTER if isinstance(job, BatchJob) else 0
        self._stop, self._report = stop, report
        self._waiting = deque(enumerate(self._job.begin(items)))
        # All these go by an item's index.
        self._in_hand: dict[int, StagedWork[Any]] = {}
        self._between_stages: deque[int] = deque()
        self._slow: set[int] = set()
        self._done: dict[int, Any] = {}  # until they are committed
        self._done_since = 0.0
        self._errors: list[BaseException] = []
        self._threads_wanted = 1
        self._has_waited = False  # since the last look
        self._lock = Lock()

    def run(self, concurrency: int) -> None:
        running: dict[int, Future[None]] = {}  # by rank
        busy_share = 0.0
        with ThreadPoolExecutor(concurrency) as threads:
            while running or self._has_more:
                for rank in range(self._threads_wanted if self._has_more else 0):
                    if rank not in running:
                        running[rank] = threads.submit(self._work, rank, concurrency)
                seconds = _SAMPLE_IF_IDLE if busy_share < _IDLE else _SAMPLE_IF_BUSY
                busy_share = _busy_share_while_waiting(running.values(), seconds)
                self._threads_wanted = min(concurrency, self._threads_for(busy_share))
                running = {rank: each for rank, each in running.items() if not each.done()}
                # Only if all threads are held up, as another beside it would slow the transaction.
                self._commit_after(2 * self._patience)
        self._commit_after(0)
        if self._errors:
            raise self._errors[0]

    @property
    def _has_more(self) -> bool:
        return bool(self._between_stages) or self._may_begin

    @property
    def _may_begin(self) -> bool:
        return bool(self._waiting) and not (self._stop.is_set() or self._errors)

    def _threads_for(self, busy_share: float) -> int:
        """Threads that compete for one core slow each other, so one leaves when it is saturated."""
        has_waited, self._has_waited = self._has_waited, False
        if busy_share > _SATURATED:
            return max(self._threads_wanted - 1, 1)
        if has_waited:
            return 2 * self._threads_wanted
        return self._threads_wanted + (busy_share < _IDLE)

    def _work(self, rank: int, concurrency: int) -> None:
        try:
            while rank < self._threads_wanted and (index := self._take(concurrency)) is not None:
                if self._advance(index):
                    self._commit_after(self._patience)
        except BaseException as error:
            self._errors.append(error)

    def _take(self, concurrency: int) -> int | None:
        """The item whose stage is next."""
        with self._lock:
            ready = self._between_stages
            if ready and self._slow:  # finish them one by one, the most urgent first
                ready.remove(index := min(ready))
                return index
            room = min(TAKING_TURNS, concurrency) if ready else concurrency
            if self._may_begin and len(self._in_hand) < room:
                index, begun = self._waiting.popleft()
                self._in_hand[index] = StagedWork(self._job.work(begun))
                return index
            return ready.popleft() if ready else None

    def _advance(self, index: int) -> bool:
        """True if that was its last stage."""
        work = self._in_hand[index]
        wall, cpu = time.monotonic(), time.thread_time()
        work.advance()
        wall, cpu = time.monotonic() - wall, time.thread_time() - cpu
        if wall > SLOW_STAGE and cpu < wall * _WAITING:
            self._has_waited = True
        with self._lock:
            if work.is_done:
                del self._in_hand[index]
                self._slow.discard(index)
                self._done_since = self._done_since if self._done else time.monotonic()
                self._done[index] = work.result
            else:
                self._between_stages.append(index)
                if wall > SLOW_STAGE:
                    self._slow.add(index)
        return work.is_done

    def _commit_after(self, patience: float) -> None:
        with self._lock:
            if self._done and time.monotonic() - self._done_since >= patience:
                done, self._done = self._done, {}
                began = time.monotonic()
                self._report(self._commit(done))
                if self._patience:
                    wait = min(_WAIT_PER_COMMIT_TIME * (time.monotonic() - began), _LONGEST_WAIT)
                    self._patience = max(COMMIT_AFTER, wait)

    def _commit(self, done: dict[int, Any]) -> list[tuple[int, _Outcome]]:
        if len(done) > 1:
            with suppress(Exception):  # it comes again below, with the item that causes it
                return list(zip(done, self._job.commit(list(done.values())), strict=True))
        return list(self._commit_singly(done))

    def _commit_singly(self, done: dict[int, Any]) -> Iterator[tuple[int, _Outcome]]:
        """One that cannot be recorded must not keep the others out."""
        for index, each in done.items():
            try:
                yield index, self._job.commit([each])[0]
            except Exception as error:
                self._errors.append(error)
                if len(self._errors) > 1:  # the database is away, and each try may take minutes
                    return


def _busy_share_while_waiting(threads: Collection[Future[None]], seconds: float) -> float:
    wall, cpu = time.monotonic(), time.process_time()
    futures.wait(threads, seconds)
    return (time.process_time() - cpu) / max(time.monotonic() - wall, 1e-6)


@dataclass(frozen=True)
class _InOneStep:
    job: Job[Any, Any]

    def begin(self, items: Sequence[Any]) -> Sequence[Any]:
        return items

    def work(self, item: Any) -> Stages[Any]:
        yield from ()  # it has only one stage
        return self.job.run(item)

    def commit(self, results: Sequence[Any]) -> Sequence[Any]:
        return results
