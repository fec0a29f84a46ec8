"""One pass: every job that is due, in order. One job's failure does not keep the others back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial

import structlog

from preservation.archive import journal
from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.properties import set_property
from preservation.archive.documents import queries
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.locking import is_beside_daemon
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.status import summary
from preservation.archive.status.conditions import (
    JOB_PROBLEMS,
    PASS_FAILURE,
    conditions,
    pass_failed,
)
from preservation.archive.trust.policies import age_warning
from preservation.basics.errors import PreservationError, explained
from preservation.text import as_clause, printable
from preservation.worker.alerts import raise_alerts
from preservation.worker.intake import inbox
from preservation.worker.intake.sources import job as sources
from preservation.worker.integrity import ledger_check
from preservation.worker.integrity.catch_up import catch_up_if_behind
from preservation.worker.integrity.replication import replicate
from preservation.worker.pool import Pool
from preservation.worker.renewal.attempt import Outcome
from preservation.worker.renewal.due import DueDocuments, as_tokens_allow
from preservation.worker.renewal.step import Task
from preservation.worker.scheduling import upkeep
from preservation.worker.scheduling.backlog_meter import BacklogMeter
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.review import require_sound_clock, review_changes
from preservation.worker.services import Services

log = structlog.get_logger()


Job = Callable[[], Iterable[str] | None]  # it may yield problems that do not end it


def _jobs(services: Services, pool: Pool, report: PassReport) -> dict[str, Job]:
    repository, started, stop = services.repository, services.this_pass.started, services.stop
    check_all = partial(pool.run, Services.fixity_check)
    trees = services.tree_job(report.add_tree)

    def work_through(step: Callable[[DueDocuments], None]) -> None:
        with BacklogMeter(repository, stop) as meter:

            def renew_ids(ids: list[str]) -> None:
                for outcome in renew_due(services, pool, ids):
                    report.add(outcome)
                    meter.add(outcome)

            step(DueDocuments(repository.database, renew_ids, started, stop))

    def renew_again() -> None:
        examined = report.examined
        work_through(DueDocuments.renew)
        report.examined = examined  # they have been counted

    return {
        # These three start no worker, so that all workers know what they find.
        "trusted lists": services.trusted_list_job().run,
        "watch": services.certificate_watch().run,
        "renewal of evidence records": trees.before_documents,
        "inboxes": lambda: inbox.take_in(repository, partial(pool.run, Services.inbox_intake)),
        "sources": lambda: sources.take_in(
            repository, partial(pool.run, Services.source_intake), stop
        ),
        "renewal": lambda: work_through(DueDocuments.renew),
        "reassessment": lambda: work_through(DueDocuments.reassess),
        "evidence records": lambda: trees.after_documents(renew_again),
        "fixity": lambda: upkeep.check_fixity(repository, check_all, started, stop),
        "ledger check": lambda: ledger_check.check_if_due(repository),
        "export": lambda: upkeep.export_all(repository, services.proofs),
        "seal": lambda: upkeep.seal_ledger(services.ledger_sealer()),
        # After all that judges, since the workers would not know what it finds.
        "second watch": services.certificate_watch().follow_sightings,
        "replica": lambda: replicate(repository, partial(pool.run, Services.replication), stop),
        "tidying": lambda: upkeep.tidy(repository),
    }


def run_pass(services: Services) -> PassReport:
    report = PassReport()
    prepare(services)
    problems = []
    with closing(Pool(services)) as pool:
        for name, job in _jobs(services, pool, report).items():
            if services.stop.is_set():
                return report
            try:
                for problem in job() or ():
                    report.fail(problem)
            except DatabaseError:
                raise
            except Exception as error:
                problems.append(job_failed(name, error))
                report.fail(problems[-1])
    record_and_alert(services.repository, report, problems)
    return report


def job_failed(name: str, error: Exception) -> str:
    return f"The {name} job failed: {as_clause(explained(error))}."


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
        prepare(services)
    with closing(Pool(services)) as pool:
        renew_all(services, pool, [Task(each, forced=True) for each in ids], report)
    return report


def renew_all(services: Services, pool: Pool, tasks: Sequence[Task], report: PassReport) -> None:
    with journal.writing(services.repository):
        for outcome in pool.run(Services.renewal, tasks):
            if outcome:
                report.add(outcome)


def renew_due(services: Services, pool: Pool, ids: list[str]) -> Iterator[Outcome]:
    """In the pool, or on other machines."""
    with journal.writing(services.repository):
        for part in as_tokens_allow(services.repository, ids):
            if services.stop.is_set():
                return
            if services.settings.cluster:
                from preservation.worker.scheduling import cluster  # noqa: PLC0415 - an extra

                yield from cluster.hand_out(services, part)
            else:
                yield from filter(None, pool.run(Services.renewal, map(Task, part)))


def prepare(services: Services, *, beside_writers: bool = False) -> None:
    """A writer that is at work looks like one that crashed, and causes a comparison in full.

    `beside_writers` leaves that comparison to a later call, if there is such a writer.
    """
    repository = services.repository
    require_sound_clock(repository)
    warning = age_warning(services.validator.rules.policy, services.clock.now())
    if warning and not beside_writers:
        log.warning("old policy", cause=warning)
    if not (beside_writers and journal.has_writer(repository)):
        catch_up_if_behind(repository)
    services.validator.catch_up_revocations()
    review_changes(repository, services.validator, services.this_pass.started)


def record_and_alert(repository: Repository, report: PassReport, problems: list[str]) -> None:
    with repository.database.write() as connection:
        set_property(connection, queries.LAST_PASS, repository.clock.now())
        set_property(connection, PASS_FAILURE, "")
        set_property(connection, JOB_PROBLEMS, " ".join(problems))
        events = [NewEvent(EventKind.FAILURE, "job", note=each) for each in problems]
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
