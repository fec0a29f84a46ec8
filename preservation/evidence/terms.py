"""The few words that everyone uses. This module is light, so quick commands stay quick."""

from datetime import timedelta
from enum import StrEnum, auto

DAILY = timedelta(hours=23)  # so that a timer that fires each day always finds it due
# A deadline within this is near: a token is then kept even if its status cannot be had yet.
MARGIN = timedelta(days=30)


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

    @property
    def is_sound(self) -> bool:
        return self in (State.DUE, State.PROTECTED)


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


class Cause(StrEnum):
    """Why a document's judgement needs a person."""

    UNTRUSTED = auto()
    MISSING_DATA = auto()
    LOST_TREE = auto()  # a hash tree that may hold its proof is missing or damaged
    UNSORTED = auto()  # last judged by a version that noted no cause
    ALTERED = auto()
    INVALID = auto()
    UNVERIFIABLE = auto()
    NO_PROOF = auto()
    DATA_GONE = auto()
    UNOPENABLE = auto()  # it is blocked, and no password would help

    @property
    def is_final(self) -> bool:
        """No anchor, no backup, and no data that a CA must still publish would make it pass."""
        return self not in (Cause.UNTRUSTED, Cause.MISSING_DATA, Cause.LOST_TREE, Cause.UNSORTED)

    @property
    def is_for_want_of_proof(self) -> bool:
        """An earlier time-stamp, with the data under it, could make it pass."""
        return self in (Cause.NO_PROOF, Cause.DATA_GONE, Cause.MISSING_DATA)

    @classmethod
    def of(cls, key: str) -> "Cause":
        """A key is a cause, and for a final one a digest of its faults: `altered:1f0c22d9`."""
        return cls(key.partition(":")[0])


# It was never judged, so it has no faults to digest.
UNOPENABLE_KEY = f"{Cause.UNOPENABLE}:00000000"
