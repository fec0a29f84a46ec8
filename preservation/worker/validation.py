"""Judges with all the validation data that can be had: the file's, the cache's and the CAs'."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from preservation.archive.database.properties import ValidationCache
from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.named_files import supplied_of
from preservation.archive.repository import Repository
from preservation.archive.trust.in_force import trust_in_force
from preservation.archive.trust.policies import policy_in_force
from preservation.archive.trust.revocations import KeptRevocations
from preservation.archive.trust.watched_certificates import known_revocations
from preservation.evidence.check import DataNeed, Rules
from preservation.evidence.decision import Validation
from preservation.evidence.model import Evidence, EvidenceRecord, Token, ValidationItem
from preservation.evidence.signatures.assessments import Stamp
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.walk import check_token, judge
from preservation.formats.interface import SignedFile
from preservation.pki.ca.gather import gather
from preservation.pki.ca.sources import Sources
from preservation.pki.http.client import Web
from preservation.text import as_clause
from preservation.x509.certificate import Certificate


@dataclass(frozen=True)
class TokenCheck:
    stamp: Stamp  # if the token is open, as it would be with its status
    items: list[ValidationItem]  # what it was checked with
    problem: str = ""  # why it does not count now

    @property
    def doubt(self) -> str | None:
        """The problem, if that is only that its status cannot be had."""
        return self.problem if self.problem and self.stamp.time else None


class Validator:
    def __init__(self, repository: Repository, web: Web | None) -> None:
        """Without `web`, it goes by what is cached."""
        settings, self.clock, self.online = repository.settings, repository.clock, web is not None
        with repository.database.read() as connection:
            policy = policy_in_force(connection)
            # Until the first pass after an upgrade, only the watch's table has these.
            watched = [item for each in known_revocations(connection).values() for item in each]
        self.revocations = KeptRevocations(repository)
        self.known_data = [*watched, *supplied_of(repository.config)]
        self._learn_revocations()
        self.strategy = settings.strategy
        self.rules = Rules(trust_in_force(repository), policy, self.strategy.strict_revocation)
        cache = ValidationCache(repository.database)
        on_answer = self.revocations.note if self.online else None
        self.sources = Sources(cache, web, self.rules.trust, self.clock, on_answer)

    def catch_up_revocations(self) -> None:
        """At the start of a pass, before anything is judged."""
        self.revocations.catch_up()
        self._learn_revocations()

    def _learn_revocations(self) -> None:
        known = [*self.known_data, *self.revocations.of_authorities()]
        self.known_data = list(dict.fromkeys(known))

    def validate(self, evidence: Evidence, outside: Sequence[ValidationItem] = ()) -> Validation:
        """`outside` is validation data that the caller has at hand."""

        def assess(items: Sequence[ValidationItem]) -> tuple[Judgement, list[list[DataNeed]]]:
            judged = judge(evidence, self.rules, self.clock.now(), items, offline=not self.online)
            return judged, [judged.first_needs, judged.needs]

        held = [*evidence.positions, *(item for each in evidence.records for item in each.items)]
        known = [item for item in dict.fromkeys(held) if isinstance(item, Certificate)]
        data = [*self.known_data, *outside, *self.sources.shared_about(known)]
        data += self.revocations.about([*known, *_signers_in(evidence)])
        found = gather(assess, data, known, self.sources, self.clock.now())
        return Validation(found.result, found.failures, found.items)

    def validate_record(self, record: EvidenceRecord) -> Validation:
        """An evidence record by itself, with no document at hand."""
        return self.validate(Evidence(record.size, records=(record,)))

    def check_token(self, token: Token) -> TokenCheck:
        """Whether a token on its own counts now, is open, or does not count."""

        def assess(items: Sequence[ValidationItem]) -> tuple[Stamp, list[list[DataNeed]]]:
            stamp = check_token(token, self.rules, self.clock.now(), items)
            return stamp, [stamp.check.needs]

        known = [item for item in token.signed.validation_data if isinstance(item, Certificate)]
        data = [*self.known_data, *self.sources.shared_about(known)]
        found = gather(assess, data, known, self.sources, self.clock.now())
        stamp = found.result
        if (fault := stamp.check.fault) is None:
            return TokenCheck(stamp, found.items)
        details = [each.detail for each in found.failures.values() if fault.curable]
        cause = " ".join([fault.event or fault.sentence, *details[:1]])
        if stamp.is_open:  # this overlooks a missing status, but not a hold
            stamp = check_token(token, self.rules, self.clock.now(), found.items, offline=True)
        return TokenCheck(stamp, found.items, f"its token does not count: {as_clause(cause)}")


@dataclass
class JudgedDocument:
    """What `decide` asks about one revision. Each judgement is made when it is first needed."""

    validator: Validator
    file: SignedFile
    read_records: Callable[[], Iterable[EvidenceRecord]]
    is_original: bool
    outside: Sequence[ValidationItem] = ()  # it grows with each judgement, so none fetches twice
    # Not as cached properties: in Python 3.11, those let only one thread work at a time.
    known_alone: Validation | None = None
    _with_records: Validation | None = None
    _records: tuple[EvidenceRecord, ...] | None = None

    @classmethod
    def stored(
        cls,
        validator: Validator,
        file: SignedFile,
        records: DocumentRecords,
        outside: Sequence[ValidationItem] = (),
    ) -> Self:
        def read_records() -> list[EvidenceRecord]:
            return [record.facts for record in records.read()]

        return cls(validator, file, read_records, records.revision == 0, outside)

    @property
    def takes_timestamps(self) -> bool:
        return self.file.file_type.takes_timestamps

    @property
    def appends(self) -> bool:
        return self.file.file_type.appends

    @property
    def has_records(self) -> bool:
        return bool(self._evidence_with_records.records)

    @property
    def alone(self) -> Validation:
        self.known_alone = self.known_alone or self._validate(self.file.evidence)
        return self.known_alone

    @property
    def with_records(self) -> Validation:
        self._with_records = self._with_records or self._validate(self._evidence_with_records)
        return self._with_records

    @property
    def if_rewritten(self) -> Judgement:
        rules, now = self.validator.rules, self.validator.clock.now()
        return judge(self.file.evidence, rules, now, self.with_records.outside)

    @property
    def passes_offline(self) -> bool:
        rules, now = self.validator.rules, self.validator.clock.now()
        return not judge(self._evidence_with_records, rules, now, offline=True).faults

    @property
    def _evidence_with_records(self) -> Evidence:
        if self._records is None:
            self._records = tuple(self.read_records())
        is_rewritten = not (self.is_original or self.appends)
        return replace(self.file.evidence, records=self._records, is_rewritten=is_rewritten)

    def _validate(self, evidence: Evidence) -> Validation:
        validation = self.validator.validate(evidence, self.outside)
        self.outside = validation.outside
        return validation


def _signers_in(evidence: Evidence) -> Iterator[Certificate]:
    for signature in evidence.signatures:
        yield from filter(None, [signature.signed.signer, *signature.attribute_certificates])
    for attachment in evidence.attachments:
        yield from _signers_in(attachment.evidence)
