"""What goes into checking one signature or time-stamp, and what comes out."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum, auto
from typing import Literal, NamedTuple

from preservation.evidence.certificates.paths import CertificateIndex, Path, Trust
from preservation.evidence.findings import Fault, Indication, Limit, gravest
from preservation.evidence.model import ValidationItem
from preservation.evidence.policy import NEVER, Policy
from preservation.evidence.terms import TrustPurpose
from preservation.text import day
from preservation.x509.algorithms import Algorithm
from preservation.x509.certificate import Certificate
from preservation.x509.names import is_http
from preservation.x509.revocation import Crl, OcspResponse, RevocationData, Statement

SKEW = timedelta(minutes=5)  # how far two sound clocks may differ

Role = Literal["signer", "attribute", "TSA", "CA", "responder"]  # as reports call a certificate


@dataclass(frozen=True)
class Rules:
    trust: Trust
    policy: Policy
    # A signer's revocation data must be issued after its proof of existence, and a TSA that
    # retires counts as revoked.
    strict: bool = False


@dataclass(frozen=True)
class Answer:
    """A statement on a certificate's status, soundly signed by one who may speak for its issuer."""

    source: RevocationData
    statement: Statement
    signer: Certificate
    algorithm: Algorithm
    base: "Answer | None" = None  # the complete CRL, if this is from a delta that updates it

    def lacks_delta(self, about: Certificate) -> bool:
        """It is a base CRL on its own, and what was revoked since stands where we can fetch it."""
        crl = self.source
        if not isinstance(crl, Crl) or crl.base_number is not None:
            return False
        return any(map(is_http, (*crl.delta_urls, *about.delta_urls)))


class ValidationPool:
    """All the validation data there is: the file's own, and what was found outside it."""

    def __init__(
        self, positions: Mapping[ValidationItem, int], outside: Iterable[ValidationItem] = ()
    ) -> None:
        self.positions = dict(positions)
        self._crls: list[Crl] = []
        self._responses: dict[int, list[OcspResponse]] = {}
        certificates = []
        for item in dict.fromkeys([*positions, *outside]):
            if isinstance(item, Certificate):
                certificates.append(item)
            elif isinstance(item, Crl):
                self._crls.append(item)
            else:
                certificates += item.certificates
                self._add_response(item, positions.get(item))
        self.certificates = CertificateIndex(certificates)
        # A file's chains share their CAs and responders. One pool is used with one trust.
        self.answers: dict[tuple[Certificate, Certificate, TrustPurpose | None], list[Answer]] = {}

    def sources(self, certificate: Certificate) -> list[RevocationData]:
        """The revocation data that may speak of this certificate."""
        return [*self._responses.get(certificate.serial, ()), *self._crls]

    def _add_response(self, response: OcspResponse, position: int | None) -> None:
        for serial in {single.serial for single in response.singles}:
            self._responses.setdefault(serial, []).append(response)
        if position is not None:
            for certificate in response.certificates:
                self.positions[certificate] = min(
                    position, self.positions.get(certificate, position)
                )


@dataclass(frozen=True)
class ValidationContext:
    pool: ValidationPool
    rules: Rules
    now: datetime
    proved_at: Callable[[ValidationItem], datetime | None]  # when an item is proved to have existed

    def known_as(self, subject: str) -> list[Certificate]:
        return [*self.rules.trust.known_as(subject), *self.pool.certificates.named(subject)]

    def serving(self, purpose: TrustPurpose) -> "ValidationContext":
        """All that is checked under it, down to the signers of CRLs, sees only those anchors."""
        if (trust := self.rules.trust.serving(purpose)) is self.rules.trust:
            return self
        rules = Rules(trust, self.rules.policy, self.rules.strict)
        return ValidationContext(self.pool, rules, self.now, self.proved_at)


class Use(NamedTuple):
    """The occasion on which a key was used."""

    role: Role
    poe: datetime | None  # the use is proved to lie before this; None if only `now` is known
    claimed: datetime | None = None  # the time that the token or the revocation data states
    not_before: datetime | None = None  # the use is proved to lie after this
    unchecked: bool = False  # revocation data may be absent: the newest stamp, judged offline
    asking_for: frozenset[Certificate] = frozenset()  # whose status depends on this; stops cycles
    anchor: Certificate | None = None  # of the path that is being checked
    is_closed: bool = False  # a token under a record, where no newer data can be put beside it
    held_is_fresh: bool = False  # no revocation data newer than the file's own is sought


class DataKind(StrEnum):
    ISSUER = auto()
    STATUS = auto()
    NEWER_STATUS = auto()  # there is some, but it falls short of the proof of existence


