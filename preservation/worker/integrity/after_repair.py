"""After `verify`, the archive must stop asking for repairs that have been made."""

from collections.abc import Collection

from preservation.archive.database.properties import get_property, get_time, set_property
from preservation.archive.documents.filters import Filter, matching
from preservation.archive.documents.queries import LAST_PASS
from preservation.archive.ledger import history
from preservation.archive.ledger.hash_chain import EventKind
from preservation.archive.repository import Repository
from preservation.archive.status.conditions import JOB_PROBLEMS, LEDGER_PROBLEM
from preservation.evidence.terms import DAILY, ProblemKind


def mended_documents(repository: Repository, still_damaged: Collection[str | None]) -> list[str]:
    """Those that are still listed as damaged, though `verify` has found them whole."""
    with repository.database.read() as connection:
        listed = matching(connection, Filter(cause=ProblemKind.DAMAGE), repository.clock.now())
        return [each.id for each in listed if each.id not in still_damaged]


def withdraw_calls_for_repair(repository: Repository) -> None:
    """Of the last pass's problems, which its events give one by one. The others stay."""
    with repository.database.write() as connection:
        of_ledger = get_property(connection, LEDGER_PROBLEM)
        set_property(connection, LEDGER_PROBLEM, "")  # `verify` has just checked it
        problems, last = get_property(connection, JOB_PROBLEMS), get_time(connection, LAST_PASS)
        if not (problems and last):
            return
        events = history.events(
            connection, since=last - DAILY, kind=EventKind.FAILURE, outcome="job"
        )
        for note in [each.note for each in events if each.note]:
            if "verify --repair" in note or (of_ledger and "ledger check job" in note):
                problems = problems.replace(note, "")
        set_property(connection, JOB_PROBLEMS, problems.strip())
