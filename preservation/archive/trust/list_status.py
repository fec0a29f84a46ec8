"""What the database knows of the trusted lists. `status` asks, so it must import quickly."""

from collections.abc import Sequence

from sqlalchemy import Connection, select

from preservation.archive.database.properties import get_property, set_property
from preservation.archive.database.tables import Event
from preservation.archive.ledger.hash_chain import EventKind

NEW_SET = "lists"  # the outcome of a `trust` event

_PROBLEM = "trusted lists problem"


def refresh_problem(connection: Connection) -> str | None:
    """Why some list may be out of date, until a refresh finds nothing wrong."""
    return get_property(connection, _PROBLEM) or None


def set_refresh_problems(connection: Connection, problems: Sequence[str]) -> None:
    set_property(connection, _PROBLEM, " ".join(problems))


def recorded_sets(connection: Connection) -> dict[int, str]:
    """The SHA-256 of each set, by its number, as the ledger first recorded it."""
    number, digest = Event.detail["set"].as_integer(), Event.detail["sha256"].as_string()
    events = select(number, digest).where(Event.kind == EventKind.TRUST, Event.outcome == NEW_SET)
    rows = connection.execute(events.order_by(Event.id.desc()))
    return {number: digest for number, digest in rows if number}  # 0: they were switched off
