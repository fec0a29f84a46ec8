"""Steps that the library, the command line and the server share. It is not public."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from threading import Event

import structlog

from preservation.archive import journal
from preservation.archive.locking import exclusively
from preservation.archive.records import disposal
from preservation.archive.repository import Repository, Site, UnfinishedRebuildError
from preservation.worker.bench import Bench, Shift
from preservation.worker.findings import Finding
from preservation.worker.intake import step
from preservation.worker.intake.deliveries import Delivery
from preservation.worker.intake.step import Receipt
from preservation.worker.integrity import rebuild
from preservation.worker.pool import Pool
from preservation.worker.renewal.preview import DocumentDetail, look_at
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.passes import run_pass


@contextmanager
def working(repository: Repository, *, online: bool, stop: Event | None = None) -> Iterator[Bench]:
    """A bench for one piece of work, with a practice archive's own services running if need be."""
    if not structlog.is_configured():  # it would print on a library user's standard output
        structlog.configure(logger_factory=structlog.stdlib.LoggerFactory())
    with ExitStack() as stack:
        detours = {}
        if online and repository.site.is_sandbox:
            from preservation.sandbox import practice, world

            if practice.has_own_sandbox(repository.site):
                sandbox = stack.enter_context(practice.own_sandbox(repository.site))
                detours[f"{world.SAVED_ADDRESS}/"] = f"{sandbox.url}/"
        shift = Shift(repository.clock.now(), online, detours)
        yield stack.enter_context(closing(Bench(repository, shift, stop or Event())))


def describe(repository: Repository, document_id: str) -> DocumentDetail:
    with working(repository, online=False) as bench:
        return look_at(bench, document_id)


def refill(repository: Repository) -> tuple[list[Finding], PassReport]:
    """Fills a database that has its tables. The caller keeps passes out."""
    findings = rebuild.register_all(repository)
    with working(repository, online=False) as bench:
        return findings, rebuild.judge_all(bench)


def one_pass(site: Site, stop: Event) -> PassReport:
    """It first finishes a rebuild that was cut short, so that renewal never waits for a person."""
    try:
        repository, is_whole = Repository.open(site), True
    except UnfinishedRebuildError:
        repository, is_whole = Repository(site), False
    with closing(repository), exclusively(repository):
        if not is_whole:
            refill(repository)
        with working(repository, online=True, stop=stop) as bench:
            return run_pass(bench)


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
        working(repository, online=False) as bench,
        journal.writing(repository),
        closing(Pool(bench)) as pool,
    ):
        for receipt in pool.run(step.take_in, deliveries, step.refuse):
            receipts.append(receipt)
            progress(receipt)
    return sorted(receipts, key=lambda receipt: receipt.file)
