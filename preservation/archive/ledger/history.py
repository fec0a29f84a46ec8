"""Questions to the ledger: what happened, and how did a document stand on a given day?"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Select, func, select

from preservation.archive.database.tables import Event, EventNote, Seal
from preservation.archive.documents import queries
from preservation.archive.ledger.hash_chain import EventKind
from preservation.archive.ledger.segments import accepted_losses, token_key
from preservation.archive.store import layout
from preservation.archive.store.base import Store
from preservation.basics.errors import UsageError
from preservation.evidence.terms import State, Verdict
from preservation.text import end_of, parse_time, printable

_TOLD = (
    "revision",
    "tree",
    "leaves",
    "reason",
    "tsa",
    "name",
    "token",
    "role",
    "version",
    "documents",
    "folder",
)
_COLUMNS = Event.id, Event.at, Event.actor, Event.kind, Event.outcome, Event.document_id
_EVENTS: Any = select(*_COLUMNS, EventNote.note, Event.detail, Event.hash).outerjoin(
    EventNote, EventNote.event_id == Event.id
)


@dataclass(frozen=True)
class SaltedNote:
    event: int
    salt: str
    note: str


class SealIndex:
    """Finds the sealed segment that holds an event."""

    def __init__(self, connection: Connection, stores: Sequence[Store]) -> None:
        query = select(Seal.number, Seal.last_event, Seal.sealed_at).order_by(Seal.number)
        self._seals = connection.execute(query).all()
        self._losses = accepted_losses(connection)
        # A rebuilt database has the time of no seal but the last.
        self._in_store = {
            f"{layout.LEDGER}/{name}" for store in stores for name in store.names(layout.LEDGER)
        }

    def segment_of(self, event: int) -> int | None:
        """None if it is not sealed yet, or if its segment was lost."""
        index = bisect_left(self._seals, event, key=lambda seal: seal.last_event)
        if index == len(self._seals):
            return None
        number: int = self._seals[index].number
        if self._seals[index].sealed_at is None and token_key(number) not in self._in_store:
            return None
        return None if self._losses.is_lost(number) else number


@dataclass(frozen=True)
class EventInfo:
    id: int
    at: datetime
    actor: str
    kind: str
    outcome: str
    document_id: str | None
    note: str | None
    detail: dict[str, Any]
    hash: str

    @property
    def summary(self) -> str:
        """In words; the note if it has one."""
        facts = ", ".join(
            f"{key} {self.detail[key]}" for key in _TOLD if self.detail.get(key) is not None
        )
        return "; ".join(filter(None, [facts.replace("reason ", ""), self.note]))


@dataclass(frozen=True)
class EventFilter:
    document_id: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    kind: str | None = None
    outcome: str | None = None
    actor: str | None = None  # any part of the name


@dataclass(frozen=True)
class SealInfo:
    number: int
    last_event: int
    sealed_at: datetime
    tsa: str | None
    protected_until: datetime | None


@dataclass(frozen=True)
class PastState:
    id: str
    at: datetime
    state: str  # or "absent" before its intake, "deleted" after its deletion
    verdict: str | None = None
    protected_until: datetime | None = None
    event: int | None = None  # the one that this follows from


def events(
    connection: Connection,
    document_id: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    kind: str | None = None,
    outcome: str | None = None,
    actor: str | None = None,
) -> Iterator[EventInfo]:
    """Oldest first."""
    wanted = EventFilter(document_id, since, until, kind, outcome, actor)
    return _read(connection, _fitting(wanted).order_by(Event.id))


def event_filter(
    connection: Connection,
    document: str | None,
    since: str | None,
    until: str | None,
    kind: str | None,
    actor: str | None,
) -> EventFilter:
    """From what a person has typed. Both days are included."""
    if kind and kind not in list(EventKind):
        raise UsageError(f"The kinds of event are {', '.join(EventKind)}.")
    start, end = parse_time(since) if since else None, end_of(until) if until else None
    if start and end and start > end:
        raise UsageError("The period ends before it begins; swap the two dates.")
    document_id = find_even_if_deleted(connection, document) if document else None
    return EventFilter(document_id, start, end, kind, actor=actor)


def latest_events(
    connection: Connection, wanted: EventFilter, limit: int, before_id: int = 0
) -> list[EventInfo]:
    """Newest first."""
    query = _fitting(wanted).where(Event.id < before_id) if before_id else _fitting(wanted)
    return list(_read(connection, query.order_by(Event.id.desc()).limit(limit)))


def _fitting(wanted: EventFilter) -> Select[Any]:
    conditions = [
        column == value
        for column, value in (
            (Event.document_id, wanted.document_id),
            (Event.kind, wanted.kind),
            (Event.outcome, wanted.outcome),
        )
        if value
    ]
    conditions += [Event.at >= wanted.since] if wanted.since else []
    conditions += [Event.at <= wanted.until] if wanted.until else []
    if wanted.actor:
        conditions.append(Event.actor.icontains(printable(wanted.actor), autoescape=True))
    query: Select[Any] = _EVENTS.where(*conditions)
    return query


def _read(connection: Connection, query: Select[Any]) -> Iterator[EventInfo]:
    rows = connection.execute(query.execution_options(yield_per=500))
    return (EventInfo(**row._mapping) for row in rows)


def find_even_if_deleted(connection: Connection, reference: str) -> str:
    try:
        return queries.find(connection, reference)
    except queries.NotFoundError:
        within = queries.id_starts_with(Event.document_id, reference)
        query = select(Event.document_id).where(within).distinct()
        found = connection.scalars(query.limit(2)).all()
        if len(found) != 1:
            raise
        return str(found[0])


def last_seal(connection: Connection) -> SealInfo | None:
    query = select(Seal.number, Seal.last_event, Seal.sealed_at, Seal.tsa, Seal.protected_until)
    query = query.where(Seal.sealed_at.is_not(None)).order_by(Seal.number.desc())
    row = connection.execute(query.limit(1)).first()
    return SealInfo(**row._mapping) if row else None


def repairs_since_rebuild(connection: Connection) -> list[str]:
    """What has been restored since the latest rebuild began, also by its workers."""
    begun = select(func.max(Event.id)).where(Event.kind == "rebuild", Event.outcome == "begun")
    query = _EVENTS.where(Event.id > begun.scalar_subquery(), Event.outcome == "repaired")
    return [
        each.note for each in _read(connection, query.order_by(Event.id)) if each.note is not None
    ]


def state_on(connection: Connection, document_id: str, moment: datetime) -> PastState:
    """What the archive held to be true then: its last judgement, and what time had made of it."""
    query = _EVENTS.where(Event.document_id == document_id, Event.at <= moment)
    query = query.where(Event.kind.in_(["judgement", "deletion"])).order_by(Event.id.desc())
    last = next(_read(connection, query.limit(1)), None)
    if last is None:
        return PastState(document_id, moment, "absent")
    if last.kind == "deletion":
        return PastState(document_id, moment, "deleted", event=last.id)
    dates = _as_extended(connection, last, moment)
    until, due_at = (
        datetime.fromisoformat(dates[key]) if dates.get(key) else None
        for key in ("protected_until", "due_at")
    )
    state, verdict = last.outcome, last.detail.get("verdict")
    if until and until <= moment:
        state = state if state == State.BLOCKED else State.LAPSED
        verdict = Verdict.INDETERMINATE if verdict == Verdict.PASSED else verdict
    elif state == State.PROTECTED and due_at and due_at <= moment:
        state = State.DUE
    return PastState(document_id, moment, state, verdict, until, last.id)


def _as_extended(connection: Connection, judgement: EventInfo, moment: datetime) -> dict[str, Any]:
    """One event stands for all the documents whose records a tree has renewed."""
    dates, trees = judgement.detail, set(judgement.detail.get("trees", ()))
    for event in events(connection, None, None, moment, "evidence_record", "extended"):
        if event.id > judgement.id and trees and trees <= set(event.detail["renewed"]):
            dates, trees = event.detail, {event.detail["tree"]}
    return dates


def salted_notes(connection: Connection, document_id: str) -> list[SaltedNote]:
    query = select(Event.id, EventNote.salt, EventNote.note).where(Event.document_id == document_id)
    rows = connection.execute(
        query.join(EventNote, EventNote.event_id == Event.id).order_by(Event.id)
    )
    return [SaltedNote(*row) for row in rows]
