"""One run of one of the daemon's jobs, with its locks and its turns.

Whatever judges documents or changes the store is done in a turn, and one job has the turn at a time.
Each turn reads the policy, the trust and the known revocations anew, and has its own processes. So
no judgement outlives a turn in which another job has changed what it rests on.
"""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from threading import Event, Thread
from typing import Protocol, TypeVar

from preservation.archive.database.connection import DatabaseError
from preservation.archive.locking import POLL, Lock, Locks, note_in_hand
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.trust import rule_changes
from preservation.basics.errors import PreservationError, explained
from preservation.worker.pool import HandlerFactory, Pool
from preservation.worker.scheduling.passes import prepare
from preservation.worker.scheduling.slices import Slicer
from preservation.worker.scheduling.turns import TurnQueue
from preservation.worker.services import Services

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

SHORTEST_TURN = 5  # seconds for which other jobs wait; a command does not
LONGEST_TURN = 120  # of renewal, which then reads the settings and the list of due documents anew


class OpenServices(Protocol):
    def __call__(
        self, repository: Repository, *, online: bool, stop: Event | None = None
    ) -> AbstractContextManager[Services]: ...


class StoppedError(Exception):
    """The run was told to stop while it waited."""


class CannotWorkError(PreservationError):
    """It is no fault of one job: the clock, the store or the settings keep all from working."""


@dataclass(frozen=True)
class Surroundings:
    """What all runs in one daemon share."""

    open_services: OpenServices
    queue: TurnQueue
    shutdown: Event


@dataclass(frozen=True)
class Turn:
    services: Services
    pool: Pool
    slicer: Slicer
    began: float
    rules: tuple[object, ...]


class JobRun:
    def __init__(
        self, name: str, config: ArchiveConfig, around: Surroundings, *, is_urgent: bool = False
    ) -> None:
        self.name = name
        self.config = config
        self.stop = Event()  # finish what is in hand; the daemon then starts another run
        self.last_progress = time.monotonic()
        self.repository: Repository
        self._around = around
        self._is_urgent = is_urgent
        self._bystander = Repository(config)  # its queries are no sign of progress
        self._locks = Locks(self._bystander)
        self._turn: Turn | None = None
        self._of_turn = ExitStack()
        self._stoppable_since: float | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        locks, ended = self._locks, Event()
        with ExitStack() as stack:
            stack.callback(self._bystander.close)
            stack.callback(locks.close)
            self._wait_for(
                lambda: (
                    not locks.is_taken(Lock.ARCHIVE_WANTED)
                    and locks.take(Lock.ARCHIVE, shared=True)
                )
            )
            watcher = Thread(target=self._watch, args=[ended], daemon=True)
            watcher.start()
            stack.callback(watcher.join)
            stack.callback(ended.set)
            with _for_all_jobs():
                self.repository = stack.enter_context(closing(Repository.open(self.config)))
            # Every long step, wherever it is written, keeps asking the database something.
            self.repository.database.before_each_query(self.note_progress)
            stack.callback(self.end_turn)
            yield

    def note_progress(self) -> None:
        self.last_progress = time.monotonic()

    def raise_if_stopped(self) -> None:
        if self.stop.is_set():
            raise StoppedError

    def stop_at_any_query(self) -> None:
        """For work that only reads, and can so be broken off anywhere."""
        self.repository.database.before_each_query(self.raise_if_stopped)

    def turn(self, *, beside_writers: bool = True) -> Turn:
        """Waits for it, unless the run has it. See `prepare` for `beside_writers`."""
        if self._turn is None:
            self._wait_for(self._take_turn)
            keep, rules = self._of_turn.enter_context, self._read_rules()
            with _for_all_jobs():
                services = keep(self.services(online=True))
                prepare(services, beside_writers=beside_writers)
            pool = keep(closing(Pool(services)))
            slicer = Slicer(pool.size * services.settings.concurrency)
            self._turn = Turn(services, pool, slicer, time.monotonic(), rules)
        return self._turn

    def services(self, *, online: bool) -> AbstractContextManager[Services]:
        return self._around.open_services(self.repository, online=online, stop=self.stop)

    def end_turn(self) -> None:
        self._turn = None
        with ExitStack() as stack:
            stack.callback(self._around.queue.leave, self.name)
            stack.callback(self._locks.release, Lock.JOB)
            stack.callback(self._locks.release, Lock.TURN)
            self._of_turn.close()

    def give_way(self) -> bool:
        """Between two pieces of work, lets those who wait go first. True if anyone has."""
        self.raise_if_stopped()
        if not (self._turn and self._should_give_way(self._turn.began)):
            return False
        self.end_turn()
        self.turn()
        return True

    def in_slices(
        self, job: HandlerFactory[_Item, _Result], items: Sequence[_Item]
    ) -> Iterator[_Result]:
        """As `Pool.run`, but it gives way between slices."""
        done = 0
        with suppress(StoppedError):
            while done < len(items):
                turn = self.turn()
                for part in turn.slicer.slices(items[done:]):
                    for result in turn.pool.run(job, part):
                        self.note_progress()
                        yield result
                    done += len(part)
                    if self.give_way():
                        break

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """For work that the next run takes up where it was left. It is stopped for those who wait."""
        self._stoppable_since = time.monotonic()
        try:
            yield
        finally:
            self._stoppable_since = None

    @contextmanager
    def lending(self, in_hand: Collection[str]) -> Iterator[None]:
        """While it works on these documents alone, commands may work on any other."""
        note_in_hand(self.repository, in_hand)
        self._locks.release(Lock.TURN)
        yield
        while not self._locks.take(Lock.TURN):
            self.note_progress()
            if self.stop.wait(POLL):
                raise StoppedError

    def _take_turn(self) -> bool:
        locks = self._locks
        if not self._around.queue.ask(self.name, is_urgent=self._is_urgent):
            return False
        if not locks.is_taken(Lock.TURN_WANTED) and locks.take(Lock.JOB) and locks.take(Lock.TURN):
            return True
        locks.release(Lock.JOB)
        return False

    def _should_give_way(self, since: float) -> bool:
        # Workers on other machines need a few seconds to begin.
        shortest = SHORTEST_TURN * (2 if self.config.settings.cluster else 1)
        is_over = self._around.queue.has_waiting and time.monotonic() - since > shortest
        return is_over or self._locks.is_taken(Lock.TURN_WANTED)

    def _wait_for(self, attempt: Callable[[], bool]) -> None:
        while not (self.stop.is_set() or self._around.shutdown.is_set()):
            if attempt():
                return
            self.note_progress()  # if the wait has no end, that is told of the job it waits for
            time.sleep(POLL / 4)
        self.stop.set()
        raise StoppedError

    def _watch(self, ended: Event) -> None:
        with suppress(DatabaseError, OSError):  # its locks may have gone, so it must stop
            while not self._must_stop():
                if ended.wait(POLL):
                    return
        self.stop.set()

    def _must_stop(self) -> bool:
        if self._around.shutdown.is_set() or self._locks.is_taken(Lock.ARCHIVE_WANTED):
            return True
        since, turn = self._stoppable_since, self._turn
        if since is None or turn is None:
            return False
        is_long = time.monotonic() - since > LONGEST_TURN
        return is_long or self._should_give_way(since) or self._read_rules() != turn.rules

    def _read_rules(self) -> tuple[object, ...]:
        """It differs once a policy has been loaded, or an anchor added or removed."""
        with self._bystander.database.read() as connection:
            return rule_changes.newest(connection)


@contextmanager
def _for_all_jobs() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise CannotWorkError(explained(error)) from error