@dataclass(frozen=True)
class DataNeed:
    """Validation data that is missing."""

    kind: DataKind
    certificate: Certificate
    issuer: Certificate | None = None
    after: datetime | None = None  # data issued after this would serve best
    essential: bool = True  # the evidence is not complete without it
    stale_at: datetime | None = None  # of the data that there is
    is_expected: bool = False  # worth asking for until it comes, even if it is not essential

    @property
    def key(self) -> tuple[bool, Certificate]:
        """Needs with one key are met by the same look-up."""
        return self.kind is DataKind.ISSUER, self.certificate

    def last_chance(self, now: datetime) -> datetime:
        """A CA's word stops counting when its own certificate ends, which may be the sooner."""
        ends = self.certificate.not_after
        if self.issuer and self.issuer.not_after > now:
            return min(ends, self.issuer.not_after)
        return ends

    def __str__(self) -> str:
        if self.kind is DataKind.ISSUER:
            return f'the certificate of "{self.certificate.issuer_name}"'
        newer = "newer " if self.kind is DataKind.NEWER_STATUS else ""
        return f"{newer}revocation data for {self.certificate}"


@dataclass(slots=True)
class Check:
    faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    needs: list[DataNeed] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)  # of whatever holds only because it is now
    data_limits: list[Limit] = field(default_factory=list)  # the same for its revocation data
    revocations: list[Limit] = field(default_factory=list)  # announced for a date to come
    voided: list[Limit] = field(default_factory=list)  # revocations after its proof of existence
    used: list[ValidationItem] = field(default_factory=list)
    next_updates: list[datetime] = field(default_factory=list)  # of the answers that cleared it
    algorithms: set[Algorithm] = field(default_factory=set)
    data_algorithms: set[Algorithm] = field(default_factory=set)
    path: Path | None = None
    anchors: list[Certificate] = field(default_factory=list)  # that it rests on, beside the path's
    exempt: list[Certificate] = field(default_factory=list)  # these need no revocation data
    compromised: list[Certificate] = field(default_factory=list)  # CAs whose keys are suspect
    retired: Limit | None = None  # the TSA has, so its token counts but must be covered at once
    # What the trusted lists say, if there are any.
    qualified: bool | None = None
    listed_provider: str | None = None
    listable: list[Certificate] = field(default_factory=list)  # a list's word on these decides it
    listed_until: Limit | None = None  # a withdrawal that is announced

    @property
    def fault(self) -> Fault | None:
        return gravest(self.faults)

    @property
    def hopeless(self) -> bool:
        """No validation data can make it pass."""
        return any(not fault.curable for fault in self.faults)

    def fail(self, indication: Indication, sentence: str) -> None:
        self.faults.append(Fault(indication, sentence))

    def fail_without_proof(self, indication: Indication, event: str, since: datetime) -> None:
        """For an expiry or a revocation that an earlier proof of existence would make harmless."""
        sentence = (
            f"{event} and no sound time-stamp covers it from before then; "
            "look for a copy stamped in time."
        )
        self.faults.append(Fault(indication, sentence, since=since, event=event))

    def absorb(self, other: "Check") -> None:
        self.faults += other.faults
        self.warnings += other.warnings
        self.needs += other.needs
        self.limits += other.limits
        self.data_limits += other.data_limits
        self.revocations += other.revocations
        self.voided += other.voided
        self.used += other.used
        self.next_updates += other.next_updates
        self.anchors += other.anchors
        self.exempt += other.exempt
        self.compromised += other.compromised
        self.retired = self.retired or other.retired
        self.listable += other.listable
        self.algorithms |= other.algorithms
        self.data_algorithms |= other.data_algorithms

    def require_algorithm(
        self, algorithm: Algorithm, user: str, poe: datetime | None, context: ValidationContext
    ) -> None:
        """The algorithm must not have ended when its use is proved, or else now."""
        self.algorithms.add(algorithm)
        limit = context.rules.policy.limit(algorithm)
        if limit is None:
            return
        if limit.at == NEVER:
            self.fail(
                Indication.CRYPTO_CONSTRAINTS_FAILURE,
                f"The algorithm policy never accepts {algorithm}, which {user} uses; "
                "keep other evidence of this document's origin.",
            )
        elif (poe or context.now) >= limit.at:
            self.fail_without_proof(
                Indication.CRYPTO_CONSTRAINTS_FAILURE_NO_POE,
                f"{limit.algorithm}, which {user} uses, ended on {day(limit.at)}",
                since=limit.at,
            )
        elif poe is None:
            self.limits.append(limit)

    def require_validity(
        self, certificate: Certificate, role: Role, poe: datetime | None, context: ValidationContext
    ) -> None:
        """The certificate must be valid when its use is proved, or else now."""
        moment = poe or context.now
        if moment > certificate.not_after:
            self.fail_without_proof(
                Indication.OUT_OF_BOUNDS_NO_POE,
                f"The {role} certificate {certificate} expired on {day(certificate.not_after)}",
                since=certificate.not_after,
            )
        elif moment + SKEW < certificate.not_before:
            self.fail(
                Indication.NOT_YET_VALID
                if role == "signer"
                else Indication.CHAIN_CONSTRAINTS_FAILURE,
                f"The {role} certificate {certificate} was not valid before "
                f"{day(certificate.not_before)}, but was used by {day(moment)}; ask its issuer.",
            )
        elif poe is None:
            self.limits.append(expiry(certificate, role))


def expiry(certificate: Certificate, role: Role) -> Limit:
    return Limit(certificate.not_after, f"{role} certificate {certificate} expires")
