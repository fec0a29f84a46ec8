"""One pass over the jobs, as `run --once` makes it, and what is recorded and sent at its end."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import closing, suppress

from structlog.contextvars import bound_contextvars

from preservation.archive import journal
from preservation.archive.database.properties import set_property
from preservation.archive.documents import queries
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.locking import is_beside_daemon
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.status import summary
from preservation.archive.status.conditions import (
    JOB_PROBLEMS,
    PASS_FAILURE,
    REPAIRS_NEEDED,
    conditions,
    pass_failed,
)
from preservation.basics.errors import PreservationError, explained
from preservation.text import printable
from preservation.worker.alerts import raise_alerts
from preservation.worker.pool import Pool
from preservation.worker.renewal.step import Task
from preservation.worker.scheduling.jobs import Failure, Job, all_jobs
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.review import prepare, require_sound_clock
from preservation.worker.scheduling.runner import CannotWorkError, Runner, StoppedError
from preservation.worker.services import Services

_MOST_ROUNDS = 3  # after the pass itself, since files may keep arriving


def run_pass(run: Runner) -> PassReport:
    """Each job in order, and then whatever the daemon would do before its next pass."""
    jobs, failures = all_jobs(), dict[str, Failure]()
    try:
        _go_through(run, jobs, failures)
        for _ in range(_MOST_ROUNDS):
            if not _work_as_between_passes(run, jobs, failures):
                break
    except StoppedError:
        return run.report
    except CannotWorkError as error:
        raise error.__cause__ or error from None
    finally:
        run.end_turn()
    record_and_alert(run.repository, run.report, failures.values())
    return run.report


def _go_through(run: Runner, jobs: Iterable[Job], failures: dict[str, Failure]) -> None:
    for job in jobs:
        if not job.is_urgent:
            _run_unless_failed(run, job, failures)


def _work_as_between_passes(run: Runner, jobs: list[Job], failures: dict[str, Failure]) -> bool:
    """False if no job had any work."""
    has_worked = False
    for index, job in enumerate(jobs):
        if job.name not in failures and job.has_work(run.repository, run.started):
            run.end_turn()  # its workers may go by rules that no longer hold
            run.calls_for_pass, has_worked = False, True
            _run_unless_failed(run, job, failures)
            if run.calls_for_pass:
                _go_through(run, jobs[index + 1 :], failures)
    return has_worked


def _run_unless_failed(run: Runner, job: Job, failures: dict[str, Failure]) -> None:
    run.raise_if_stopped()
    if job.name not in failures and (failure := job.run(run)):
        failures[job.name] = failure


def report_failed_pass(config: ArchiveConfig, error: Exception) -> None:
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
    if is_beside_daemon(services.repository):  # it reviews the changes once its workers are done
        require_sound_clock(services.repository)
    else:
        prepare(services, unless_writing=True)
    with bound_contextvars(job="renewal"), closing(Pool(services)) as pool:
        renew_all(services, pool, [Task(each, forced=True) for each in ids], report)
    return report


def renew_all(services: Services, pool: Pool, tasks: Sequence[Task], report: PassReport) -> None:
    with journal.writing(services.repository):
        for outcome in pool.run(Services.renewal, tasks):
            if outcome:
                report.add(outcome)


def record_and_alert(
    repository: Repository, report: PassReport, failures: Collection[Failure]
) -> None:
    repairs = [failure.text for failure in failures if failure.needs_repair]
    others = [failure.text for failure in failures if not failure.needs_repair]
    with repository.database.write() as connection:
        set_property(connection, queries.LAST_PASS, repository.clock.now())
        set_property(connection, PASS_FAILURE, "")
        set_property(connection, JOB_PROBLEMS, " ".join(others))
        set_property(connection, REPAIRS_NEEDED, " ".join(repairs))
        events = [NewEvent(EventKind.FAILURE, "job", note=failure.text) for failure in failures]
        repository.log(connection, *events)
    if not send_alerts(repository):
        report.fail("An alert could not be delivered; try `preservation doctor --send-alert`.")


def send_alerts(repository: Repository) -> bool:
    """False if one could not be delivered."""
    if not repository.settings.alerts:
        return True
    with repository.database.read() as connection:
        status = summary.status(connection, repository.clock.now())
        found = conditions(connection, repository.settings, status)
    return raise_alerts(repository.config, found)
