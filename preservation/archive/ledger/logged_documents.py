"""What the ledger knows of a document: which revisions and labels it has had, and its deletions.

Sealed events come back into a database that was lost, so this outlasts the database's own rows.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Row, bindparam, select

from preservation.archive.database.tables import Event, EventNote
from preservation.archive.documents.queries import id_starts_with
from preservation.archive.ledger.hash_chain import EventKind

_KINDS = (
    EventKind.INTAKE,
    EventKind.ADOPTION,
    EventKind.RENEWAL,
    EventKind.EVIDENCE_RECORD,
    EventKind.EDIT,
    EventKind.HOLD,
    EventKind.ACKNOWLEDGEMENT,
    EventKind.LOSS,
    EventKind.DELETION,
)
# The kind is tested on an expression, so that the database goes by the document's index.
_EVENTS = (
    select(Event.id, Event.at, Event.kind, Event.outcome, Event.document_id, Event.detail)
    .where(Event.kind.concat("").in_([each.value for each in _KINDS]))
    .order_by(Event.document_id, Event.id)
)
_EVENTS_OF_ONE = _EVENTS.where(Event.document_id == bindparam("id"))
_EVENTS_OF_SOME = _EVENTS.where(Event.document_id.in_(bindparam("ids", expanding=True)))


@dataclass(frozen=True)
class Deletion:
    at: datetime
    added_at: datetime | None  # of the document that was deleted; early events do not say


@dataclass
class LoggedDocument:
    """The same bytes may be deleted and added again. Only `deletions` covers earlier intakes."""

    added_at: datetime | None = None  # None if it was never taken in, or has been deleted
    size: int = 0  # of the file as received
    revisions: dict[int, str] = field(default_factory=dict)  # the SHA-256 of each, from 1 on
    given_up: set[str] = field(default_factory=set)  # revisions whose loss was accepted
    imported_records: set[str] = field(default_factory=set)  # by their names in its folder
    label_version: int = 0
    intake_event: int | None = None
    hold_event: int | None = None  # while it is on hold
    last_held_at: datetime | None = None  # when a hold was last placed, lifted since or not
    hold_version: int = 0  # of the label that last placed or lifted one
    deletions: list[Deletion] = field(default_factory=list)

    @property
    def parts(self) -> int:
        """How many the store must have."""
        return max(self.revisions, default=0) + 1 if self.added_at else 0


def logged_document(connection: Connection, document_id: str) -> LoggedDocument:
    known = LoggedDocument()
    for event in connection.execute(_EVENTS_OF_ONE, {"id": document_id}):
        known = _after(known, event)
    return known


def logged_documents(connection: Connection, prefix: str) -> dict[str, LoggedDocument]:
    """Of all documents whose id starts like this."""
    known: dict[str, LoggedDocument] = defaultdict(LoggedDocument)
    for event in connection.execute(_EVENTS.where(id_starts_with(Event.document_id, prefix))):
        known[event.document_id] = _after(known[event.document_id], event)
    return dict(known)


def logged_by_id(connection: Connection, ids: Sequence[str]) -> dict[str, LoggedDocument]:
    """Empty if an event is damaged, so that each document is asked for alone and only one fails."""
    known = {each: LoggedDocument() for each in ids}
    try:
        for event in connection.execute(_EVENTS_OF_SOME, {"ids": ids}).all():
            known[event.document_id] = _after(known[event.document_id], event)
    except (ValueError, LookupError, TypeError, AttributeError):
        return {}
    return known


def logged_stamp(connection: Connection, document_id: str, sha256: str) -> dict[str, Any]:
    """What the ledger says of a revision's token, as columns of that revision."""
    for event in connection.execute(_EVENTS_OF_ONE, {"id": document_id}):
        detail = event.detail
        if detail.get("sha256") == sha256 and detail.get("token_time"):
            time = datetime.fromisoformat(detail["token_time"])
            return {key: detail[key] for key in ("tsa", "token_serial")} | {"token_time": time}
    return {}


def note_of(connection: Connection, event: int | None) -> str | None:
    """None also if the database was lost since: notes are not sealed."""
    return connection.scalar(select(EventNote.note).where(EventNote.event_id == event))


def _after(known: LoggedDocument, event: Row[*tuple[Any, ...]]) -> LoggedDocument:
    detail = event.detail
    added_at = datetime.fromisoformat(detail["added_at"]) if "added_at" in detail else None
    if event.kind == EventKind.DELETION:
        if added_at and any(each.added_at == added_at for each in known.deletions):
            return known  # it was only repeated in a restored database
        return LoggedDocument(deletions=[*known.deletions, Deletion(event.at, added_at)])
    if event.kind == EventKind.INTAKE or detail.get("revision") == 0:
        known.added_at = known.added_at or added_at or event.at
        known.size = known.size or detail.get("size", 0)
        known.intake_event = event.id
    elif known.deletions and not known.added_at:
        return known
    elif event.kind in (EventKind.RENEWAL, EventKind.ADOPTION):
        known.added_at = known.added_at or event.at
        _add_revision(known, detail["revision"], detail["sha256"])
    elif event.kind == EventKind.EVIDENCE_RECORD:
        known.imported_records.add(detail["file"])
    elif event.kind == EventKind.LOSS:
        known.imported_records.difference_update(detail["files"])
        known.given_up.update(detail["revisions"])
        known.revisions = {n: r for n, r in known.revisions.items() if r not in known.given_up}
        known.label_version = detail["label"]
    else:  # each edit, hold and acknowledgement is one more label
        version = detail.get("label", known.label_version + 1)
        # Two writers at once may log their labels in the other order.
        known.label_version = max(version, known.label_version)
        if event.kind == EventKind.HOLD and version >= known.hold_version:
            known.hold_version = version
            known.hold_event = event.id if event.outcome == "placed" else None
            known.last_held_at = event.at if known.hold_event else known.last_held_at
    return known


def _add_revision(known: LoggedDocument, number: int, sha256: str) -> None:
    if known.revisions.get(number, sha256) != sha256:  # those after it built on another
        known.revisions = {n: each for n, each in known.revisions.items() if n < number}
    known.revisions[number] = sha256
    known.given_up.discard(sha256)
