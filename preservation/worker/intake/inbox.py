"""Finds the new files in the inbox folders. They are only ever read."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from os import fsencode
from pathlib import Path

import structlog

from preservation.archive import journal
from preservation.archive.database.connection import Database
from preservation.archive.repository import Repository
from preservation.archive.sources import inbox_files
from preservation.basics.clock import Clock
from preservation.basics.errors import PreservationError
from preservation.formats.evidence_records import file_names
from preservation.worker.intake.deliveries import Delivery, Origin, deliveries
from preservation.worker.intake.receipts import Receipt, Result
from preservation.worker.intake.step import Intake
from preservation.x509.certificate import fingerprint

_UNFINISHED = {".part", ".partial", ".filepart", ".crdownload", ".tmp"}


log = structlog.get_logger()


def take_in(
    repository: Repository, run_all: Callable[[list[Delivery]], Iterable[Receipt | None]]
) -> Iterator[str]:
    """`run_all` runs `InboxIntake` in the pool. Yields why each refused file was refused."""
    folders = repository.settings.inboxes
    absent = [folder for folder in folders if not folder.is_dir()]
    if new := [each for folder in folders for each in arrivals(repository, folder)]:
        with journal.writing(repository):
            for receipt in filter(None, run_all(new)):
                if receipt.result is Result.REFUSED:
                    yield f"Refused {receipt.file}: {receipt.reason}"
                elif receipt.result is Result.ADDED:
                    log.info("taken in", document=(receipt.id or "")[:12], name=receipt.name)
    if absent:
        raise PreservationError(
            f"The inbox {absent[0]} is not there; mount it, or correct `inboxes`."
        )


def arrivals(repository: Repository, folder: Path) -> Iterator[Delivery]:
    if not folder.is_dir():
        return
    settings = repository.settings
    with repository.database.read() as connection:
        for delivery in deliveries(
            [folder], settings.inbox_allows_unsigned, repository.config.folder
        ):
            path = delivery.path
            is_ready = not is_unfinished(path.name) and all(
                _has_settled(each, settings.inbox_settles_in) for each in _with_records(path)
            )
            if is_ready and inbox_files.state_of(connection, _path_hash(path)) != _state(path):
                yield delivery


@dataclass(frozen=True)
class InboxIntake:
    database: Database
    intake: Intake

    def run(self, delivery: Delivery, fault: str | None = None) -> Receipt | None:
        """None if there is nothing to tell. A refused file is tried again when it changes."""
        place = _path_hash(delivery.path)
        state = _state(delivery.path)  # before it is read, so that a later change is noticed
        delivery = replace(delivery, origin=Origin(place, fingerprint(f"{place} {state}".encode())))
        receipt = self.intake.run_unattended(delivery, fault)
        with self.database.write() as connection:
            inbox_files.set_state(connection, place, state)
        return receipt if receipt and self.intake.is_news(delivery, receipt) else None

    def record_crash(self, delivery: Delivery, cause: str) -> Receipt | None:
        return self.run(delivery, cause)


def is_unfinished(name: str) -> bool:
    return Path(name).suffix.lower() in _UNFINISHED


def _has_settled(path: Path, after: timedelta) -> bool:
    """Files carry the machine's time, even in a sandbox."""
    try:
        found = path.stat()
    except OSError:
        return False
    now = Clock().now()
    changed = found.st_mtime if found.st_mtime <= now.timestamp() else found.st_ctime
    return now - datetime.fromtimestamp(changed, UTC) >= after


def _state(path: Path) -> str:
    """A file is taken in again when an evidence record joins it."""
    return ", ".join(map(state_of_file, _with_records(path)))


def _with_records(path: Path) -> list[Path]:
    return [path, *(each.path for each in file_names.records_of(path))]


def state_of_file(path: Path) -> str:
    try:
        found = path.stat()
    except OSError:
        return "gone"
    return f"{found.st_size} {found.st_mtime_ns} {found.st_mode:o} {found.st_uid} {found.st_gid}"


def _path_hash(path: Path) -> str:
    """File names may name people, and this table outlives a deleted document."""
    return fingerprint(fsencode(path))
