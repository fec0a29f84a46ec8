"""The files that a pass has refused. No one got a receipt for them, so they wait for a person."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, func, select

from preservation.archive.database.tables import Event, EventNote
from preservation.archive.ledger.hash_chain import EventKind

UNATTENDED = "unattended"  # in the detail of such a refusal
SEEN = "refusals"  # the outcome of the event that acknowledges all before it

_NO_NOTE = "Its name and the reason are no longer on record."


@dataclass(frozen=True)
class Refusal:
    event: int
    at: datetime
    note: str  # the file's name, and why it was refused


def count_open(connection: Connection, since: datetime | None = None) -> int:
    query = select(func.count()).where(*_open(connection))
    return connection.scalar(query.where(Event.at > since) if since else query) or 0


def list_open(connection: Connection, limit: int | None = None) -> list[Refusal]:
    """Those that no one has acknowledged, newest first."""
    query = select(Event.id, Event.at, EventNote.note).where(*_open(connection))
    query = query.outerjoin(EventNote, EventNote.event_id == Event.id)
    rows = connection.execute(query.order_by(Event.at.desc(), Event.id.desc()).limit(limit))
    return [Refusal(event, at, note or _NO_NOTE) for event, at, note in rows]


def _open(connection: Connection) -> list[ColumnElement[bool]]:
    seen = select(Event.id).where(Event.kind == EventKind.ACKNOWLEDGEMENT, Event.outcome == SEEN)
    return [
        Event.kind == EventKind.INTAKE,
        Event.outcome == "refused",
        Event.id > max(connection.scalars(seen), default=0),
        Event.detail[UNATTENDED].as_boolean(),
    ]
