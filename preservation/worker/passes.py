"""One pass: every job that is due, in order. Only one works on an archive at a time."""

import fcntl
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

import structlog
from sqlalchemy import exists, select

from preservation.archive import journal, queries
from preservation.archive.dependencies import wake
from preservation.archive.memos import remember
from preservation.archive.models import Document, TsaState
from preservation.archive.repository import Repository
from preservation.errors import PreservationError
from preservation.evidence.terms import Setback
from preservation.worker.bench import Bench
from preservation.worker.catch_up import catch_up_if_behind
from preservation.worker.intake import Delivery, Receipt, refuse, take_in
from preservation.worker.pool import Pool
from preservation.worker.renewal import Outcome, Task, record_crash, tend
from preservation.worker.review import require_sound_clock, review

PAGE = 5000  # due documents held in memory at a time
_EXAMPLES = 20

log = structlog.get_logger()


class BusyError(PreservationError):
    """Another pass is at work."""


@dataclass
class PassReport:
    examined: int = 0
    renewed: int = 0  # revisions made
    waiting: int = 0
    failed: int = 0
    problems: Counter[str] = field(default_factory=Counter)  # the first few, and how often each

    @property
    def ok(self) -> bool:
        return self.failed == 0

    def add(self, outcome: Outcome) -> None:
        about = {"document": outcome.document_id[:12], "name": outcome.name}
        self.examined += 1
        self.renewed += len(outcome.renewed)
        for reason in outcome.renewed:
            log.info("stamped", **about, reason=reason, state=str(outcome.state))
        if outcome.setback and outcome.setback.is_failure:
            self.fail(outcome.problem or "", **about)
        elif outcome.setback:
            self.waiting += 1
            self._note(outcome.problem or "")
            log.warning("waiting", **about, cause=outcome.problem)

    def fail(self, problem: str, **about: str) -> None:
        self.failed += 1
        self._note(problem)
        log.error("failed", **about, cause=problem)

    def _note(self, problem: str) -> None:
        if problem in self.problems or len(self.problems) < _EXAMPLES:
            self.problems[problem] += 1


@contextmanager
def exclusively(repository: Repository) -> Iterator[None]:
    """The system releases the lock when its process ends, however it ends."""
    with (repository.site.folder / "pass.lock").open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BusyError("Another pass is working on this archive; try again later.") from None
        yield


def run_pass(bench: Bench) -> PassReport:
    repository, report = bench.repository, PassReport()
    _prepare(bench)
    with closing(Pool(bench)) as pool:
        renew_due(bench, pool, report)
    if not bench.stop.is_set():
        with repository.database.write() as connection:
            remember(connection, queries.LAST_PASS, bench.clock.now())
    return report


def renew_now(bench: Bench, ids: Sequence[str]) -> PassReport:
    report = PassReport()
    _prepare(bench)
    with closing(Pool(bench)) as pool:
        tend_all(bench, pool, [Task(each, forced=True) for each in ids], report)
    return report


def take_all_in(bench: Bench, deliveries: Sequence[Delivery]) -> Iterator[Receipt]:
    with journal.writing(bench.repository), closing(Pool(bench)) as pool:
        yield from pool.run(take_in, deliveries, refuse)


def _prepare(bench: Bench) -> None:
    require_sound_clock(bench)
    if warning := bench.rules.policy.age_warning(bench.clock.now()):
        log.warning("old policy", cause=warning)
    catch_up_if_behind(bench.repository)
    review(bench)


def renew_due(bench: Bench, pool: Pool, report: PassReport) -> None:
    database, started = bench.repository.database, bench.shift.started

    def due() -> list[Task]:
        with database.read() as connection:
            return [Task(each) for each in queries.due(connection, started, PAGE)]

    def work_through() -> None:
        while not bench.stop.is_set() and (tasks := due()):
            tend_all(bench, pool, tasks, report)

    work_through()
    # A probe may have found a newer certificate after others had been told to wait for one.
    with database.write() as connection:
        if not connection.scalar(select(exists().where(TsaState.changed_at >= started))):
            return
        wake(connection, Document.setback == Setback.NO_TSA_EXTENDS.value, started)
    work_through()


def tend_all(bench: Bench, pool: Pool, tasks: Sequence[Task], report: PassReport) -> None:
    with journal.writing(bench.repository):
        for outcome in pool.run(tend, tasks, record_crash):
            if outcome:
                report.add(outcome)
