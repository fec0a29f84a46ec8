"""The record of everything that happened. Each event's hash covers the hash of the one before."""

import hashlib
import json
import secrets
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum, auto
from itertools import chain, pairwise
from typing import Any

from sqlalchemy import Connection, Row, Select, insert, select

from preservation.archive.database.properties import get_property, set_property
from preservation.archive.database.tables import Event, EventNote
from preservation.text import printable

START = "0" * 64
HEAD = "end of the ledger"  # kept apart from the events, so that a cut-off tail shows

_PAGE = 2000  # events
_HEAD = select(Event.id, Event.hash).order_by(Event.id.desc()).limit(1)
_ADD_EVENT = insert(Event)
_ADD_NOTE = insert(EventNote)


class EventKind(StrEnum):
    INTAKE = auto()
    JUDGEMENT = auto()
    REASSESSMENT = auto()  # a new version of the program has changed a verdict
    RENEWAL = auto()
    ADOPTION = auto()
    EVIDENCE_RECORD = auto()
    FAILURE = auto()
    FIXITY = auto()
    EXPORT = auto()
    POLICY = auto()
    TRUST = auto()
    REVOCATION = auto()
    REBUILD = auto()
    FORK = auto()  # another history of the archive has been found
    EDIT = auto()
    HOLD = auto()
    ACKNOWLEDGEMENT = auto()
    DELETION = auto()
    LOSS = auto()
    ACCESS = auto()


@dataclass(frozen=True)
class NewEvent:
    """`detail` can never be erased, so names of people and files belong in `note`."""

    kind: EventKind
    outcome: str
    document_id: str | None = None
    detail: Mapping[str, Any] = field(default_factory=dict)
    note: str | None = None


def append(connection: Connection, at: datetime, actor: str, entries: Sequence[NewEvent]) -> None:
    """The connection must come from `Database.write`, whose lock keeps the chain in one line."""
    number, previous = head(connection)
    events, notes = [], []
    for entry in entries:
        number += 1
        event: dict[str, Any] = {
            "id": number,
            "at": at,
            "actor": actor,
            "kind": str(entry.kind),
            "outcome": str(entry.outcome),
            "document_id": entry.document_id,
            "detail": json.loads(canonical(entry.detail)),
            "note_digest": None,
        }
        if entry.note is not None:
            # The salt goes with the note, so that an erased name cannot be guessed from its hash.
            salt, note = secrets.token_hex(16), printable(entry.note)
            event["note_digest"] = note_digest(salt, note)
            notes.append({"event_id": number, "salt": salt, "note": note})
        previous = event["hash"] = event_hash(previous, event)
        events.append(event)
    if events:
        connection.execute(_ADD_EVENT, events)
        note_head(connection, number, previous)
    if notes:
        connection.execute(_ADD_NOTE, notes)


def head(connection: Connection) -> tuple[int, str]:
    """The last event's number and hash, even if its row was removed, so that the gap shows."""
    noted, _, noted_hash = (get_property(connection, HEAD) or "0").partition(" ")
    row = connection.execute(_HEAD).first()
    if row and row.id > int(noted):
        return row.id, row.hash
    return int(noted), noted_hash or START


def note_head(connection: Connection, number: int, hash_: str) -> None:
    set_property(connection, HEAD, f"{number} {hash_}")


def stored_events(
    connection: Connection, after: int = 0, up_to: int | None = None
) -> Iterator[dict[str, Any]]:
    query = select(Event.__table__)
    if up_to is not None:
        query = query.where(Event.id <= up_to)
    return (dict(row._mapping) for row in _in_pages(connection, query, after))


def _in_pages(
    connection: Connection, query: Select[*tuple[Any, ...]], after: int
) -> Iterator[Row[Any]]:
    """On SQLite, one long read would keep a deletion from clearing the log."""
    page = query.order_by(Event.id).limit(_PAGE)
    while rows := connection.execute(page.where(Event.id > after)).all():
        yield from rows
        after = rows[-1].id


def gaps(connection: Connection) -> list[tuple[int, int]]:
    """The first and the last number of each run of missing events."""
    numbers = chain([0], connection.scalars(select(Event.id).order_by(Event.id)))
    return [(before + 1, after - 1) for before, after in pairwise(numbers) if after > before + 1]


def problems(connection: Connection, accepted: Container[tuple[int, int]]) -> Iterator[str]:
    """Where the chain is broken. `accepted` are the gaps whose loss a person has accepted."""
    end = int((get_property(connection, HEAD) or "0").split()[0])
    number, previous = 0, START
    for event in stored_events(connection):
        if event["id"] != number + 1:
            if (number + 1, event["id"] - 1) not in accepted:
                yield f"Events {number + 1} to {event['id'] - 1} have been removed."
        elif event_hash(previous, event) != event["hash"]:
            yield f"Event {event['id']} has been changed or moved."
        number, previous = event["id"], event["hash"]
    if number < end:
        yield f"The ledger is cut off: it ends at event {number}, but reached {end}."
    notes = select(Event.id, Event.note_digest, EventNote.salt, EventNote.note).join(
        EventNote, EventNote.event_id == Event.id
    )
    for row in _in_pages(connection, notes, 0):
        if note_digest(row.salt, row.note) != row.note_digest:
            yield f"The note of event {row.id} has been changed."


def event_hash(previous: str, event: Mapping[str, Any]) -> str:
    body = canonical({key: value for key, value in event.items() if key != "hash"})
    return hashlib.sha256(f"{previous}\n{body}".encode()).hexdigest()


def note_digest(salt: str, note: str) -> str:
    return hashlib.sha256(f"{salt}\n{note}".encode()).hexdigest()


def canonical(value: Mapping[str, Any]) -> str:
    """JSON with sorted keys, no spaces and ASCII only, and times to the microsecond."""

    def written(moment: datetime) -> str:
        return moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")

    return json.dumps(value, sort_keys=True, separators=(",", ":"), default=written)
