"""The few words that everyone uses. This module imports nothing, so quick commands stay quick."""

from enum import StrEnum, auto


class Verdict(StrEnum):
    PASSED = auto()
    INDETERMINATE = auto()
    FAILED = auto()


class TrustPurpose(StrEnum):
    """What a trust anchor may vouch for."""

    SIGNERS = auto()
    TIMESTAMPS = auto()
    OCSP = auto()


class State(StrEnum):
    """A document is in the first that applies."""

    BLOCKED = auto()
    LAPSED = auto()
    UNPROVEN = auto()
    PENDING = auto()
    DUE = auto()
    PROTECTED = auto()


class Protection(StrEnum):
    """What a document's `protected_until` rests on."""

    DOCUMENT_TIMESTAMP = "document-timestamp"
    EVIDENCE_RECORD = "evidence-record"


class ProblemKind(StrEnum):
    """Why the last attempt at a document did not finish its work."""

    FAILED = auto()
    BLOCKED = auto()
    DAMAGE = auto()
    UNSTAMPABLE = auto()
    NO_TSA_EXTENDS = auto()
    RATE_LIMIT = auto()

    @property
    def is_failure(self) -> bool:
        """The others are waiting, which is normal."""
        return self not in (ProblemKind.NO_TSA_EXTENDS, ProblemKind.RATE_LIMIT)

    @property
    def blocks(self) -> bool:
        return self in (ProblemKind.BLOCKED, ProblemKind.DAMAGE, ProblemKind.UNSTAMPABLE)
