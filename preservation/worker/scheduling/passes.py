"""One pass: every job that is due, in order. One job's failure does not keep the others back."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from functools import partial

import structlog

from preservation.archive import journal
from preservation.archive.conditions import JOB_PROBLEMS, PASS_FAILURE, conditions, pass_failed
from preservation.archive.database import queries
from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.properties import set_property
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.trust.policies import age_warning
from preservation.errors import PreservationError, explained
from preservation.text import as_clause, printable
from preservation.worker.alerts import raise_alerts
from preservation.worker.intake import inbox
from preservation.worker.intake.sources import job as sources
from preservation.worker.integrity.catch_up import catch_up_if_behind
from preservation.worker.integrity.replication import replicate
from preservation.worker.pool import Pool
from preservation.worker.renewal.due import DueDocuments
from preservation.worker.renewal.step import Task
from preservation.worker.scheduling import upkeep
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.review import require_sound_clock, review_changes
from preservation.worker.services import Services

log = structlog.get_logger()


Job = Callable[[], Iterable[str] | None]  # it may yield problems that do not end it


def _jobs(services: Services, pool: Pool, report: PassReport) -> dict[str, Job]:
    repository, started, stop = services.repository, services.this_pass.started, services.stop
    renew_ids = partial(_renew_ids, services, pool, report)
    due = DueDocuments(repository.database, renew_ids, started, stop)
    check_all = partial(pool.run, Services.fixity_check)
    trees = services.tree_job(report.add_tree)

    def renew_again() -> None:
        examined = report.examined
        due.renew()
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
        "renewal": due.renew,
        "reassessment": due.reassess,
        "evidence records": lambda: trees.after_documents(renew_again),
        "fixity": lambda: upkeep.check_fixity(repository, check_all, started, stop),
        "export": lambda: upkeep.export_all(repository, services.proofs),
        "seal": lambda: upkeep.seal_ledger(services.ledger_sealer()),
        "replica": lambda: replicate(repository, partial(pool.run, Services.replication), stop),
        "tidying": lambda: upkeep.tidy(repository),
    }


def run_pass(services: Services) -> PassReport:
    report = PassReport()
    _prepare(services)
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
                problems.append(f"The {name} job failed: {as_clause(explained(error))}.")
                report.fail(problems[-1])
    _record_and_alert(services, report, problems)
    return report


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
    _prepare(services)
    with closing(Pool(services)) as pool:
        renew_all(services, pool, [Task(each, forced=True) for each in ids], report)
    return report


def renew_all(services: Services, pool: Pool, tasks: Sequence[Task], report: PassReport) -> None:
    with journal.writing(services.repository):
        for outcome in pool.run(Services.renewal, tasks):
            if outcome:
                report.add(outcome)


def _renew_ids(services: Services, pool: Pool, report: PassReport, ids: list[str]) -> None:
    if not services.settings.cluster:
        renew_all(services, pool, [Task(each) for each in ids], report)
        return
    from preservation.worker.scheduling.cluster import hand_out  # noqa: PLC0415 - an extra

    with journal.writing(services.repository):
        for outcome in hand_out(services, ids):
            report.add(outcome)


def _prepare(services: Services) -> None:
    require_sound_clock(services.repository)
    if warning := age_warning(services.validator.rules.policy, services.clock.now()):
        log.warning("old policy", cause=warning)
    catch_up_if_behind(services.repository)
    review_changes(services.repository, services.validator, services.this_pass.started)


def _record_and_alert(services: Services, report: PassReport, problems: list[str]) -> None:
    repository, now = services.repository, services.clock.now()
    with repository.database.write() as connection:
        set_property(connection, queries.LAST_PASS, now)
        set_property(connection, PASS_FAILURE, "")
        set_property(connection, JOB_PROBLEMS, " ".join(problems))
        events = [NewEvent(EventKind.FAILURE, "job", note=each) for each in problems]
        repository.log(connection, *events)
    if services.settings.alerts:
        with repository.database.read() as connection:
            found = conditions(connection, services.settings, queries.status(connection, now))
        if not raise_alerts(repository.config, found):
            report.fail("An alert could not be delivered; try `preservation doctor --send-alert`.")
