"""How the daemon's jobs share the archive: one has its turn at a time, and long ones give way."""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from threading import Event, Thread
from threading import Lock as Mutex
from typing import TypeVar

from preservation.archive.database.connection import DatabaseError
from preservation.archive.locking import POLL, Lock, Locks
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.trust import rule_changes
from preservation.worker.scheduling.jobs import Job
from preservation.worker.scheduling.runner import (
    OpenServices,
    PassState,
    Runner,
    StoppedError,
    cannot_work_without,
)

_Item = TypeVar("_Item")

SHORTEST_TURN = 5  # seconds for which other jobs wait; a command does not
LONGEST_TURN = 120  # of renewal, which then reads the settings and the list of due documents anew
_SLICE = 3  # seconds
_FASTEST_GROWTH = 4  # of one slice over the last


class TurnQueue:
    """First come, first served; but an urgent job gets every other turn."""

    def __init__(self) -> None:
        self._mutex = Mutex()
        self._waiting: dict[str, bool] = {}  # each job, and whether it is urgent
        self._holder: str | None = None
        self._last_was_urgent = False

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    def ask(self, job: str, *, is_urgent: bool) -> bool:
        """True once the turn is this job's. It keeps its place in the queue until it leaves."""
        with self._mutex:
            if self._holder != job:
                self._waiting[job] = is_urgent
            if self._holder is None and self._next() == job:
                self._holder, self._last_was_urgent = job, self._waiting.pop(job)
            return self._holder == job

    def leave(self, job: str) -> None:
        with self._mutex:
            self._waiting.pop(job, None)
            if self._holder == job:
                self._holder = None

    def _next(self) -> str:
        return min(self._waiting, key=lambda job: self._waiting[job] == self._last_was_urgent)


@dataclass(frozen=True)
class SharedByJobs:
    open_services: OpenServices
    shutdown: Event
    state: PassState = field(default_factory=PassState)
    queue: TurnQueue = field(default_factory=TurnQueue)


class TurnTakingRunner(Runner):
    """For one run of one job. If it is stopped for others, the daemon starts another run."""

    def __init__(self, job: Job, config: ArchiveConfig, shared: SharedByJobs) -> None:
        super().__init__(Repository(config), shared.open_services, shared.state, Event())
        self.last_progress = time.monotonic()
        self._job, self._shared = job, shared
        self._bystander = Repository(config)  # its queries are no sign of progress
        self._locks = Locks(self._bystander)
        self._turn_began = 0.0
        self._stoppable_since: float | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        ended = Event()
        watcher = Thread(target=self._stop_when_needed, args=[ended], daemon=True)
        with closing(self.repository), closing(self._locks), ExitStack() as stack:
            watcher.start()
            stack.callback(watcher.join)
            stack.callback(ended.set)
            with cannot_work_without():
                self.repository.connect()
            # Every long step, wherever it is written, keeps asking the database something.
            self.repository.database.before_each_query(self.note_progress)
            stack.callback(self.end_turn)
            yield

    def end_turn(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._shared.queue.leave, self._job.name)
            stack.callback(self._locks.release, Lock.ARCHIVE)
            stack.callback(self._locks.release_claim)
            super().end_turn()

    def slices(self, items: Sequence[_Item]) -> Iterator[Sequence[_Item]]:
        """The time that the caller spends on each decides the size of the next."""
        done, size = 0, 0
        while done < len(items):
            smallest = self.turn().pool.size * self.repository.settings.concurrency
            part, began = items[done : done + max(size, smallest)], time.monotonic()
            yield part
            done += len(part)
            fitting = len(part) * _SLICE / max(time.monotonic() - began, 0.001)
            size = min(int(fitting), len(part) * _FASTEST_GROWTH)

    def give_way(self) -> bool:
        self.raise_if_stopped()
        if not (self._turn and self._should_give_way(self._turn_began)):
            return False
        self.end_turn()
        self.turn()
        return True

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        self._stoppable_since = time.monotonic()
        try:
            yield
        finally:
            self._stoppable_since = None

    @contextmanager
    def claiming_only(self, ids: Collection[str]) -> Iterator[None]:
        self._wait_for(lambda: self._locks.claim(ids))
        yield
        self._wait_for(self._locks.claim)

    def note_progress(self) -> None:
        self.last_progress = time.monotonic()

    def stop_at_any_query(self) -> None:
        self.repository.database.before_each_query(self.raise_if_stopped)

    def _wait_for_turn(self) -> None:
        self._wait_for(self._take_turn)
        self._turn_began = time.monotonic()
        with cannot_work_without():
            self.repository.connect()  # a rebuild may have had the archive meanwhile

    def _take_turn(self) -> bool:
        locks = self._locks
        if not self._shared.queue.ask(self._job.name, is_urgent=self._job.is_urgent):
            return False
        if not locks.is_taken(Lock.WAITING) and locks.take(Lock.ARCHIVE) and locks.claim():
            return True
        locks.release(Lock.ARCHIVE)
        return False

    def _should_give_way(self, since: float) -> bool:
        # Workers on other machines need a few seconds to begin.
        shortest = SHORTEST_TURN * (2 if self.repository.settings.cluster else 1)
        is_over = self._shared.queue.has_waiting and time.monotonic() - since > shortest
        return is_over or self._locks.is_taken(Lock.WAITING)

    def _wait_for(self, attempt: Callable[[], bool]) -> None:
        while not (self.stop.is_set() or self._shared.shutdown.is_set()):
            if attempt():
                return
            self.note_progress()  # if the wait has no end, that is told of the job it waits for
            time.sleep(POLL / 4)
        self.stop.set()
        raise StoppedError

    def _stop_when_needed(self, ended: Event) -> None:
        with suppress(DatabaseError, OSError):  # its locks may have gone, so it must stop
            while not self._must_stop():
                if ended.wait(POLL):
                    return
        self.stop.set()

    def _must_stop(self) -> bool:
        since, turn = self._stoppable_since, self._turn
        if self._shared.shutdown.is_set():
            return True
        self._locks.is_taken(Lock.WAITING)  # this raises if the locks' session has ended
        if since is None or turn is None:
            return False
        if time.monotonic() - since > LONGEST_TURN or self._should_give_way(since):
            return True
        with self._bystander.database.read() as connection:
            return rule_changes.newest(connection) != turn.rules
