"""The jobs of a pass other than renewal."""

from datetime import timedelta
from functools import partial

import structlog

from preservation.archive import journal
from preservation.archive.database import queries
from preservation.archive.database.properties import ValidationCache
from preservation.archive.records import disposal
from preservation.archive.records.export_folder import export_to_folder
from preservation.archive.store.folder import FolderStore
from preservation.clock import Clock
from preservation.errors import PreservationError
from preservation.worker.intake import inbox
from preservation.worker.intake.step import Result
from preservation.worker.integrity import file_fixity, fixity, replication
from preservation.worker.pool import Pool
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.services import Services
from preservation.worker.timestamping import NoTokenError
from preservation.worker.trust.list_job import refresh_if_due

log = structlog.get_logger()


def refresh_lists(services: Services, pool: Pool, report: PassReport) -> None:
    for problem in refresh_if_due(services):
        report.fail(problem)


def take_in_arrivals(services: Services, pool: Pool, report: PassReport) -> None:
    absent = [str(folder) for folder in services.settings.inboxes if not folder.is_dir()]
    new = [
        each
        for folder in services.settings.inboxes
        for each in inbox.arrivals(services.repository, folder)
    ]
    if new:
        with journal.writing(services.repository):
            for receipt in pool.run(Services.inbox_intake, new):
                if receipt.result is Result.REFUSED:
                    report.fail(f"Refused {receipt.file}: {receipt.reason}")
                elif receipt.result is Result.ADDED:
                    log.info("taken in", document=(receipt.id or "")[:12], name=receipt.name)
    if absent:
        raise PreservationError(
            f"The inbox {absent[0]} is not there; mount it, or correct `inboxes`."
        )


def check_fixity(services: Services, pool: Pool, report: PassReport) -> None:
    check_all = partial(pool.run, Services.fixity_check)
    started = services.this_pass.started
    for problem in fixity.check_due(services.repository, check_all, started, services.stop):
        report.fail(problem)
    file_fixity.require_policies_and_anchors(services.repository)


def export_all(services: Services, pool: Pool, report: PassReport) -> None:
    if services.settings.export_to:
        problems = export_to_folder(services.repository, services.settings.export_to).problems
        if problems:
            raise PreservationError(
                f"{len(problems):,} could not be written, such as {problems[0]}"
            )


def seal_ledger(services: Services, pool: Pool, report: PassReport) -> None:
    try:
        services.ledger_sealer().seal_if_due()
    except NoTokenError as error:
        if error.setback.is_failure:
            raise
        log.warning("the ledger's seal is waiting", cause=str(error))


def replicate(services: Services, pool: Pool, report: PassReport) -> None:
    copy_all = partial(pool.run, Services.replication)
    for problem in replication.replicate(services.repository, copy_all, services.stop):
        report.fail(problem)


def tidy(services: Services, pool: Pool, report: PassReport) -> None:
    repository = services.repository
    # A clock that has jumped ahead must not wipe the answers that are kept for later.
    with repository.database.read() as connection:
        attested = queries.newest_token_time(connection)
    if attested:
        ValidationCache(repository.database).prune(min(attested, services.clock.now()))
    for store in (repository.store, repository.replica):
        if isinstance(store, FolderStore):
            store.sweep(Clock().now() - timedelta(days=1))
    if not journal.is_in_step(repository) and (refused := disposal.finish_deletions(repository)):
        raise PreservationError(next(iter(refused.values())))
