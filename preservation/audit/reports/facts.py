"""A validation report as plain data. The page, the ETSI report and `--json` all show this."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum, auto

from preservation.evidence.signatures.coverage import Coverage
from preservation.evidence.signatures.report import RecordReport, SignatureReport
from preservation.evidence.terms import Protection, Verdict
from preservation.text import day


@dataclass(frozen=True)
class CertificateFacts:
    name: str
    subject: str
    issuer: str
    serial: str  # hexadecimal
    not_before: datetime
    not_after: datetime
    sha256: str


@dataclass(frozen=True)
class AnchorFacts:
    name: str
    sha256: str
    why: str


@dataclass(frozen=True)
class RevocationFacts:
    """What one OCSP response or CRL says of one certificate."""

    kind: str  # "ocsp" or "crl"
    sha256: str
    about: str  # the certificate's name
    about_sha256: str
    status: str  # "good", "revoked" or "on hold"
    revoked_at: datetime | None
    reason: str | None
    this_update: datetime
    next_update: datetime | None
    signer: CertificateFacts
    is_held: bool  # by the file or its evidence record, and not only by the archive
    proved_by: str | None  # the label of the earliest counting time-stamp over it
    proved_at: datetime | None


@dataclass(frozen=True)
class AlgorithmFacts:
    name: str
    ends: datetime | None
    accepted: bool  # at some time; False if the policy never accepts it

    @property
    def standing(self) -> str:
        if not self.accepted:
            return "never accepted"
        return f"ends {day(self.ends)}" if self.ends else "no end set"


@dataclass(frozen=True)
class Grounds:
    """What the verdict on one signature or time-stamp rests on."""

    path: list[CertificateFacts]  # from the signer or TSA upwards
    anchor: AnchorFacts | None  # None if the path reaches none
    other_anchors: list[AnchorFacts]  # responders and the like that are trusted by themselves
    revocation: list[RevocationFacts]
    exempt: list[str]  # certificates that need no revocation data
    without_data: list[str]  # the others that have none
    algorithms: list[AlgorithmFacts]
    proved_by: str | None  # the label of the earliest counting time-stamp over it
    proved_at: datetime | None


@dataclass(frozen=True)
class SignatureFacts:
    label: str  # S1, S2, ...
    result: SignatureReport
    grounds: Grounds


@dataclass(frozen=True)
class StampFacts:
    label: str  # T1, T2, ... in the order of their times
    kind: str  # "document", "signature", "content", "archive" or "record"
    inside: str | None  # the label of the signature that holds it
    attachment: str | None
    tsa: str | None
    time: datetime | None
    serial: str
    policy: str
    verdict: Verdict
    sub_indication: str | None
    reason: str | None  # why it does not pass
    changes: list[str]  # after it, if it stands in for a signature
    grounds: Grounds


class Tense(StrEnum):
    """Of the time that was asked about."""

    PAST = auto()
    PRESENT = auto()
    FUTURE = auto()


class Outcome(StrEnum):
    PROVED = auto()  # it passes, stamps prove that without a gap, and there is nothing to add
    RESERVED = auto()  # it passes, but read on
    FORECAST = auto()  # it would pass on a day to come
    NOT_PROVED = auto()


@dataclass(frozen=True)
class Answer:
    outcome: Outcome
    headline: str
    sentences: list[str]  # was it valid, has it been provable since, and for how long


@dataclass(frozen=True)
class RevisionFacts:
    number: int
    created_at: datetime
    reason: str
    size: int
    sha256: str


@dataclass(frozen=True)
class FileFacts:
    name: str
    sha256: str
    size: int
    # Only of a document in an archive:
    id: str | None = None
    revision: int | None = None
    reference: str | None = None
    added_at: datetime | None = None
    state: str | None = None
    state_then: str | None = None  # on the past day that was asked about, as the ledger has it
    revisions: list[RevisionFacts] = field(default_factory=list)


@dataclass(frozen=True)
class Method:
    """What judged it."""

    program: str
    code_version: str  # a hash of the code that reads and judges
    policy: str
    policy_issued: datetime
    policy_version: int | None  # None if it is not an archive's
    strict_revocation: bool
    sandbox: bool


@dataclass(frozen=True)
class ValidationReport:
    """The verdict and its grounds are those at `at`. `coverage` reaches until `made_at`."""

    file: FileFacts
    method: Method
    made_at: datetime
    at: datetime
    tense: Tense
    answer: Answer
    verdict: Verdict
    sub_indication: str | None
    reason: str
    protected_until: datetime | None = None
    protected_by: Protection | None = None
    coverage: Coverage | None = None  # None if the file cannot be read
    signatures: list[SignatureFacts] = field(default_factory=list)
    stamps: list[StampFacts] = field(default_factory=list)
    evidence_records: list[RecordReport] = field(default_factory=list)  # that it was judged with
    spare_record: RecordReport | None = None  # one that the verdict does without
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
