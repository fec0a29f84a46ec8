"""The files that a pass has refused. No one got a receipt for them, so they wait for a person."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, Text, cast, func, select

from preservation.archive.database.tables import Event, EventNote
from preservation.archive.ledger.hash_chain import EventKind

UNATTENDED = "unattended"  # in the detail of such a refusal
FILE = "file"  # there too: a hash that tells one refused file from another
REFUSED = "refused"
REPLACED = "replaced"  # the outcome of the event by which another file takes a refused one's place
SEEN = "refusals"  # the outcome of the event that acknowledges all before it

_NO_NOTE = "Its name and the reason are no longer on record."


@dataclass(frozen=True)
class Refusal:
    event: int
    at: datetime
    note: str  # the file's name, and why it was refused


def count_open(connection: Connection, since: datetime | None = None) -> int:
    query = select(func.count()).select_from(Event).where(*_open(connection))
    return connection.scalar(query.where(Event.at > since) if since else query) or 0


def list_open(connection: Connection, limit: int | None = None) -> list[Refusal]:
    """Those that are neither acknowledged nor replaced, newest first."""
    query = select(Event.id, Event.at, EventNote.note).where(*_open(connection))
    query = query.outerjoin(EventNote, EventNote.event_id == Event.id)
    rows = connection.execute(query.order_by(Event.at.desc(), Event.id.desc()).limit(limit))
    return [Refusal(event, at, note or _NO_NOTE) for event, at, note in rows]


def acknowledged_files(connection: Connection) -> set[str]:
    """The `FILE` of each refusal that was open when a person acknowledged them."""
    newest = _is_newest_of_its_file(Event.id < _last_seen(connection))
    query = select(Event.detail[FILE].as_string()).where(newest, Event.outcome == REFUSED)
    return set(filter(None, connection.scalars(query)))


def _open(connection: Connection) -> list[ColumnElement[bool]]:
    return [
        _is_newest_of_its_file(Event.id > _last_seen(connection)),
        Event.detail[UNATTENDED].as_boolean(),
    ]


def _is_newest_of_its_file(period: ColumnElement[bool]) -> ColumnElement[bool]:
    file = func.coalesce(Event.detail[FILE].as_string(), cast(Event.id, Text))
    told = Event.kind == EventKind.INTAKE, Event.outcome.in_([REFUSED, REPLACED]), period
    events = select(Event.id, file.label("file")).where(*told).subquery()
    return Event.id.in_(select(func.max(events.c.id)).group_by(events.c.file))


def _last_seen(connection: Connection) -> int:
    seen = select(Event.id).where(Event.kind == EventKind.ACKNOWLEDGEMENT, Event.outcome == SEEN)
    return max(connection.scalars(seen), default=0)
