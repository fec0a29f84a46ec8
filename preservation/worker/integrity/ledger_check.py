"""Checks the ledger against its sealed copy and its seals once a week, as `verify` does."""

from datetime import timedelta

from preservation.archive.database.properties import get_property, get_time, set_property
from preservation.archive.repository import Repository
from preservation.archive.status.conditions import LEDGER_PROBLEM
from preservation.basics.errors import PreservationError
from preservation.text import printable
from preservation.worker.integrity import file_fixity
from preservation.worker.integrity.verification import ledger_problems
from preservation.worker.validation import Validator

_LAST_CHECK = "last check of the ledger"
_PERIOD = timedelta(days=7)


def check_if_due(repository: Repository) -> None:
    """A ledger that has failed is checked each time, so that the alert ends when it is mended."""
    now, period = repository.clock.now(), min(_PERIOD, repository.settings.fixity_period)
    with repository.database.read() as connection:
        last = get_time(connection, _LAST_CHECK)
        had_problem = get_property(connection, LEDGER_PROBLEM)
    if last and timedelta(0) <= now - last < period and not had_problem:
        return
    problem = _first_problem(repository)
    with repository.database.write() as connection:
        set_property(connection, _LAST_CHECK, now)
        set_property(connection, LEDGER_PROBLEM, printable(problem))
    if problem:
        raise PreservationError(problem)


def _first_problem(repository: Repository) -> str:
    for finding in file_fixity.ledger_file_findings(repository, repair=False):
        return str(finding)
    return next(ledger_problems(repository, Validator(repository, None)), "")
