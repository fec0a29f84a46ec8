"""The daily job that keeps the trusted lists fresh, and their copies in the store sound."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from threading import Event
from typing import TYPE_CHECKING

import structlog

from preservation.archive.database.properties import get_property, set_property
from preservation.archive.repository import Repository
from preservation.archive.settings import Settings
from preservation.archive.trust import list_sets, list_status
from preservation.archive.trust.in_force import listing_in_force
from preservation.archive.trust.list_sets import ListSet
from preservation.basics.lazy import LazyModule
from preservation.evidence.certificates.paths import Trust
from preservation.pki.http.client import Web
from preservation.text import day, instant
from preservation.worker.findings import log_finding
from preservation.worker.integrity.file_fixity import list_findings
from preservation.worker.trust.list_review import put_off_review, review_lists
from preservation.x509.certificate import fingerprint

if TYPE_CHECKING:
    from preservation.worker.trust import list_refresh
else:  # it takes a second to import, and most passes do not need it
    list_refresh = LazyModule("preservation.worker.trust.list_refresh")

_DONE = "trusted lists refreshed"  # holds the `_refresh_key` of the last complete refresh

log = structlog.get_logger()


@dataclass(frozen=True)
class TrustedListJob:
    repository: Repository
    web: Web
    trust: Trust  # this process's, which is given the new lists
    started: datetime
    stop: Event

    def refresh(self) -> list[str]:
        """Stores a new set if one is due. It changes no document."""
        repository = self.repository
        with repository.database.read() as connection:
            done = get_property(connection, _DONE)
            had_problem = list_status.refresh_problem(connection)
            newest_recorded = max(list_status.recorded_sets(connection), default=0)
        if not repository.settings.eu_trusted_lists:
            if done or had_problem:
                self._record("", [])
            return []
        in_force = list_sets.set_in_force(repository.store)
        key = _refresh_key(repository.settings, repository.clock.now())
        if done != key or in_force.number < max(newest_recorded, 1):
            return self._refresh(key, newest_recorded)
        return []

    def review(self) -> None:
        """Makes the documents due that the set in force affects."""
        repository = self.repository
        if not repository.settings.eu_trusted_lists:
            review_lists(repository, ListSet(), self.started)
            return
        with repository.database.read() as connection:
            newest_recorded = max(list_status.recorded_sets(connection), default=0)
        in_force = list_sets.set_in_force(repository.store)
        if in_force.number < newest_recorded:
            put_off_review(repository)
        else:
            review_lists(repository, in_force, self.started)

    def _refresh(self, key: str, newest_recorded: int) -> list[str]:
        repository, problems = self.repository, []
        for finding in list_findings(repository, repair=True, since=newest_recorded):
            if finding.kind.is_harmless:
                log_finding(finding)
            else:
                problems.append(f"{finding.path}: {finding.detail}")
        before = list_sets.set_in_force(repository.store)
        # The number of a lost set is never used again: a backup may yet bring it back.
        number = max(before.number, newest_recorded) + 1
        refresh = list_refresh.Refresh(repository, self.web, self.stop, before, number)
        finished = refresh.run()
        problems += refresh.problems
        self.trust.listing = listing_in_force(repository)
        if finished or problems:
            overdue = _overdue(list_sets.set_in_force(repository.store), repository.clock.now())
            self._record(key if finished else "", problems + overdue)
        return problems

    def _record(self, key: str, problems: list[str]) -> None:
        with self.repository.database.write() as connection:
            set_property(connection, _DONE, key)
            list_status.set_refresh_problems(connection, problems)


def _refresh_key(settings: Settings, now: datetime) -> str:
    """It changes each day, and whenever the operator changes where the lists come from."""
    folder, signers = settings.trusted_lists_folder, settings.trusted_lists_signers
    files = []
    for file in sorted([*(folder.glob("*") if folder else ()), *signers]):
        with suppress(OSError):  # the refresh itself reports what is missing
            files.append((file, file.stat().st_size, file.stat().st_mtime_ns))
    urls = {"": settings.trusted_lists_url, **settings.replace_urls}
    routes = {old: new.get_secret_value() for old, new in urls.items()}, settings.allow_hosts
    terms = folder, signers, files, routes, settings.trusted_lists_countries
    return f"{day(now)} {fingerprint(repr(terms).encode())}"


def _overdue(in_force: ListSet, now: datetime) -> list[str]:
    """Such a list is still the best there is, but a mirror or folder may be stuck on it."""
    warnings = [
        f"{list_sets.title(name)} should have been replaced by {each.next_update[:10]}; "
        "check that its source is kept up to date."
        for name, each in in_force.lists.items()
        if each.next_update and each.next_update < instant(now)
    ]
    for warning in warnings:
        log.warning("old trusted list", cause=warning)
    return warnings
