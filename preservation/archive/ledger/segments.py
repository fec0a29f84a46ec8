"""The ledger in the store: numbered segments of events, each with a time-stamp beside it.

`ledger/000001.jsonl` is a header line and then one event a line. `000001.tst` is the RFC 3161
token over that file.
"""

import json
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import chain, islice, product, zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple

from sqlalchemy import Connection, func, insert, select, update

from preservation.archive.database.connection import select_as
from preservation.archive.database.tables import Event, Seal
from preservation.archive.ledger import hash_chain
from preservation.archive.store import layout
from preservation.archive.store.base import Store, read_bytes
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.basics.lazy import LazyModule

if TYPE_CHECKING:
    from preservation.formats import cms
else:
    cms = LazyModule("preservation.formats.cms")

_NAME = re.compile(r"(\d{6})\.(jsonl|tst)")

Segment = tuple[dict[str, Any], Iterator[dict[str, Any]]]  # its header and its events


class SealRow(NamedTuple):
    """A segment that the database has recorded, and its seal once it has one."""

    number: int
    last_event: int
    written_at: datetime
    sealed_at: datetime | None
    protected_until: datetime | None
    due_at: datetime | None


def events_key(number: int) -> str:
    return f"{layout.LEDGER}/{number:06}.jsonl"


def token_key(number: int) -> str:
    return f"{layout.LEDGER}/{number:06}.tst"


def encode(header: dict[str, Any], events: Iterable[dict[str, Any]]) -> Iterator[bytes]:
    yield hash_chain.canonical(header).encode() + b"\n"
    for event in events:
        yield hash_chain.canonical(event).encode() + b"\n"


def decode(store: Store, number: int) -> Segment | None:
    """Reading its header or its events may raise UnreadableError."""
    return decode_file(store, events_key(number))


def decode_file(store: Store, key: str) -> Segment | None:
    piece = store.get(key)
    if piece is None:
        return None
    lines = Content([piece]).lines()

    def parsed(line: bytes, is_event: bool) -> dict[str, Any]:
        try:
            record: dict[str, Any] = json.loads(line)
            int(record["id" if is_event else "last_event"])
            if is_event and record.keys() != set(Event.__table__.c.keys()):
                raise KeyError
            return record | {"at": datetime.fromisoformat(record["at"])}
        except (ValueError, KeyError, TypeError):
            raise damaged(key) from None

    return parsed(next(lines, b""), False), (parsed(line, True) for line in lines)


def damaged(what: str) -> UnreadableError:
    return UnreadableError(f"{what} is damaged; restore it from a backup, or move it away.")


def paired_events(
    connection: Connection,
    header: dict[str, Any],
    events: Iterator[dict[str, Any]],
    after: int | None,
) -> Iterator[tuple[dict[str, Any] | None, dict[str, Any] | None]]:
    """The database's events beside a segment's. `after` ends the segment before, if that is known."""
    if after is None:
        first = list(islice(events, 1))
        after = first[0]["id"] - 1 if first else header["last_event"]
        events = chain(first, events)
    return zip_longest(hash_chain.stored_events(connection, after, header["last_event"]), events)


def is_as_written(connection: Connection, store: Store, number: int) -> bool:
    """For a segment with no seal to tell that: its events are the database's."""
    if not (segment := decode(store, number)):
        return False
    return all(ours == theirs for ours, theirs in paired_events(connection, *segment, None))


def named_data(header: dict[str, Any]) -> list[str]:
    """The SHA-256 of each file of validation data that a segment's header names."""
    entries = header.get("validation_data", ())
    return [entry["sha256"] for entry in entries if layout.is_id(str(entry.get("sha256")))]


def numbers_in(stores: Sequence[Store]) -> list[int]:
    """The segments whose events or token any of these stores has."""
    names = (_NAME.fullmatch(name) for store in stores for name in store.names(layout.LEDGER))
    return sorted({int(found[1]) for found in names if found})


def sealed_copies(stores: Sequence[Store], number: int) -> list[tuple[Store, Store]]:
    """Each pair of a store with the events and a store with a token that verifies over them."""

    def fit(events: Store, token: Store) -> bool:
        piece, data = events.get(events_key(number)), read_bytes(token, token_key(number))
        if piece is None or data is None:
            return False
        return not cms.read_token(data, Content([piece]).imprint).signed.fault

    return [pair for pair in product(stores, stores) if fit(*pair)]


def last_number(connection: Connection) -> int:
    return connection.scalar(select(func.max(Seal.number))) or 0


def segment_row(connection: Connection, number: int) -> SealRow | None:
    row = connection.execute(select_as(SealRow, Seal).where(Seal.number == number)).first()
    return SealRow._make(row) if row else None


def record_seal(connection: Connection, number: int, columns: dict[str, Any]) -> None:
    connection.execute(update(Seal).where(Seal.number == number).values(**columns))


