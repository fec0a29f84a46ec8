"""The overview, with the to-do list."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime
from math import inf
from threading import Lock
from typing import Any

from fastapi import APIRouter, Request, Response

from preservation.archive.database.connection import Connection
from preservation.archive.documents import causes
from preservation.archive.documents.queries import count_deadlines
from preservation.archive.ledger import history, refusals
from preservation.archive.management import acknowledgement
from preservation.archive.repository import Repository
from preservation.archive.status.conditions import conditions
from preservation.archive.status.summary import summary
from preservation.archive.status.todo import todo_list
from preservation.archive.trust import policies
from preservation.text import counted
from preservation.web.access.sessions import Notice
from preservation.web.pages.context import AdminForm, Reading

router = APIRouter()

_MOST_REFUSALS = 1000
_LARGE, _KEPT_FOR = 50_000, 15  # documents; seconds
_WHILE_COUNTING = 5  # seconds

YEARS_AHEAD = 10


@dataclass(frozen=True)
class Column:
    year: int
    count: int
    share: float  # of the tallest


def facts(repository: Repository) -> dict[str, Any]:
    now = repository.clock.now()
    with repository.database.read() as connection:
        status = summary(connection, now)
        return {
            "now": now,
            "status": status,
            "conditions": conditions(connection, repository.settings, status),
            "todo": todo_list(connection, status),
            "acknowledged": causes.count_acknowledged(connection),
            "columns": deadline_columns(connection, now),
            "seal": history.last_seal(connection),
            "policy": policies.describe(connection, now),
        }


class RecentFacts:
    """Counting a large archive takes a good part of a second, so its readers share one count."""

    def __init__(self) -> None:
        self._facts: dict[str, Any] = {}
        self._good_until = -inf
        self._lock = Lock()

    def get(self, repository: Repository) -> dict[str, Any]:
        # The last count serves for a moment longer, while another reader makes the next.
        if self._lock.locked() and time.monotonic() < self._good_until + _WHILE_COUNTING:
            return self._facts
        with self._lock:
            if time.monotonic() >= self._good_until:
                self._facts = facts(repository)
                is_large = self._facts["status"].documents >= _LARGE
                self._good_until = time.monotonic() + _KEPT_FOR if is_large else -inf
            return self._facts

    def forget(self) -> None:
        with self._lock:
            self._good_until = -inf


@router.get("/")
def overview(context: Reading, request: Request) -> Response:
    recent: RecentFacts = request.app.state.recent_facts
    if context.session and context.session.has_changed_something:
        context.session.has_changed_something = False
        recent.forget()
    return context.page("overview.html", **recent.get(context.repository))


@router.get("/refusals")
def list_refusals(context: Reading) -> Response:
    with context.repository.database.read() as connection:
        found = refusals.list_open(connection, _MOST_REFUSALS)
        return context.page("refusals.html", refusals=found, count=refusals.count_open(connection))


@router.post("/refusals/acknowledgement")
def acknowledge_refusals(context: AdminForm) -> Response:
    count = acknowledgement.acknowledge_refusals(context.repository, context.text("reason"))
    return context.redirect("/", Notice("done", f"Acknowledged {counted(count, 'refusal')}."))


def deadline_columns(connection: Connection, now: datetime) -> list[Column]:
    def count(year: int) -> int:
        return count_deadlines(connection, max(now, _new_year(year)), _new_year(year + 1))

    counts = {year: count(year) for year in range(now.year, now.year + YEARS_AHEAD)}
    tallest = max(*counts.values(), 1)
    return [Column(year, number, number / tallest) for year, number in counts.items()]


def _new_year(year: int) -> datetime:
    return datetime(year, 1, 1, tzinfo=UTC)
