"""One pass: every job that is due, in order. One job's failure does not keep the others back."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

import structlog
from sqlalchemy import exists, select

from preservation.archive import journal
from preservation.archive.conditions import JOB_PROBLEMS, PASS_FAILURE, conditions, pass_failed
from preservation.archive.database import queries, schedule
from preservation.archive.database.code_version import CODE_VERSION
from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.properties import set_property
from preservation.archive.database.tables import TsaState
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.trust.policies import age_warning
from preservation.errors import PreservationError, explained
from preservation.text import as_clause, printable
from preservation.worker.alerts import raise_alerts
from preservation.worker.integrity.catch_up import catch_up_if_behind
from preservation.worker.pool import Pool
from preservation.worker.renewal.step import Task
from preservation.worker.scheduling import upkeep
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.review import require_sound_clock, review
from preservation.worker.services import Services
from preservation.worker.trust.watch import watch

PAGE = 20_000  # due documents held in memory at a time
REASSESSED_AT_A_TIME = 2000
REASSESSING_FOR = 15 * 60  # seconds of each pass, so that a large archive's other work goes on

log = structlog.get_logger()


def run_pass(services: Services) -> PassReport:
    report = PassReport()
    _prepare(services)
    problems = []
    with closing(Pool(services)) as pool:
        jobs: dict[str, Callable[[Services, Pool, PassReport], None]] = {
            # These two start no worker, so that all workers know what they find.
            "trusted lists": upkeep.refresh_lists,
            "watch": lambda services, _pool, _report: watch(services),
            "inboxes": upkeep.take_in_arrivals,
            "renewal": renew_due,
            "reassessment": reassess,
            "fixity": upkeep.check_fixity,
            "export": upkeep.export_all,
            "seal": upkeep.seal_ledger,
            "replica": upkeep.replicate,
            "tidying": upkeep.tidy,
        }
        for name, job in jobs.items():
            if services.stop.is_set():
                return report
            try:
                job(services, pool, report)
            except DatabaseError:
                raise
            except Exception as error:
                problems.append(f"The {name} job failed: {as_clause(explained(error))}.")
                report.fail(problems[-1])
    _conclude(services, report, problems)
    return report


def tell_of_failure(config: ArchiveConfig, error: Exception) -> None:
    """For a pass that could not run: to `status`, if the database still answers, and by alert."""
    with (
        suppress(PreservationError),
        closing(Repository.open(config)) as repository,
        repository.database.write() as connection,
    ):
        set_property(connection, PASS_FAILURE, printable(explained(error)))
    raise_alerts(config, [pass_failed(explained(error))], complete=False)


def renew_now(services: Services, ids: Sequence[str]) -> PassReport:
    report = PassReport()
    _prepare(services)
    with closing(Pool(services)) as pool:
        renew_all(services, pool, [Task(each, forced=True) for each in ids], report)
    return report


def renew_due(services: Services, pool: Pool, report: PassReport) -> None:
    database, started = services.repository.database, services.this_pass.started

    def due() -> list[str]:
        with database.read() as connection:
            return schedule.due_ids(connection, started, PAGE)

    def work_through() -> None:
        while not services.stop.is_set() and (ids := due()):
            if services.settings.cluster:
                _hand_out(services, ids, report)
            else:
                renew_all(services, pool, [Task(each) for each in ids], report)

    work_through()
    # A first stamp may have shown a newer certificate after others had been told to wait for one.
    with database.write() as connection:
        if not connection.scalar(select(exists().where(TsaState.changed_at >= started))):
            return
        schedule.mark_due(connection, schedule.AWAITS_NEWER_TSA, started)
    work_through()


def reassess(services: Services, pool: Pool, report: PassReport) -> None:
    """After an upgrade, every document is judged again, and is stamped only if its plan says so."""
    database, until = services.repository.database, time.monotonic() + REASSESSING_FOR
    previous: list[str] = []
    while not services.stop.is_set() and time.monotonic() < until:
        with database.write() as connection:
            set_property(connection, queries.CODE_OF_LAST_PASS, CODE_VERSION)
            ids = schedule.ids_to_reassess(connection, CODE_VERSION, REASSESSED_AT_A_TIME)
            if not ids:
                return
            if ids == previous:
                raise PreservationError("A worker runs another version; upgrade and restart it.")
            schedule.mark_due(connection, schedule.with_ids(ids), services.this_pass.started)
        renew_due(services, pool, report)
        previous = ids


def renew_all(services: Services, pool: Pool, tasks: Sequence[Task], report: PassReport) -> None:
    with journal.writing(services.repository):
        for outcome in pool.run(Services.renewal, tasks):
            if outcome:
                report.add(outcome)


def _hand_out(services: Services, ids: Sequence[str], report: PassReport) -> None:
    from preservation.worker.scheduling.cluster import hand_out  # it needs an extra

    with journal.writing(services.repository):
        for outcome in hand_out(services, ids):
            report.add(outcome)


def _prepare(services: Services) -> None:
    require_sound_clock(services)
    if warning := age_warning(services.validator.rules.policy, services.clock.now()):
        log.warning("old policy", cause=warning)
    catch_up_if_behind(services.repository)
    review(services)


def _conclude(services: Services, report: PassReport, problems: list[str]) -> None:
    repository, now = services.repository, services.clock.now()
    with repository.database.write() as connection:
        set_property(connection, queries.LAST_PASS, now)
        set_property(connection, PASS_FAILURE, "")
        set_property(connection, JOB_PROBLEMS, " ".join(problems))
        repository.log(
            connection, *(NewEvent(EventKind.FAILURE, "job", note=each) for each in problems)
        )
    if services.settings.alerts:
        with repository.database.read() as connection:
            found = conditions(connection, services.settings, queries.status(connection, now))
        if not raise_alerts(repository.config, found):
            report.fail("An alert could not be delivered; try `preservation doctor --send-alert`.")
