"""The daily job that keeps the trusted lists fresh."""

from contextlib import suppress

import structlog

from preservation.archive import list_sets
from preservation.archive.list_sets import ListSet
from preservation.archive.memos import recall, remember
from preservation.archive.rules import listing_in_force
from preservation.archive.trusted_lists import note_problems, refresh_problem
from preservation.evidence.certificate import fingerprint
from preservation.text import day, instant
from preservation.worker.bench import Bench
from preservation.worker.list_review import review_lists

_DONE = "trusted lists refreshed"

log = structlog.get_logger()


def refresh_if_due(bench: Bench) -> list[str]:
    """Returns what failed. Call it before the pass starts its workers: they open the new set."""
    repository = bench.repository
    with repository.database.read() as connection:
        done, had_problem = recall(connection, _DONE), refresh_problem(connection)
    if not bench.settings.eu_trusted_lists:
        if done or had_problem:
            _record(bench, "", [])
        review_lists(bench, ListSet())
        return []
    in_force, occasion = list_sets.set_in_force(repository.store), _occasion(bench)
    problems: list[str] = []
    if done != occasion or not in_force.number:
        # It takes a second to import, and most passes do not need it.
        from preservation.worker.list_refresh import Refresh

        refresh = Refresh(bench, in_force)
        finished, problems = refresh.run(), refresh.problems
        in_force = list_sets.set_in_force(repository.store)
        bench.rules.trust.listing = listing_in_force(repository)
        if finished or problems:
            _record(bench, occasion if finished else "", problems + _overdue(bench, in_force))
    review_lists(bench, in_force)
    return problems


def _occasion(bench: Bench) -> str:
    """It changes each day, and whenever the operator changes where the lists come from."""
    settings, folder = bench.settings, bench.settings.trusted_lists_folder
    signers = settings.trusted_lists_signers
    files = []
    for file in sorted([*(folder.glob("*") if folder else ()), *signers]):
        with suppress(OSError):  # the refresh itself reports what is missing
            files.append((file, file.stat().st_size, file.stat().st_mtime_ns))
    urls = {"": settings.trusted_lists_url, **settings.replace_urls}
    routes = {old: new.get_secret_value() for old, new in urls.items()}, settings.allow_hosts
    terms = folder, signers, files, routes, settings.trusted_lists_countries
    return f"{day(bench.clock.now())} {fingerprint(repr(terms).encode())}"


def _overdue(bench: Bench, in_force: ListSet) -> list[str]:
    """Such a list is still the best there is, but a mirror or folder may be stuck on it."""
    now = instant(bench.clock.now())
    warnings = [
        f"{list_sets.title(name)} should have been replaced by {each.next_update[:10]}; "
        "check that its source is kept up to date."
        for name, each in in_force.lists.items()
        if each.next_update and each.next_update < now
    ]
    for warning in warnings:
        log.warning("old trusted list", cause=warning)
    return warnings


def _record(bench: Bench, occasion: str, problems: list[str]) -> None:
    with bench.repository.database.write() as connection:
        remember(connection, _DONE, occasion)
        note_problems(connection, problems)
