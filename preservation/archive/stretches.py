"""The ledger in the store: numbered stretches of events, each with a time-stamp beside it.

`ledger/000001.jsonl` is a header line and then one event a line. `000001.tst` is the RFC 3161
token over that file.
"""

import json
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import islice
from typing import Any

from sqlalchemy import Connection, func, insert, select

from preservation.archive import ledger
from preservation.archive.models import Event, Seal
from preservation.archive.store import Store
from preservation.errors import UnreadableError
from preservation.pdf.content import Content

FOLDER = "ledger"


def events_key(number: int) -> str:
    return f"{FOLDER}/{number:06}.jsonl"


def token_key(number: int) -> str:
    return f"{FOLDER}/{number:06}.tst"


def stored_events(
    connection: Connection, after: int = 0, up_to: int | None = None
) -> Iterator[dict[str, Any]]:
    query = select(Event.__table__).where(Event.id > after).order_by(Event.id)
    if up_to is not None:
        query = query.where(Event.id <= up_to)
    rows = connection.execute(query.execution_options(yield_per=2000))
    return (dict(row._mapping) for row in rows)


def encode(header: dict[str, Any], events: Iterable[dict[str, Any]]) -> Iterator[bytes]:
    yield ledger.canonical(header).encode() + b"\n"
    for event in events:
        yield ledger.canonical(event).encode() + b"\n"


def decode(store: Store, number: int) -> tuple[dict[str, Any], Iterator[dict[str, Any]]] | None:
    """A stretch's header and events. Reading either may raise UnreadableError."""
    piece = store.get(events_key(number))
    if piece is None:
        return None
    lines = Content([piece]).stream()

    def parsed(line: bytes, is_event: bool) -> dict[str, Any]:
        try:
            record: dict[str, Any] = json.loads(line)
            int(record["id" if is_event else "last_event"])
            return record | {"at": datetime.fromisoformat(record["at"])}
        except (ValueError, KeyError, TypeError):
            raise UnreadableError(
                f"{events_key(number)} is damaged; restore it from a backup."
            ) from None

    return parsed(lines.readline(), False), (parsed(line, True) for line in lines)


def adopt_stretches(connection: Connection, store: Store) -> None:
    """Take over the stretches that the database lacks, before anything is added after them."""
    number = (connection.scalar(select(func.max(Seal.number))) or 0) + 1
    while stretch := decode(store, number):
        header, events = stretch
        last, _ = ledger.head(connection)
        missing = (event for event in events if event["id"] > last)
        while some := list(islice(missing, 2000)):
            connection.execute(insert(Event), some)
            ledger.note_head(connection, some[-1]["id"], some[-1]["hash"])
        row = {"number": number, "last_event": header["last_event"], "written_at": header["at"]}
        connection.execute(insert(Seal), row)
        number += 1
