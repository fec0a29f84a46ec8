"""Judges a file offline, with or without an archive."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import MAXYEAR, datetime
from pathlib import Path

from preservation.archive.named_files import passwords_of, read_passwords
from preservation.archive.repository import Repository
from preservation.archive.settings import Settings
from preservation.archive.trust.in_force import listing_in_force
from preservation.archive.trust.own_anchors import Anchors, anchors_in_force
from preservation.archive.trust.policies import (
    as_policy,
    default_policy,
    policy_in_force,
    policy_source,
)
from preservation.basics.clock import Clock
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError, UsageError
from preservation.basics.files import AnyPath
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.check import Rules
from preservation.evidence.decision import Validation, decide
from preservation.evidence.model import Evidence
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.report import Report, report
from preservation.evidence.signatures.walk import judge
from preservation.formats.evidence_records import file_names
from preservation.formats.evidence_records.files import read_record_file
from preservation.formats.file_types import TypedContent
from preservation.formats.registry import format_of, identify, read_document
from preservation.pki.anchors import is_sandbox, read_anchors
from preservation.text import in_utc

_ONLY_EXISTENCE = (
    "The file is of no format that is read here, so only its existence is judged, "
    "and no signature that it may hold."
)


@dataclass(frozen=True)
class _FileWithRecords:
    """For `decide`, as if an archive with the default settings had just received it."""

    alone: Validation
    with_records: Validation
    takes_timestamps = appends = is_original = has_records = True

    @property
    def if_rewritten(self) -> Judgement:
        return self.alone.judgement

    @property
    def passes_offline(self) -> bool:
        return not self.with_records.judgement.faults


@dataclass(frozen=True)
class Inspector:
    rules: Rules
    at: datetime
    passwords: Sequence[str] = ()
    now: datetime | None = None  # by the clock, where `at` may be another time
    own_anchors: Anchors | None = None  # an archive's, if it judges with those

    @classmethod
    def of(
        cls,
        repository: Repository | None,
        trust: Iterable[AnyPath] = (),
        at: datetime | None = None,
        policy: AnyPath | None = None,
        passwords_file: AnyPath | None = None,
    ) -> "Inspector":
        """What is given takes the place of the archive's own."""
        anchors = Trust(read_anchors(map(Path, trust)))
        rules, clock = Rules(anchors, default_policy()), Clock()
        own = anchors_in_force(repository) if repository and not trust else None
        if repository:
            settings, clock = repository.settings, repository.clock
            with repository.database.read() as connection:
                in_force = policy_in_force(connection)
            anchors = own.as_trust(listing_in_force(repository)) if own else anchors
            rules = Rules(anchors, in_force, settings.strict_revocation)
        if policy:
            rules = Rules(anchors, as_policy(policy_source(Path(policy))), rules.strict)
        known = read_passwords(Path(passwords_file)) if passwords_file else []
        if repository and not passwords_file:
            known = passwords_of(repository.config)
        if at and at.year >= MAXYEAR:  # judging adds a little to it
            raise UsageError(f'"{at.date()}" is too far ahead; give a year before {MAXYEAR}.')
        now = clock.now()
        return cls(rules, in_utc(at) if at else now, known, now, own)

    @property
    def trusts_no_one(self) -> bool:
        return not list(self.rules.trust) and self.rules.trust.listing is None

    @property
    def trusts_sandbox(self) -> bool:
        return any(map(is_sandbox, self.rules.trust))

    def inspect(self, file: AnyPath, evidence_record: AnyPath | None = None) -> Report:
        return self.judge(self.read(file, evidence_record)[1], self.at)[1]

    def read(self, file: AnyPath, evidence_record: AnyPath | None) -> tuple[Content, Evidence]:
        try:
            content = identify(Content.of(Path(file)))
        except OSError as error:
            raise UnreadableError(
                f"It cannot be read ({error.strerror}); check the path."
            ) from None
        if evidence_record is None:
            return content, self._read(content)
        files = file_names.with_earlier(Path(evidence_record))
        records = tuple(read_record_file(each, content)[1] for each in files)
        if format_of(content).recognises(content):
            return content, replace(self._read(content), records=records)
        return content, Evidence(content.size, warnings=(_ONLY_EXISTENCE,), records=records)

    def judge(self, evidence: Evidence, at: datetime) -> tuple[Judgement, Report]:
        judgement = judge(evidence, self.rules, at, offline=True)
        if not evidence.records or _ONLY_EXISTENCE in evidence.warnings:
            return judgement, report(judgement)
        alone = judge(replace(evidence, records=()), self.rules, at, offline=True)
        return judgement, self._with_records(alone, judgement)

    def _read(self, content: TypedContent) -> Evidence:
        format_of(content).require(content)
        return read_document(content, self.passwords).evidence

    def _with_records(self, alone: Judgement, with_records: Judgement) -> Report:
        found, own = report(with_records), alone.protection
        for record in with_records.records:
            if not record.time and (fault := record.stamps[-1].check.fault):
                found.warnings.append(f"The evidence record does not count: {fault.sentence}")
        # The file's own stamp may outlast the record's, and counts unless the file needs the record.
        if own and found.protected_until and own.at > found.protected_until:
            file = _FileWithRecords(Validation(alone, {}, []), Validation(with_records, {}, []))
            if not decide(file, Settings().strategy).plan.by_record:
                by = alone.protected_by
                return replace(found, protected_by=by, protected_until=own.at, limited_by=own.cause)
        return found


def inspect(
    file: AnyPath,
    *,
    trust: Iterable[AnyPath] = (),
    at: datetime | None = None,
    policy: AnyPath | None = None,
    passwords_file: AnyPath | None = None,
    evidence_record: AnyPath | None = None,
) -> Report:
    """What the file proves at that time, by itself or with a record. It contacts no one."""
    return Inspector.of(None, trust, at, policy, passwords_file).inspect(file, evidence_record)
