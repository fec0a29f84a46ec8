"""The daily job that keeps the trusted lists fresh, and their copies in the store sound."""

from collections.abc import Iterator
from contextlib import suppress

import structlog

from preservation.archive.database.properties import get_property, set_property
from preservation.archive.repository import Repository
from preservation.archive.trust import list_sets
from preservation.archive.trust.in_force import listing_in_force
from preservation.archive.trust.list_sets import ListSet
from preservation.archive.trust.list_status import note_problems, recorded_sets, refresh_problem
from preservation.text import day, instant
from preservation.worker.findings import Finding
from preservation.worker.integrity.file_fixity import check_file
from preservation.worker.services import Services
from preservation.worker.trust.list_review import put_off_review, review_lists
from preservation.x509.certificate import fingerprint

_DONE = "trusted lists refreshed"

log = structlog.get_logger()


def refresh_if_due(services: Services) -> list[str]:
    """Returns what failed. Call it before the pass starts its workers: they open the new set."""
    repository = services.repository
    with repository.database.read() as connection:
        done, had_problem = get_property(connection, _DONE), refresh_problem(connection)
        newest_recorded = max(recorded_sets(connection), default=0)
    if not services.settings.eu_trusted_lists:
        if done or had_problem:
            _record(services, "", [])
        review_lists(services, ListSet())
        return []
    in_force, problems = list_sets.set_in_force(repository.store), []
    if done != _occasion(services) or in_force.number < max(newest_recorded, 1):
        problems = _refresh(services, newest_recorded)
        in_force = list_sets.set_in_force(repository.store)
    if in_force.number < newest_recorded:
        put_off_review(services)
    else:
        review_lists(services, in_force)
    return problems


def list_findings(repository: Repository, *, repair: bool, since: int = 0) -> Iterator[Finding]:
    """Holds each set from that number on against the ledger, and each list against its set."""
    with repository.database.read() as connection:
        recorded = recorded_sets(connection)
    checked: set[str] = set()
    for number in sorted(each for each in recorded if each >= since):
        key = list_sets.set_key(number)
        yield from check_file(repository, key, recorded[number], repair=repair)
        if list_sets.digest_of(repository.store, key) == recorded[number]:
            files = list_sets.files_of(list_sets.read_set(repository.store, number))
            for key in sorted(files.keys() - checked):
                yield from check_file(repository, key, files[key], repair=repair)
            checked.update(files)


def _refresh(services: Services, newest_recorded: int) -> list[str]:
    # It takes a second to import, and most passes do not need it.
    from preservation.worker.trust.list_refresh import Refresh

    repository, occasion, problems = services.repository, _occasion(services), []
    for finding in list_findings(repository, repair=True, since=newest_recorded):
        if finding.kind.is_harmless:
            log.warning(str(finding.kind), path=finding.path, cause=finding.detail)
        else:
            problems.append(f"{finding.path}: {finding.detail}")
    before = list_sets.set_in_force(repository.store)
    # The number of a lost set is never used again: a backup may yet bring it back.
    refresh = Refresh(services, before, max(before.number, newest_recorded) + 1)
    finished = refresh.run()
    problems += refresh.problems
    services.validator.rules.trust.listing = listing_in_force(repository)
    if finished or problems:
        overdue = _overdue(services, list_sets.set_in_force(repository.store))
        _record(services, occasion if finished else "", problems + overdue)
    return problems


def _occasion(services: Services) -> str:
    """It changes each day, and whenever the operator changes where the lists come from."""
    settings, folder = services.settings, services.settings.trusted_lists_folder
    signers = settings.trusted_lists_signers
    files = []
    for file in sorted([*(folder.glob("*") if folder else ()), *signers]):
        with suppress(OSError):  # the refresh itself reports what is missing
            files.append((file, file.stat().st_size, file.stat().st_mtime_ns))
    urls = {"": settings.trusted_lists_url, **settings.replace_urls}
    routes = {old: new.get_secret_value() for old, new in urls.items()}, settings.allow_hosts
    terms = folder, signers, files, routes, settings.trusted_lists_countries
    return f"{day(services.clock.now())} {fingerprint(repr(terms).encode())}"


def _overdue(services: Services, in_force: ListSet) -> list[str]:
    """Such a list is still the best there is, but a mirror or folder may be stuck on it."""
    now = instant(services.clock.now())
    warnings = [
        f"{list_sets.title(name)} should have been replaced by {each.next_update[:10]}; "
        "check that its source is kept up to date."
        for name, each in in_force.lists.items()
        if each.next_update and each.next_update < now
    ]
    for warning in warnings:
        log.warning("old trusted list", cause=warning)
    return warnings


def _record(services: Services, occasion: str, problems: list[str]) -> None:
    with services.repository.database.write() as connection:
        set_property(connection, _DONE, occasion)
        note_problems(connection, problems)
