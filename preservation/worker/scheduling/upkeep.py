"""The jobs of a pass other than renewal."""

from collections.abc import Iterable
from datetime import timedelta
from functools import partial

import structlog
from sqlalchemy import exists, select, update

from preservation.archive import journal
from preservation.archive.database import catalog, queries
from preservation.archive.database.properties import ValidationCache, get_property, set_property
from preservation.archive.database.tables import Document
from preservation.archive.records import disposal
from preservation.archive.records.export_folder import mirror
from preservation.archive.repository import Repository
from preservation.archive.store import layout, replica
from preservation.archive.store.folder import FolderStore
from preservation.archive.store.parts import DamageError
from preservation.archive.trust.own_anchors import anchors_in_force
from preservation.clock import Clock
from preservation.errors import PreservationError
from preservation.worker.findings import Finding
from preservation.worker.intake import inbox
from preservation.worker.intake.step import Result
from preservation.worker.integrity import file_fixity, fixity
from preservation.worker.integrity.catch_up import restore_other_files
from preservation.worker.integrity.sealing import seal_if_due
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
    for page in fixity.todays_slice(services):
        _tell(fixity.inspect_all(pool, page), report)
    _check_rules(services.repository)


def _check_rules(repository: Repository) -> None:
    """With a policy or an anchor lost, every verdict is in doubt, so each pass looks."""
    findings = [
        *file_fixity.policy_findings(repository, repair=True),
        *file_fixity.anchor_findings(repository, repair=True),
    ]
    if mended := [each.event for each in findings if each.kind.is_harmless]:
        repository.record(*mended)
    problems = [str(each) for each in findings if not each.kind.is_harmless]
    problems += [
        f"{path} does not exist, so the store's copies of its anchors serve. Restore it, or "
        "replace it in `trust` by `preservation trust add`."
        for path in anchors_in_force(repository).absent
    ]
    if problems:
        raise PreservationError(" ".join(problems))


def _tell(findings: Iterable[Finding], report: PassReport) -> None:
    for finding in findings:
        if finding.kind.is_harmless:
            log.warning(str(finding.kind), path=finding.path, cause=finding.detail)
        else:
            report.fail(str(finding))


def export_all(services: Services, pool: Pool, report: PassReport) -> None:
    if services.settings.export_to:
        problems = mirror(services.repository, services.settings.export_to).problems
        if problems:
            raise PreservationError(
                f"{len(problems):,} could not be written, such as {problems[0]}"
            )


def seal_ledger(services: Services, pool: Pool, report: PassReport) -> None:
    try:
        seal_if_due(services)
    except NoTokenError as error:
        if error.setback.is_failure:
            raise
        log.warning("the ledger's seal is waiting", cause=str(error))


def replicate(services: Services, pool: Pool, report: PassReport) -> None:
    repository = services.repository
    store, copy = repository.store, repository.replica
    if copy is None:
        return
    with repository.database.write() as connection:
        if get_property(connection, "replica") != str(copy):
            connection.execute(update(Document).values(needs_copy=True))
            set_property(connection, "replica", str(copy))
        has_documents = connection.scalar(select(exists().where(Document.needs_copy)))
    ours, theirs = replica.other_files(store), replica.other_files(copy)
    if mended := list(restore_other_files(repository, theirs - ours)):
        repository.record(*(each.event for each in mended))
        journal.ask_for_comparison(repository)
        _tell(mended, report)
    if has_documents or ours - theirs:
        journal.begin_round(repository, copy)
    if any(key.startswith(layout.DELETED) for key in ours - theirs):
        journal.ask_for_comparison(repository)  # it has missed a deletion, which `tidy` finishes
    for key in sorted(ours - theirs):
        replica.copy(store, copy, key)
    for page in queries.in_pages(
        repository.database, select(Document.id).where(Document.needs_copy)
    ):
        ids = [row.id for row in page]
        for problem in filter(None, pool.run(Replication, ids)):
            report.fail(problem)
        if services.stop.is_set():
            return


class Replication:
    def __init__(self, services: Services) -> None:
        self.run = partial(_copy, services)

    def record_crash(self, _document_id: str, cause: str) -> str | None:
        return cause


def _copy(services: Services, document_id: str) -> str | None:
    repository = services.repository
    with repository.database.read() as connection:
        row = catalog.document_row(connection, document_id)
        parts = catalog.parts_of(connection, document_id)
    if row is None or repository.replica is None:
        return None
    try:
        replica.copy_document(repository.store, repository.replica, document_id, parts)
    except DamageError as error:
        return str(error)
    unchanged = Document.revisions == len(parts), Document.label_version == row.label_version
    with repository.database.write() as connection:
        done = update(Document).where(Document.id == document_id, *unchanged)
        connection.execute(done.values(needs_copy=False))
    return None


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
