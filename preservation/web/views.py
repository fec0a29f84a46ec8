"""What each page is made of. The dashboard and the reports show the same things."""

import base64
import hashlib
import re
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from preservation import text
from preservation.archive.conditions import conditions
from preservation.archive.database import causes, queries
from preservation.archive.ledger import history, refusals
from preservation.archive.repository import Repository
from preservation.archive.todo import todo_list
from preservation.archive.trust import policies
from preservation.evidence.record_plan import NEEDS_RECORD
from preservation.evidence.terms import Protection, State
from preservation.operations import describe
from preservation.web import charts

MEANINGS = {
    State.BLOCKED: "Cannot be stamped until a person acts",
    State.LAPSED: "Its time-stamp ran out or was revoked",
    State.UNPROVEN: "Kept stamped, but a signature does not pass",
    State.PENDING: "Evidence is still being gathered",
    State.DUE: "Sound, and about to be renewed",
    State.PROTECTED: "Sound until its next renewal",
}
_PROTECTIONS = {
    Protection.DOCUMENT_TIMESTAMP: "its own time-stamps",
    Protection.EVIDENCE_RECORD: "its evidence record",
}
_REFUSALS_SHOWN = 20


@cache
def stylesheet() -> str:
    return files(__package__).joinpath("templates/style.css").read_text()


@cache
def content_security_policy() -> str:
    """No script at all, and no style but ours."""
    digest = base64.b64encode(hashlib.sha256(stylesheet().encode()).digest()).decode()
    allowed = f"style-src 'sha256-{digest}'; img-src data:; form-action 'self'"
    return f"default-src 'none'; base-uri 'none'; {allowed}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "day": lambda moment: text.day(moment) if moment else "-",
        "minute": lambda moment: moment.strftime("%Y-%m-%d %H:%M UTC") if moment else "-",
        "number": "{:,}".format,
        "counted": text.counted,
        "with_code": _with_code,
    }
    environment.globals |= {
        "stylesheet": Markup(stylesheet()),
        "security_policy": content_security_policy(),
        "meanings": MEANINGS,
        "protections": _PROTECTIONS,
    }
    return environment


def _with_code(sentence: str) -> Markup:
    """Messages put commands in backticks."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(sentence))))


def render(
    repository: Repository, template: str, *, live: bool = True, **values: Any
) -> Iterator[str]:
    """`live` pages have links and navigation; reports have none."""
    shared = {"live": live, "sandbox": repository.config.is_sandbox, "now": repository.clock.now()}
    return _environment().get_template(template).generate(shared | values)


def overview(repository: Repository) -> dict[str, Any]:
    now = repository.clock.now()
    with repository.database.read() as connection:
        status = queries.status(connection, now)
        return {
            "status": status,
            "conditions": conditions(connection, repository.settings, status),
            "todo": todo_list(connection, status),
            "refusals": refusals.list_open(connection, _REFUSALS_SHOWN),
            "acknowledged": causes.count_acknowledged(connection),
            "columns": charts.deadline_columns(connection, now),
            "seal": history.last_seal(connection),
            "policy": policies.describe(connection, now),
        }


def document(repository: Repository, document_id: str) -> dict[str, Any]:
    detail = describe(repository, document_id)
    with repository.database.read() as connection:
        events = list(history.events(connection, document_id))
    warnings = (detail.report or detail.document).warnings
    # A check that found nothing is told once, not once a quarter for a century.
    checks = [each for each in events if (each.kind, each.outcome) == ("fixity", "sound")]
    return {
        "detail": detail,
        "document": detail.document,
        "needs_record": detail.document.protected_by == Protection.EVIDENCE_RECORD,
        "warnings": [
            each for each in warnings if each != NEEDS_RECORD
        ],  # the page has its own words
        "timeline": detail.coverage and charts.timeline(detail.coverage),
        "events": [each for each in events if (each.kind, each.outcome) != ("fixity", "sound")],
        "checks": checks,
    }
