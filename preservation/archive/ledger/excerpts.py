"""What it takes to find one document's events in the sealed ledger, and to check their notes."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, select

from preservation.archive.database.tables import Event, EventNote, Seal
from preservation.archive.ledger.segments import accepted_losses, token_key
from preservation.archive.store import layout
from preservation.archive.store.base import Store


@dataclass(frozen=True)
class SaltedNote:
    event: int
    salt: str
    note: str


class SealIndex:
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


def salted_notes(connection: Connection, document_id: str) -> list[SaltedNote]:
    query = select(Event.id, EventNote.salt, EventNote.note).where(Event.document_id == document_id)
    rows = connection.execute(
        query.join(EventNote, EventNote.event_id == Event.id).order_by(Event.id)
    )
    return [SaltedNote(*row) for row in rows]
