"""Puts a validation report together, for a document in an archive or for a file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime

from preservation.archive.documents.code_version import CODE_VERSION
from preservation.archive.ledger import history
from preservation.archive.trust import own_anchors
from preservation.audit.reports import answer
from preservation.audit.reports.answer import Finding
from preservation.audit.reports.facts import (
    FileFacts,
    Method,
    RevisionFacts,
    Tense,
    ValidationReport,
)
from preservation.audit.reports.grounds import GroundsReader
from preservation.audit.reports.past import judge_as_of
from preservation.basics.version import program_version
from preservation.evidence.check import Rules
from preservation.evidence.signatures.coverage import coverage, coverage_from, proved_from
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.report import record_report, report
from preservation.evidence.signatures.walk import judge
from preservation.evidence.terms import Protection, State, TrustPurpose, Verdict
from preservation.text import day
from preservation.worker.renewal.preview import Examination, Preview

_RESTS_ON_RECORD = (
    "Its protection rests on an evidence record, so the file alone may not show the whole proof. "
    "Keep that record with the file."
)
_PURPOSES = {
    TrustPurpose.SIGNERS: "signers",
    TrustPurpose.TIMESTAMPS: "time-stamps",
    TrustPurpose.OCSP: "OCSP responses",
}


@dataclass(frozen=True)
class Reporter:
    rules: Rules
    anchors: own_anchors.Anchors | None  # an archive's, if those are the ones in `rules`
    sandbox: bool

    @classmethod
    def of(cls, preview: Preview) -> "Reporter":
        repository = preview.repository
        anchors = own_anchors.anchors_in_force(repository)
        return cls(preview.validator.rules, anchors, repository.config.is_sandbox)

    def on_document(
        self, preview: Preview, found: Examination, at: datetime | None = None
    ) -> ValidationReport:
        info, last = found.detail.document, found.detail.revisions[-1]
        file = FileFacts(
            *(info.name, last.sha256, last.size, info.id, last.number),
            *(info.reference, info.added_at, info.state),
            revisions=[
                RevisionFacts(each.number, each.created_at, each.reason, each.size, each.sha256)
                for each in found.detail.revisions
            ],
        )
        if found.validation is None or found.every_proof is None:
            return self.on_unreadable(file, info.reason, preview.now)
        today = asked = Finding(found.validation.judgement, report(found.validation.judgement))
        evidence, outside = today.judgement.evidence, found.validation.outside
        if at and at < today.judgement.now:
            # A record that today's verdict does without may be all that still proves that day.
            proved = proved_from(today.judgement)
            proofs = today.judgement if proved and proved <= at else found.every_proof
            then = judge_as_of(proofs, self.rules, at, outside)
            asked = Finding(then, report(then))
            with preview.repository.database.read() as connection:
                file = replace(file, state_then=history.state_on(connection, info.id, at).state)
        elif at:
            then = judge(evidence, self.rules, at, outside, offline=True)
            asked = Finding(then, report(then))
        # The archive may know of harm that the file does not show, such as a lost revision.
        is_troubled = info.state in (State.BLOCKED, State.LAPSED, State.UNPROVEN)
        trouble = f"The archive lists it as {info.state}: {info.reason}"
        warnings = [trouble] if is_troubled and today.passes else []
        return self.on_file(file, asked, today, found.every_proof, warnings)

    def on_file(
        self,
        file: FileFacts,
        asked: Finding,
        today: Finding,
        every_proof: Judgement,
        warnings: list[str],
    ) -> ValidationReport:
        """`every_proof` is today's judgement with all evidence records, needed or not."""
        judgement, result, now = asked.judgement, asked.report, today.judgement.now
        at = judgement.now
        tense = Tense.PRESENT if at == now else Tense.PAST if at < now else Tense.FUTURE
        cover = coverage(every_proof, file.added_at or now)
        if tense is Tense.PAST:
            cover = coverage_from(every_proof, at)
        warnings = list(dict.fromkeys([*warnings, *result.warnings, *today.report.warnings]))
        reader = GroundsReader(judgement, self.rules.trust, self._why_trusted())
        spare = [] if judgement.records else every_proof.records[:1]
        protected_by = today.report.protected_by
        notes = list(result.notes)
        if protected_by is Protection.EVIDENCE_RECORD:
            notes.append(_RESTS_ON_RECORD)
        return ValidationReport(
            file=file,
            method=self._method(),
            made_at=now,
            at=at,
            tense=tense,
            answer=answer.answer(asked, today, tense, cover, bool(warnings)),
            verdict=result.verdict,
            sub_indication=result.sub_indication,
            reason=result.reason,
            protected_until=today.report.protected_until,
            protected_by=protected_by,
            coverage=cover,
            signatures=reader.signatures(result.signatures),
            stamps=reader.stamps(),
            evidence_records=list(map(record_report, judgement.records)),
            spare_record=next(map(record_report, spare), None),
            warnings=warnings,
            notes=notes,
        )

    def on_unreadable(self, file: FileFacts, reason: str, now: datetime) -> ValidationReport:
        return ValidationReport(
            *(file, self._method(), now, now, Tense.PRESENT, answer.unreadable(reason)),
            *(Verdict.INDETERMINATE, None, reason),
        )

    def _method(self) -> Method:
        policy = self.rules.policy
        return Method(
            program=program_version(),
            code_version=CODE_VERSION,
            policy=policy.name,
            policy_issued=policy.issued,
            policy_version=policy.version or None,
            strict_revocation=self.rules.strict,
            sandbox=self.sandbox,
        )

    def _why_trusted(self) -> Mapping[str, str]:
        infos = own_anchors.describe(self.anchors) if self.anchors else []
        return {each.fingerprint: why_trusted(each) for each in infos}


def why_trusted(anchor: own_anchors.AnchorInfo) -> str:
    how = "named it in the archive's settings" if anchor.in_settings else "added it to the archive"
    purposes = ", ".join(_PURPOSES[each] for each in anchor.purposes)
    since = f" The ledger has it so since {day(anchor.since)}." if anchor.since else ""
    return f"The operator {how} as a trust anchor for: {purposes}.{since}"
