"""What a check of the stores can find."""

from dataclasses import dataclass
from enum import StrEnum, auto

import structlog

from preservation.archive.ledger.hash_chain import EventKind, NewEvent

log = structlog.get_logger()


class FindingKind(StrEnum):
    DAMAGED = auto()
    MISSING = auto()
    STRAY = auto()
    LEDGER = auto()
    REPAIRED = auto()
    LEFTOVER = auto()  # of a crash; the next pass adopts it or clears it away

    @property
    def is_harmless(self) -> bool:
        return self in (FindingKind.REPAIRED, FindingKind.LEFTOVER)


@dataclass(frozen=True)
class Finding:
    kind: FindingKind
    path: str
    detail: str
    id: str | None = None

    def __str__(self) -> str:
        return f"{self.path}: {self.detail}"

    @property
    def event(self) -> NewEvent:
        return NewEvent(EventKind.FIXITY, self.kind, self.id, note=str(self))


def restored(path: str, source: object, document_id: str | None = None) -> Finding:
    detail = f"It was missing or damaged; it was repaired from {source}."
    return Finding(FindingKind.REPAIRED, path, detail, document_id)


def log_finding(finding: Finding) -> None:
    document = {"document": finding.id[:12]} if finding.id else {}
    log.warning(str(finding.kind), path=finding.path, cause=finding.detail, **document)
