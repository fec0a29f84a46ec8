"""The overview, with the to-do list."""

from typing import Any

from fastapi import APIRouter, Response

from preservation.archive.conditions import conditions
from preservation.archive.database import causes, queries
from preservation.archive.ledger import history, refusals
from preservation.archive.records import acknowledgement
from preservation.archive.repository import Repository
from preservation.archive.todo import todo_list
from preservation.archive.trust import policies
from preservation.text import counted
from preservation.web import charts
from preservation.web.access.sessions import Notice
from preservation.web.pages.context import AdminForm, Reading

router = APIRouter()

_MOST_REFUSALS = 1000


def facts(repository: Repository) -> dict[str, Any]:
    now = repository.clock.now()
    with repository.database.read() as connection:
        status = queries.status(connection, now)
        return {
            "status": status,
            "conditions": conditions(connection, repository.settings, status),
            "todo": todo_list(connection, status),
            "acknowledged": causes.count_acknowledged(connection),
            "columns": charts.deadline_columns(connection, now),
            "seal": history.last_seal(connection),
            "policy": policies.describe(connection, now),
        }


@router.get("/")
def overview(context: Reading) -> Response:
    return context.page("overview.html", **facts(context.repository))


@router.get("/refusals")
def list_refusals(context: Reading) -> Response:
    with context.repository.database.read() as connection:
        found = refusals.list_open(connection, _MOST_REFUSALS)
        return context.page("refusals.html", refusals=found, count=refusals.count_open(connection))


@router.post("/refusals/acknowledgement")
def acknowledge_refusals(context: AdminForm) -> Response:
    count = acknowledgement.acknowledge_refusals(context.repository, context.text("reason"))
    return context.redirect("/", Notice("done", f"Acknowledged {counted(count, 'refusal')}."))
