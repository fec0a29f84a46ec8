"""One time-stamp, one signature or one evidence record, as the chain walk has judged it."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import starmap

from preservation.evidence.check import Check, expiry
from preservation.evidence.findings import Limit, earliest
from preservation.evidence.model import Change, EvidenceRecord, Kind, Signature, Token
from preservation.evidence.policy import Policy
from preservation.x509.certificate import issued_by


@dataclass(frozen=True, eq=False)
class Stamp:
    """A token with its check."""

    token: Token
    check: Check
    covered_at: datetime | None  # its proof of existence: the time of a later stamp over it
    judged_offline: bool = False  # so it may count without revocation data
    is_assumed: bool = False  # to count in spite of its faults; only in a `Judgement.best_case`

    @property
    def time(self) -> datetime | None:
        """The time that it proves, if it counts."""
        return None if self.check.faults and not self.is_assumed else self.token.time

    @property
    def is_open(self) -> bool:
        """Its chain is trusted, and it lacks only revocation data to count."""
        check = self.check
        return bool(check.faults and not check.hopeless and check.path and check.path.anchored)

    def must_be_renewed_by(self, now: datetime, policy: Policy) -> datetime:
        """A stamp whose TSA has retired still counts, but is renewed as if it had ended then."""
        return (self.check.retired or self.horizon(now, policy)).at

    def horizon(self, now: datetime, policy: Policy) -> Limit:
        """By when a stamp that counts must be renewed, if nothing else covers it.

        An anchor's expiry changes no verdict, but its CA then stops publishing revocation data.
        """
        path, signed = self.check.path, self.token.signed
        assert path is not None
        assert signed.algorithm is not None
        tsa, *issuers = path.certificates
        limits: list[Limit | None] = [expiry(tsa, "TSA"), self.check.listed_until]
        limits += self.check.revocations
        limits += [expiry(ca, "CA") for ca in issuers if ca != path.top or ca.not_after > now]
        algorithms = [signed.algorithm, *signed.digests, *starmap(issued_by, path.links)]
        limits += [policy.limit(algorithm) for algorithm in algorithms if algorithm]
        return earliest(limits) or expiry(tsa, "TSA")


@dataclass(frozen=True, eq=False)
class Assessment:
    """One signature or document time-stamp of a file, judged."""

    signature: Signature
    check: Check
    changes: tuple[Change, ...]  # made after it
    poe: datetime | None  # its earliest proof of existence: the best signature time
    inner_stamps: tuple[Stamp, ...] = ()
    attribute_checks: tuple[Check, ...] = ()
    stamp: Stamp | None = None  # if it is a document time-stamp

    @property
    def signature_stamps(self) -> tuple[Stamp, ...]:
        return self.inner_stamps[: len(self.signature.signature_stamps)]

    @property
    def archive_stamps(self) -> tuple[Stamp, ...]:
        return self.inner_stamps[len(self.inner_stamps) - len(self.signature.archive_stamps) :]

    @property
    def proving_stamps(self) -> tuple[Stamp, ...]:
        """Those inside it that were made after it, oldest first."""
        return *self.signature_stamps, *self.archive_stamps

    @property
    def checks(self) -> list[Check]:
        inner = [stamp.check for stamp in self.inner_stamps]
        return [self.check, *inner, *self.attribute_checks]

    @property
    def warnings(self) -> list[str]:
        found = [warning for check in self.checks for warning in check.warnings]
        for stamp in self.inner_stamps:
            if fault := stamp.check.fault:
                found.append(f"A time-stamp in the signature does not count: {fault.sentence}")
        for check in self.attribute_checks:
            if fault := check.fault:
                found.append(f"An attribute certificate does not pass: {fault.sentence}")
        return list(dict.fromkeys(found))


@dataclass(frozen=True, eq=False)
class RecordAssessment:
    record: EvidenceRecord
    stamps: tuple[Stamp, ...]  # oldest first
    changes: tuple[Change, ...]  # made after its revision

    @property
    def time(self) -> datetime | None:
        """The earliest that it proves."""
        return min(filter(None, (each.time for each in self.stamps)), default=None)

    @cached_property
    def first_proof(self) -> Assessment:
        """Its first token as a document time-stamp, for a file that has no signature."""
        stamp = self.stamps[0]
        token, end = stamp.token, self.record.size
        signature = Signature(Kind.DOCUMENT_TIMESTAMP, "", "", end, token.signed, token)
        return Assessment(signature, stamp.check, self.changes, stamp.covered_at, stamp=stamp)
