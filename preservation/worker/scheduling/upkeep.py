"""The jobs of a pass that are only a few calls long."""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from threading import Event

import structlog

from preservation.archive import journal
from preservation.archive.database.properties import ValidationCache
from preservation.archive.documents import queries
from preservation.archive.export.to_folder import export_to_folder
from preservation.archive.management import disposal
from preservation.archive.repository import Repository
from preservation.basics.clock import Clock
from preservation.basics.errors import PreservationError
from preservation.worker.evidence_records.proofs import Proofs
from preservation.worker.integrity import file_fixity, fixity
from preservation.worker.integrity.revocation_fixity import check_revocations
from preservation.worker.integrity.sealing import LedgerSealer
from preservation.worker.timestamping import NoTokenError

log = structlog.get_logger()


def check_fixity(
    repository: Repository, check_all: fixity.CheckAll, now: datetime, stop: Event
) -> Iterator[str]:
    yield from fixity.check_due(repository, check_all, now, stop)
    yield from check_revocations(repository)
    file_fixity.require_policies_and_anchors(repository)


def export_all(
    repository: Repository, proofs: Callable[[], Proofs], give_way: Callable[[], bool] = bool
) -> None:
    folder = repository.settings.export_to
    if not folder:
        return
    report = export_to_folder(repository, proofs, folder, give_way)
    if report.written and (held := report.held_back):
        log.warning("later versions did not get their names", count=len(held), such_as=held[0])
    if problems := report.problems:
        raise PreservationError(f"{len(problems):,} could not be written, such as {problems[0]}")


def seal_ledger(sealer: LedgerSealer) -> None:
    try:
        sealer.seal_if_due()
    except NoTokenError as error:
        if error.setback.is_failure:
            raise
        log.warning("the ledger's seal is waiting", cause=str(error))


def tidy(repository: Repository) -> None:
    # A clock that has jumped ahead must not wipe the answers that are kept for later.
    with repository.database.read() as connection:
        attested = queries.newest_token_time(connection)
    if attested:
        ValidationCache(repository.database).prune(min(attested, repository.clock.now()))
    for store in (repository.store, repository.replica):
        if store is not None:
            store.sweep(Clock().now() - timedelta(days=1))
    if not journal.is_in_step(repository) and (refused := disposal.finish_deletions(repository)):
        raise PreservationError(next(iter(refused.values())))
