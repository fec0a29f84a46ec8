"""The words of a judgement: sub-indications, faults and the dates that limit it."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum, auto

from preservation.evidence.terms import Verdict
from preservation.text import day


class Indication(StrEnum):
    """The sub-indications of EN 319 102-1, table 6, gravest first."""

    @staticmethod
    def _generate_next_value_(name: str, start: int, count: int, last_values: list[str]) -> str:
        return name

    HASH_FAILURE = auto()
    SIG_CRYPTO_FAILURE = auto()
    FORMAT_FAILURE = auto()
    REVOKED = auto()
    EXPIRED = auto()
    NOT_YET_VALID = auto()

    GENERIC = auto()
    SIGNED_DATA_NOT_FOUND = auto()
    NO_SIGNING_CERTIFICATE_FOUND = auto()
    NO_CERTIFICATE_CHAIN_FOUND = auto()
    CHAIN_CONSTRAINTS_FAILURE = auto()
    SIG_CONSTRAINTS_FAILURE = auto()
    TIMESTAMP_ORDER_FAILURE = auto()
    CRYPTO_CONSTRAINTS_FAILURE = auto()
    NO_CERTIFICATE_CHAIN_FOUND_NO_POE = auto()
    REVOKED_NO_POE = auto()
    REVOKED_CA_NO_POE = auto()
    OUT_OF_BOUNDS_NO_POE = auto()
    CRYPTO_CONSTRAINTS_FAILURE_NO_POE = auto()
    REVOCATION_OUT_OF_BOUNDS_NO_POE = auto()
    NO_POE = auto()
    TRY_LATER = auto()

    @property
    def rank(self) -> int:
        return list(Indication).index(self)

    @property
    def verdict(self) -> Verdict:
        return Verdict.FAILED if self.rank < Indication.GENERIC.rank else Verdict.INDETERMINATE

    @property
    def is_for_want_of_proof(self) -> bool:
        """An earlier proof of existence would lift it."""
        return self.endswith("NO_POE")


@dataclass(frozen=True)
class Fault:
    """Why a signature or time-stamp does not pass."""

    indication: Indication
    sentence: str
    curable: bool = False  # by validation data that may still be had
    since: datetime | None = None  # when the certificate or algorithm ran out
    event: str | None = None  # what happened then, if only an earlier proof of existence is lacking


def gravest(faults: Iterable[Fault]) -> Fault | None:
    return min(faults, key=lambda fault: fault.indication.rank, default=None)


@dataclass(frozen=True)
class Limit:
    """A date on which something stops being true, with its cause."""

    at: datetime
    cause: str
    algorithm: str | None = None  # the hash, curve or scheme that ends, if that is the cause


def announced(limit: Limit) -> str:
    return f"On {day(limit.at)}, {limit.cause}."


def earliest(limits: Iterable[Limit | None]) -> Limit | None:
    return min(filter(None, limits), key=lambda limit: limit.at, default=None)
