"""Steps that the library, the command line and the server share. It is not public."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from threading import Event

import structlog

from preservation.archive import journal
from preservation.archive.documents.integrity import pages_of_ids
from preservation.archive.locking import PATIENCE, BusyError, claiming, exclusively
from preservation.archive.management import disposal
from preservation.archive.repository import ArchiveConfig, Repository, UnfinishedRebuildError
from preservation.worker.evidence_records.proofs import Proofs
from preservation.worker.evidence_records.review import ChainReview
from preservation.worker.findings import Finding
from preservation.worker.intake.deliveries import Delivery
from preservation.worker.intake.receipts import Receipt, with_versions
from preservation.worker.integrity import rebuild, verification
from preservation.worker.pool import Pool
from preservation.worker.renewal.preview import Examination
from preservation.worker.renewal.step import Task
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.passes import renew_all, renew_now, run_pass
from preservation.worker.scheduling.runner import PassState, Runner
from preservation.worker.services import CurrentPass, Services


@contextmanager
def open_services(
    repository: Repository,
    *,
    online: bool,
    stop: Event | None = None,
    started: datetime | None = None,
) -> Iterator[Services]:
    """For one piece of work. If it is online, a practice archive's own TSA and CAs are started."""
    if not structlog.is_configured():  # it would print on a library user's standard output
        structlog.configure(logger_factory=structlog.stdlib.LoggerFactory())
    with ExitStack() as stack:
        redirects = {}
        if online and repository.config.is_sandbox:
            from preservation.sandbox import practice, world

            if practice.has_own_sandbox(repository.config):
                sandbox = stack.enter_context(practice.own_sandbox(repository.config))
                redirects[f"{world.SAVED_ADDRESS}/"] = f"{sandbox.url}/"
        this_pass = CurrentPass(started or repository.clock.now(), online, redirects)
        yield stack.enter_context(closing(Services(repository, this_pass, stop or Event())))


def examine(repository: Repository, document_id: str) -> Examination:
    with open_services(repository, online=False) as services:
        return services.preview().examine(document_id)


def proofs(repository: Repository) -> Proofs:
    with open_services(repository, online=False) as services:
        return services.proofs()


def rebuild_database(repository: Repository) -> tuple[list[Finding], PassReport]:
    """Fills a database that has its tables. The caller keeps passes out."""
    findings, report = rebuild.register_all(repository), PassReport()
    with open_services(repository, online=False) as services, closing(Pool(services)) as pool:
        ChainReview(repository, services.validator).choose_heads()
        for ids in pages_of_ids(repository.database):
            renew_all(services, pool, [Task(each) for each in ids], report)
    rebuild.finish(repository, report.examined, services.this_pass.started)
    return findings, report


def one_pass(config: ArchiveConfig, stop: Event) -> PassReport:
    """It first finishes a rebuild that was cut short, so that renewal never waits for a person."""
    try:
        repository, is_whole = Repository.open(config), True
    except UnfinishedRebuildError:
        repository, is_whole = Repository(config), False
    with closing(repository), exclusively(repository):
        if not is_whole:
            rebuild_database(repository)
        return run(repository, stop)


def finish_rebuild(config: ArchiveConfig) -> None:
    """For the daemon, as in `one_pass`. One that is still under way is left to its own process."""
    try:
        Repository.open(config).close()
    except UnfinishedRebuildError:
        with closing(Repository(config)) as repository, exclusively(repository):
            try:
                Repository.open(config).close()
            except UnfinishedRebuildError:
                rebuild_database(repository)


def run(repository: Repository, stop: Event | None) -> PassReport:
    """The caller has the archive to itself."""
    return run_pass(Runner(repository, open_services, PassState(), stop or Event()))


def renew(repository: Repository, ids: Sequence[str]) -> PassReport:
    with claiming(repository, ids, PATIENCE), open_services(repository, online=True) as services:
        return renew_now(services, ids)


def settle_repairs(services: Services, pool: Pool, harm: Sequence[Finding]) -> bool:
    """After `verify`, which found `harm`. False if a pass is at work, and must do this instead."""
    repository = services.repository
    mended = verification.mended_documents(repository, {each.id for each in harm})
    if not harm:
        verification.withdraw_calls_for_repair(repository)
    try:
        if mended:
            with exclusively(repository):
                renew_all(services, pool, [Task(each) for each in mended], PassReport())
    except BusyError:
        return False
    return True


def take_in(
    repository: Repository,
    deliveries: Sequence[Delivery],
    progress: Callable[[Receipt], None] = lambda receipt: None,
) -> list[Receipt]:
    """The receipts, by file name."""
    receipts = []
    if not journal.is_in_step(repository):  # or a file might be taken for one that is being deleted
        disposal.finish_deletions(repository)
    with (
        open_services(repository, online=False) as services,
        journal.writing(repository),
        closing(Pool(services)) as pool,
    ):
        for receipt in pool.run(Services.intake, deliveries):
            receipts.append(receipt)
            progress(receipt)
    return sorted(with_versions(repository, receipts), key=lambda receipt: receipt.file)
