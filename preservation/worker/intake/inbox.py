"""Finds the new files in the inbox folders. They are only ever read."""

from collections.abc import Iterator
from datetime import UTC, datetime
from os import fsencode
from pathlib import Path

from sqlalchemy import select

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import InboxFile
from preservation.clock import Clock
from preservation.worker.intake import step
from preservation.worker.intake.deliveries import Delivery, deliveries
from preservation.worker.intake.step import Receipt
from preservation.worker.services import Services
from preservation.x509.certificate import fingerprint

_UNFINISHED = {".part", ".partial", ".filepart", ".crdownload", ".tmp"}


def arrivals(services: Services, folder: Path) -> Iterator[Delivery]:
    if not folder.is_dir():
        return
    settings, repository = services.settings, services.repository
    with repository.database.read() as connection:
        for delivery in deliveries(
            [folder], settings.inbox_allows_unsigned, repository.config.folder
        ):
            if delivery.path.suffix.lower() in _UNFINISHED or not _has_settled(
                services, delivery.path
            ):
                continue
            seen = select(InboxFile.state).where(InboxFile.path_hash == _path_hash(delivery.path))
            if connection.scalar(seen) != _state(delivery.path):
                yield delivery


def take_in(services: Services, delivery: Delivery) -> Receipt:
    state = _state(delivery.path)  # before it is read, so that a later change is noticed
    return _remember(services, delivery, state, step.take_in(services, delivery))


def refuse(services: Services, delivery: Delivery, cause: str) -> Receipt:
    return _remember(
        services, delivery, _state(delivery.path), step.refuse(services, delivery, cause)
    )


def _remember(services: Services, delivery: Delivery, state: str, receipt: Receipt) -> Receipt:
    """A refused file too: it is told once, and tried again when it changes."""
    with services.repository.database.write() as connection:
        row = {"path_hash": _path_hash(delivery.path), "state": state}
        connection.execute(upsert(connection, InboxFile, "state"), row)
    return receipt


def _has_settled(services: Services, path: Path) -> bool:
    """Files carry the machine's time, even in a sandbox."""
    try:
        found = path.stat()
    except OSError:
        return False
    now = Clock().now()
    changed = found.st_mtime if found.st_mtime <= now.timestamp() else found.st_ctime
    return now - datetime.fromtimestamp(changed, UTC) >= services.settings.inbox_settles_in


def _state(path: Path) -> str:
    try:
        found = path.stat()
    except OSError:
        return "gone"
    return f"{found.st_size} {found.st_mtime_ns} {found.st_mode:o} {found.st_uid} {found.st_gid}"


def _path_hash(path: Path) -> str:
    """File names may name people, and this table outlives a deleted document."""
    return fingerprint(fsencode(path))