def adopt_segments(connection: Connection, stores: Sequence[Store]) -> None:
    """Take over the segments that the database lacks, before anything is added after them.

    Those after a lost one are taken too: they still tell what the archive has held.
    """
    recorded = last_number(connection)
    later = [each for each in numbers_in(stores) if each > recorded]
    # A store that has turned to another history has no more of this one.
    stores = [store for store in stores if not (later and _has_parted(connection, store))]
    for number in later:
        stores = [store for store in stores if not _is_foreign(connection, store, number)]
        sealed = [events for events, _ in sealed_copies(stores, number)] if stores[1:] else []
        copies = filter(None, (decode(store, number) for store in [*sealed, *stores]))
        if not (segment := next(copies, None)):
            continue
        header, events = segment
        last, _ = hash_chain.head(connection)
        _insert(connection, number, header, (event for event in events if event["id"] > last))
        hash_chain.note_head(connection, *hash_chain.head(connection))


def returned_segments(connection: Connection, stores: Sequence[Store]) -> dict[int, Store]:
    """Those that were away when later ones were adopted, each with a store that has it sealed."""
    recorded = set(connection.scalars(select(Seal.number)))
    skipped = set(range(1, max(recorded, default=0))) - recorded
    found = {}
    for number in sorted(skipped):
        for store, _ in sealed_copies(stores, number):
            if (segment := decode(store, number)) and _fills_gap(connection, segment[1]):
                found[number] = store
    return found


def adopt_returned(connection: Connection, stores: Sequence[Store]) -> None:
    for number, store in returned_segments(connection, stores).items():
        if segment := decode(store, number):
            _insert(connection, number, *segment)


def _fills_gap(connection: Connection, events: Iterator[dict[str, Any]]) -> bool:
    """The database has none of them, and the events that it has on either side link to them."""
    if (first := next(events, None)) is None:
        return True
    [last] = deque(chain([first], events), maxlen=1)
    for own in hash_chain.stored_events(connection, first["id"] - 2, last["id"] + 1):
        if first["id"] <= own["id"] <= last["id"]:
            return False
        earlier, later = (own, first) if own["id"] < first["id"] else (last, own)
        if hash_chain.event_hash(earlier["hash"], later) != later["hash"]:
            return False
    return True


def _insert(
    connection: Connection, number: int, header: dict[str, Any], events: Iterator[dict[str, Any]]
) -> None:
    while some := list(islice(events, 2000)):
        connection.execute(insert(Event), some)
    row = {"number": number, "last_event": header["last_event"], "written_at": header["at"]}
    connection.execute(insert(Seal), row)


def foreign_numbers(connection: Connection, store: Store) -> list[int]:
    """This store's segments that belong to another history of the archive than the database's."""
    recorded, found = last_number(connection), list[int]()
    for number in numbers_in([store]):
        if (found and number > recorded) or _is_foreign(connection, store, number):
            found.append(number)
    return found


def _has_parted(connection: Connection, store: Store) -> bool:
    """The newest recorded segment that this store has sealed belongs to another history."""
    for number in reversed(numbers_in([store])):
        if segment_row(connection, number) and sealed_copies([store], number):
            return _is_foreign(connection, store, number)
    return False


def _is_foreign(connection: Connection, store: Store, number: int) -> bool:
    """It does not fit the database's ledger, and damage is not the cause."""
    with suppress(UnreadableError):
        if (segment := decode(store, number)) and not _fits(connection, number, *segment):
            is_unsealed = store.get(token_key(number)) is None
            return is_unsealed or bool(sealed_copies([store], number))
    return False


def _fits(
    connection: Connection, number: int, header: dict[str, Any], events: Iterator[dict[str, Any]]
) -> bool:
    """It is the segment that the database has recorded, or one that the database could adopt."""
    if row := segment_row(connection, number):
        return bool(row.written_at == header["at"])
    first = list(islice(events, 1))
    follows = first[0]["id"] - 1 if first else header["last_event"]
    if (previous := segment_row(connection, number - 1)) and previous.last_event != follows:
        return False
    last, last_hash = hash_chain.head(connection)
    last_shared = min(last, header["last_event"])
    for event in chain(first, events):
        if event["id"] == last_shared:
            own = connection.scalar(select(Event.hash).where(Event.id == last_shared))
            return own in (None, event["hash"])
        if event["id"] > last + 1:  # after a lost segment, nothing can be told
            break
        if event["id"] == last + 1:
            return bool(hash_chain.event_hash(last_hash, event) == event["hash"])
    return True


def first_hash(store: Store) -> str | None:
    """The first event's hash, which identifies an archive. None if it is not sound."""
    with suppress(UnreadableError):
        segment = decode(store, 1)
        event = next(segment[1], None) if segment else None
        if event and event.get("hash") == hash_chain.event_hash(hash_chain.START, event):
            return str(event["hash"])
    return None


@dataclass(frozen=True)
class AcceptedLosses:
    """The ledger's files and events that a person has accepted as lost."""

    files: set[str]
    events: set[tuple[int, int]]  # the first and the last of each gap
    last_event: int  # the newest that accepts a loss, of a document too

    def is_lost(self, number: int) -> bool:
        return not self.files.isdisjoint((events_key(number), token_key(number)))


def accepted_losses(connection: Connection) -> AcceptedLosses:
    query = select(Event.id, Event.document_id, Event.detail)
    rows = connection.execute(query.where(Event.kind == hash_chain.EventKind.LOSS)).all()
    details = [row.detail for row in rows if row.document_id is None]
    return AcceptedLosses(
        {key for each in details for key in each["files"]},
        {(first, last) for each in details for first, last in each["events"]},
        max((row.id for row in rows), default=0),
    )
