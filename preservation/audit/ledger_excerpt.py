"""The sealed files of the ledger that hold the events of a package's documents."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from importlib.resources import files

from preservation.archive.database.connection import Connection
from preservation.archive.ledger import history, segments
from preservation.archive.ledger.history import EventInfo
from preservation.archive.repository import Repository
from preservation.archive.store.base import Store, read_bytes
from preservation.audit.premis import EVENT_TYPES
from preservation.basics.content import Content
from preservation.basics.errors import PreservationError
from preservation.basics.spreadsheet import csv_bytes
from preservation.formats.cms import read_stored_token
from preservation.text import counted
from preservation.worker.validation import Validator

File = tuple[str, Iterable[bytes]]


@dataclass(frozen=True)
class ExcerptReport:
    files: int
    sealed: int  # events of the package's documents
    unsealed: int
    other_events: int  # that the same files hold
    other_documents: int

    @property
    def reveals(self) -> str:
        return (
            f"The ledger's files also hold {counted(self.other_events, 'other event')}, about "
            f"{counted(self.other_documents, 'other document')} and the archive itself."
        )


class LedgerExcerpt:
    def __init__(self, repository: Repository, validator: Validator) -> None:
        self._repository, self._validator = repository, validator
        with repository.database.read() as connection:
            self._index = history.SealIndex(connection, repository.stores)
        self._rows: list[tuple[int, str, int | None]] = []
        self._notes: list[history.SaltedNote] = []
        self.anchors: set[str] = set()  # that the seals lead to, once they are written
        self.report: ExcerptReport | None = None

    def add(self, connection: Connection, document_id: str, events: Iterable[EventInfo]) -> None:
        self._rows += [(each.id, document_id, self._index.segment_of(each.id)) for each in events]
        self._notes += history.salted_notes(connection, document_id)

    def files(self) -> Iterator[File]:
        """By their paths under `metadata/`."""
        numbers = sorted({number for _, _, number in self._rows if number})
        own = {document_id for _, document_id, _ in self._rows}
        others: set[str] = set()
        other_events = 0
        for number in numbers:
            store, content, token = self._sealed_copy(number)
            yield segments.events_key(number), content.chunks()
            yield segments.token_key(number), [token]
            path = self._validator.check_token(read_stored_token(token)).stamp.check.path
            self.anchors |= {path.top.fingerprint} if path and path.anchored else set()
            segment = segments.decode(store, number)
            for event in segment[1] if segment else ():
                if event["document_id"] not in own:
                    other_events += 1
                    others.add(event["document_id"])
        sealed = sum(bool(number) for _, _, number in self._rows)
        self.report = report = ExcerptReport(
            len(numbers), sealed, len(self._rows) - sealed, other_events, len(others - {None})
        )
        rows = [
            (e, d, f"{number:06}.jsonl" if number else "") for e, d, number in sorted(self._rows)
        ]
        yield "ledger/events.csv", [csv_bytes(["event", "document", "sealed in"], rows)]
        yield "ledger/notes.jsonl", (json.dumps(asdict(n)).encode() + b"\n" for n in self._notes)
        steps = files(__package__).joinpath("checking-ledger.txt").read_text(encoding="utf-8")
        steps = steps.replace("{event types}", json.dumps(EVENT_TYPES))
        yield "ledger/CHECKING.txt", [steps.replace("{reveals}", report.reveals).encode()]

    def _sealed_copy(self, number: int) -> tuple[Store, Content, bytes]:
        for with_events, with_token in segments.sealed_copies(self._repository.stores, number):
            piece = with_events.get(segments.events_key(number))
            token = read_bytes(with_token, segments.token_key(number))
            if piece and token:
                return with_events, Content([piece]), token
        raise PreservationError(
            f"{segments.events_key(number)} or its seal is missing or damaged; "
            "run `preservation verify`, or export without the ledger."
        )
