"""A process that runs for years goes on with its last good settings when they go bad."""

import re
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import structlog

from preservation.archive.database.connection import DatabaseError
from preservation.archive.named_files import with_copies
from preservation.archive.repository import ArchiveConfig, Repository, UnfinishedRebuildError
from preservation.archive.settings import Settings
from preservation.archive.settings_file import FILE_NAME, alert_settings
from preservation.archive.status.conditions import bad_settings, pass_failed
from preservation.archive.store.base import StoreError
from preservation.archive.trust.in_force import trust_in_force
from preservation.basics.errors import PreservationError, UsageError, explained
from preservation.text import printable
from preservation.worker import alerts
from preservation.worker.scheduling.triggers import trigger_for

log = structlog.get_logger()


class SettingsReloader:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._config: ArchiveConfig | None = None

    def config(self) -> ArchiveConfig:
        """The settings and their files as they stand; failing that, as they were when last good."""
        try:
            config = with_copies(ArchiveConfig.at(self._folder))
            if self._config:
                _check_change(self._config, config)
        except Exception as error:  # even a fault of ours must not stop the renewals
            if self._config is None:
                raise
            return _fall_back(self._config, error)
        self._config = config
        alerts.clear(config, bad_settings("").kind)
        return config


def alert_bad_settings(folder: Path, error: Exception) -> None:
    """For a process with no good settings to go by. The addresses for alerts may still be read."""
    with suppress(PreservationError):
        config = ArchiveConfig.at(folder, alert_settings(folder))
        alerts.raise_alerts(config, [pass_failed(explained(error))], complete=False)


def _fall_back(good: ArchiveConfig, error: Exception) -> ArchiveConfig:
    problem = printable(
        f"The settings have gone bad. Work goes on with the last good ones, but not after a "
        f"restart. {explained(error)}"
    )
    log.error("bad settings", cause=problem)
    with suppress(UsageError):  # a sandbox's clock moves on
        good = replace(good, clock=ArchiveConfig.at(good.folder, good.settings).clock)
    alerts.raise_alerts(good, [bad_settings(problem)], complete=False)
    return replace(good, settings_problem=problem)


def _check_change(good: ArchiveConfig, new: ArchiveConfig) -> None:
    """Settings may be well-formed and still stop all renewal or all alerts, as an emptied file does."""
    before, after = good.settings, new.settings
    if (before, good.copies) == (after, new.copies):
        return
    if before.tsa and not after.tsa:
        raise UsageError(f"{new.folder / FILE_NAME} names no TSA; add a [[tsa]] table.")
    if before.schedule != after.schedule:
        trigger_for(after.schedule)
    if before.alerts != after.alerts:
        alerts.require_valid_urls(after)
    if before.proxy != after.proxy:
        _check_proxy(after)
    for file in _tls_files(after) - _tls_files(before):
        if not file.is_file():
            raise UsageError(f"{file}, which a [[tsa]] table names, does not exist.")
    has_moved = (before.database, before.store) != (after.database, after.store)
    try:
        with closing(Repository.open(new)) as repository:
            trust_in_force(repository)
    except (DatabaseError, StoreError, UnfinishedRebuildError):
        if has_moved:  # otherwise it is no fault of the settings, and the pass tells of it
            raise


def _check_proxy(settings: Settings) -> None:
    proxy = settings.proxy.get_secret_value() if settings.proxy else ""
    if proxy and not re.fullmatch(r"(https?://)?([^/]*@)?[^/@]*[^/@:]/?", proxy, re.I):
        raise UsageError("Write `proxy` as http://host:port, or as http://user:password@host:port.")


def _tls_files(settings: Settings) -> set[Path]:
    named = ((tsa.tls_ca, tsa.client_certificate, tsa.client_key) for tsa in settings.tsa)
    return {file for files in named for file in files if file}
