"""What a job runs with: the archive, worker processes, and a report.

Whatever judges documents or changes the store is done in a *turn*. A turn begins by reading the policy,
the trust and the known revocations, and has its own worker processes. So no judgement outlives a change
that another turn has made. This runner has the archive to itself; `turns.py` has the daemon's.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from threading import Event
from typing import Protocol, TypeVar

from preservation.archive.repository import Repository
from preservation.archive.trust import rule_changes
from preservation.basics.errors import PreservationError, explained
from preservation.worker.evidence_records.job import TreeProblems
from preservation.worker.pool import HandlerFactory, Pool
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.review import prepare
from preservation.worker.services import Services

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class OpenServices(Protocol):
    def __call__(
        self,
        repository: Repository,
        *,
        online: bool,
        stop: Event | None = None,
        started: datetime | None = None,
    ) -> AbstractContextManager[Services]: ...


class StoppedError(Exception):
    """The job was told to stop."""


class CannotWorkError(PreservationError):
    """It is no fault of one job: the clock, the store or the settings keep all from working."""


@dataclass
class PassState:
    """What the jobs of a pass hand on to each other."""

    report: PassReport = field(default_factory=PassReport)
    tree_problems: TreeProblems = field(default_factory=TreeProblems)


@dataclass(frozen=True)
class Turn:
    services: Services
    pool: Pool
    rules: str  # as `rule_changes.newest` gave them when it began


class Runner:
    def __init__(
        self, repository: Repository, open_services: OpenServices, state: PassState, stop: Event
    ) -> None:
        self.repository, self.state, self.report = repository, state, state.report
        self.stop = stop  # finish what is in hand, and begin no more
        self.calls_for_pass = False  # the job has found something that the later jobs must act on
        self._open_services = open_services
        self._started: datetime | None = (
            None  # one time for all turns, or a failure would be retried
        )
        self._turn: Turn | None = None
        self._of_turn = ExitStack()

    @property
    def services(self) -> Services:
        return self.turn().services

    @property
    def started(self) -> datetime:
        """A document is due if it was by then."""
        return self.services.this_pass.started

    def turn(self, *, unless_writing: bool = True) -> Turn:
        """Begins one, unless the job is in one. See `prepare` for `unless_writing`."""
        if self._turn is None:
            self._wait_for_turn()
            with cannot_work_without():
                self._turn = self._begin_turn(unless_writing)
                if self._turn.rules != self._rules():  # catching up has found newer ones
                    self._of_turn.close()
                    self._turn = self._begin_turn(unless_writing=True)
        return self._turn

    def end_turn(self) -> None:
        self._turn = None
        self._of_turn.close()

    def services_outside_turn(self) -> AbstractContextManager[Services]:
        """For work that judges no document, and so need not hold up the other jobs."""
        self.end_turn()
        return self._open_services(self.repository, online=False, stop=self.stop)

    def in_pool(
        self, handler: HandlerFactory[_Item, _Result], items: Sequence[_Item]
    ) -> Iterator[_Result]:
        """As `Pool.run`, but it gives way between slices."""
        with suppress(StoppedError):
            for part in self.slices(items):
                for result in self.turn().pool.run(handler, part):
                    self.note_progress()
                    yield result
                self.give_way()

    def raise_if_stopped(self) -> None:
        if self.stop.is_set():
            raise StoppedError

    # The rest matters only where jobs and commands work side by side.

    def slices(self, items: Sequence[_Item]) -> Iterator[Sequence[_Item]]:
        if items:
            yield items

    def give_way(self) -> bool:
        """Between two pieces of work, lets those who wait go first. True if anyone has."""
        return False

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """Around work that the job's next run takes up where it was left."""
        yield

    @contextmanager
    def claiming_only(self, ids: Collection[str]) -> Iterator[None]:
        """While the job works on these documents alone, commands may work on any other."""
        yield

    def note_progress(self) -> None:
        pass

    def stop_at_any_query(self) -> None:
        """For a job that only reads, and can so be broken off anywhere."""

    def _wait_for_turn(self) -> None:
        self._started = self._started or self.repository.clock.now()

    def _begin_turn(self, unless_writing: bool) -> Turn:
        keep, rules = self._of_turn.enter_context, self._rules()
        services = keep(
            self._open_services(self.repository, online=True, stop=self.stop, started=self._started)
        )
        prepare(services, unless_writing=unless_writing)
        return Turn(services, keep(closing(Pool(services))), rules)

    def _rules(self) -> str:
        with self.repository.database.read() as connection:
            return rule_changes.newest(connection)


@contextmanager
def cannot_work_without() -> Iterator[None]:
    """Around what every job needs."""
    try:
        yield
    except Exception as error:
        raise CannotWorkError(explained(error)) from error
