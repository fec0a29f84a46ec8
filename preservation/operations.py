"""Steps that the library, the command line and the server share. It is not public."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from threading import Event

import structlog

from preservation.archive import journal
from preservation.archive.repository import Repository
from preservation.worker import intake
from preservation.worker.bench import Bench, Shift
from preservation.worker.deliveries import Delivery
from preservation.worker.intake import Receipt
from preservation.worker.pool import Pool
from preservation.worker.preview import DocumentDetail, look_at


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


def take_in(
    repository: Repository,
    deliveries: Sequence[Delivery],
    progress: Callable[[Receipt], None] = lambda receipt: None,
) -> list[Receipt]:
    """The receipts, by file name."""
    receipts = []
    with (
        working(repository, online=False) as bench,
        journal.writing(repository),
        closing(Pool(bench)) as pool,
    ):
        for receipt in pool.run(intake.take_in, deliveries, intake.refuse):
            receipts.append(receipt)
            progress(receipt)
    return sorted(receipts, key=lambda receipt: receipt.file)
