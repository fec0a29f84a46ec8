"""The jobs of a pass other than renewal."""

from datetime import timedelta

import structlog
from sqlalchemy import select, update

from preservation.archive import catalog, journal, queries, replica
from preservation.archive.memos import ValidationCache, recall, remember
from preservation.archive.mirror import mirror
from preservation.archive.models import Document
from preservation.archive.parts import DamageError
from preservation.archive.store import FolderStore
from preservation.clock import Clock
from preservation.errors import PreservationError
from preservation.worker import fixity, inbox
from preservation.worker.bench import Bench
from preservation.worker.intake import Result
from preservation.worker.pool import Pool
from preservation.worker.purchase import NoTokenError
from preservation.worker.sealing import seal_if_due
from preservation.worker.tally import PassReport
from preservation.worker.trusted_lists import refresh_if_due

log = structlog.get_logger()


def refresh_lists(bench: Bench, pool: Pool, report: PassReport) -> None:
    for problem in refresh_if_due(bench):
        report.fail(problem)


def take_in_arrivals(bench: Bench, pool: Pool, report: PassReport) -> None:
    absent = [str(folder) for folder in bench.settings.inboxes if not folder.is_dir()]
    new = [each for folder in bench.settings.inboxes for each in inbox.arrivals(bench, folder)]
    if new:
        with journal.writing(bench.repository):
            for receipt in pool.run(inbox.take_in, new, inbox.refuse):
                if receipt.result is Result.REFUSED:
                    report.fail(f"Refused {receipt.file}: {receipt.reason}")
                elif receipt.result is Result.ADDED:
                    log.info("taken in", document=(receipt.id or "")[:12], name=receipt.name)
    if absent:
        raise PreservationError(
            f"The inbox {absent[0]} is not there; mount it, or correct `inboxes`."
        )


def check_fixity(bench: Bench, pool: Pool, report: PassReport) -> None:
    for page in fixity.todays_slice(bench):
        for finding in fixity.inspect_all(pool, page):
            if finding.kind.is_harmless:
                log.warning(str(finding.kind), path=finding.path, cause=finding.detail)
            else:
                report.fail(f"{finding.path}: {finding.detail}")


def export_all(bench: Bench, pool: Pool, report: PassReport) -> None:
    if bench.settings.export_to:
        problems = mirror(bench.repository, bench.settings.export_to).problems
        if problems:
            raise PreservationError(
                f"{len(problems):,} could not be written, such as {problems[0]}"
            )


def seal_ledger(bench: Bench, pool: Pool, report: PassReport) -> None:
    try:
        seal_if_due(bench)
    except NoTokenError as error:
        if error.setback.is_failure:
            raise
        log.warning("the ledger's seal is waiting", cause=str(error))


def replicate(bench: Bench, pool: Pool, report: PassReport) -> None:
    repository = bench.repository
    if repository.replica is None:
        return
    with repository.database.write() as connection:
        if recall(connection, "replica") != str(repository.replica):
            connection.execute(update(Document).values(needs_copy=True))
            remember(connection, "replica", str(repository.replica))
    replica.copy_the_rest(repository.store, repository.replica)
    for page in queries.in_pages(
        repository.database, select(Document.id).where(Document.needs_copy)
    ):
        ids = [row.id for row in page]
        for problem in filter(None, pool.run(_copy, ids, lambda _bench, _id, cause: cause)):
            report.fail(problem)
        if bench.stop.is_set():
            return


def _copy(bench: Bench, document_id: str) -> str | None:
    repository = bench.repository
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


def tidy(bench: Bench, pool: Pool, report: PassReport) -> None:
    repository = bench.repository
    # A clock that has jumped ahead must not wipe the answers that are kept for later.
    with repository.database.read() as connection:
        attested = queries.newest_token_time(connection)
    if attested:
        ValidationCache(repository.database).prune(min(attested, bench.clock.now()))
    for store in (repository.store, repository.replica):
        if isinstance(store, FolderStore):
            store.sweep(Clock().now() - timedelta(days=1))
