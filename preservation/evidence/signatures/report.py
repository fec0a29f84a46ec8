"""A judgement as plain data: what `inspect` and `show` print, and what `--json` holds."""

from dataclasses import dataclass
from datetime import datetime

from preservation.evidence.model import Kind, Signature, XmlPlace, XmlTrait
from preservation.evidence.signatures.assessments import Assessment, RecordAssessment, Stamp
from preservation.evidence.signatures.changes import UPKEEP
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.levels import level_of
from preservation.evidence.terms import Protection, Verdict
from preservation.text import day

ONLY_XML_SIGNED = "Only XML in this file is signed. No signature covers what its pages show."
ONLY_ATTACHMENTS_SIGNED = (
    "Only attachments of this file are signed. No signature covers its own pages."
)


@dataclass(frozen=True)
class InnerStampReport:
    """A time-stamp inside a signature."""

    kind: str  # "signature", "content" or "archive": what it is over
    time: datetime | None
    intact: bool | None
    counts: bool


@dataclass(frozen=True)
class SignatureReport:
    kind: str
    field: str
    sub_filter: str
    end: int
    intact: bool | None
    level: str | None
    why_not_higher: list[str]
    verdict: Verdict
    sub_indication: str | None
    reason: str
    signer: str | None
    algorithm: str | None
    time: datetime | None  # a time-stamp's time, or the one that the signer claims
    proved_at: datetime | None
    certificate_expires: datetime | None
    qualified: bool | None  # at its time; None without trusted lists
    certifies: bool
    changes: list[str]
    modified: bool  # by more than validation data and time-stamps
    warnings: list[str]
    inner_stamps: list[InnerStampReport]
    attachment: str | None  # the attached PDF that holds it; inside another, as outer/inner


@dataclass(frozen=True)
class UsageRightsReport:
    """It switches on features of a viewer and says nothing about who signed, so has no verdict."""

    end: int
    intact: bool | None
    signer: str | None


@dataclass(frozen=True)
class RecordStampReport:
    chain: int  # from 1 on; each hash-tree renewal starts one
    hash: str | None
    time: datetime | None
    tsa: str | None
    intact: bool | None
    verdict: Verdict
    sub_indication: str | None
    reason: str


@dataclass(frozen=True)
class RecordReport:
    intact: bool | None  # the hashes lead from the file to each token, and each token verifies
    verdict: Verdict  # that of its first token, which passes only if all later ones came in time
    reason: str
    size: int  # of the revision that it proves
    proved_at: datetime | None
    stamps: list[RecordStampReport]


@dataclass(frozen=True)
class Report:
    verdict: Verdict
    sub_indication: str | None
    reason: str
    protected_until: datetime | None
    protected_by: Protection | None
    limited_by: str | None
    signatures: list[SignatureReport]
    usage_rights: list[UsageRightsReport]
    notes: list[str]
    warnings: list[str]
    evidence_record: RecordReport | None  # the first, if it was judged with any


def report(judgement: Judgement) -> Report:
    fault, protection, evidence = judgement.fault, judgement.protection, judgement.evidence
    return Report(
        verdict=judgement.verdict,
        sub_indication=fault.indication if fault else None,
        reason=fault.sentence if fault else _all_passes(judgement),
        protected_until=protection.at if protection else None,
        protected_by=judgement.protected_by,
        limited_by=protection.cause if protection else None,
        signatures=[_signature(each, judgement) for each in judgement.all_assessments],
        usage_rights=[
            UsageRightsReport(each.end, each.signed.intact, _signer(each))
            for each in evidence.usage_rights
        ],
        notes=[*evidence.remarks, *_viewer_notes(judgement), *_scope_notes(judgement)],
        warnings=judgement.warnings,
        evidence_record=record_report(judgement.records[0]) if judgement.records else None,
    )


def _all_passes(judgement: Judgement) -> str:
    if judgement.all_assessments:
        return "Every signature passes."
    return _why_it_passes(judgement.subjects[0].stamp, None)


def record_report(assessment: RecordAssessment) -> RecordReport:
    record = assessment.record
    chains = [number for number, chain in enumerate(record.chains, 1) for _ in chain]
    stamps = list(map(_record_stamp, chains, assessment.stamps))
    checked = {each.intact for each in stamps}
    intact = False if False in checked else None if None in checked else True
    first = stamps[0]
    return RecordReport(intact, first.verdict, first.reason, record.size, assessment.time, stamps)


def _record_stamp(chain: int, stamp: Stamp) -> RecordStampReport:
    signed, fault = stamp.token.signed, stamp.check.fault
    return RecordStampReport(
        chain=chain,
        hash=signed.digests[0].hash if signed.digests else None,
        time=stamp.token.time,
        tsa=signed.signer.name if signed.signer else None,
        intact=signed.intact,
        verdict=fault.indication.verdict if fault else Verdict.PASSED,
        sub_indication=fault.indication if fault else None,
        reason=fault.sentence if fault else _why_it_passes(stamp, None),
    )


def _signature(assessment: Assessment, judgement: Judgement) -> SignatureReport:
    signature, signed = assessment.signature, assessment.signature.signed
    fault = judgement.fault_of(assessment)
    level = level_of(assessment, judgement)
    attachment = "/".join(judgement.source_of(assessment)[1])
    return SignatureReport(
        kind=signature.kind,
        field=f"{attachment}#{signature.field_name}" if attachment else signature.field_name,
        sub_filter=signature.sub_filter,
        end=signature.end,
        intact=signed.intact,
        level=level.name,
        why_not_higher=list(level.why_not_higher),
        verdict=judgement.verdict_of(assessment),
        sub_indication=fault.indication if fault else None,
        reason=fault.sentence if fault else _why_it_passes(assessment.stamp, assessment.poe),
        signer=_signer(signature),
        algorithm=str(signed.algorithm) if signed.algorithm else None,
        time=signature.token.time if signature.token else signature.claimed_time,
        proved_at=assessment.poe,
        certificate_expires=signed.signer.not_after if signed.signer else None,
        qualified=assessment.check.qualified and bool(signed.intact),
        certifies=signature.certifies,
        changes=list(dict.fromkeys(change.description for change in assessment.changes)),
        modified=any(change.kind not in UPKEEP for change in assessment.changes),
        warnings=[*judgement.warnings_of(assessment), *_offline_warnings(assessment)],
        inner_stamps=[_inner_stamp(each, assessment) for each in assessment.inner_stamps],
        attachment=attachment or None,
    )


def _offline_warnings(assessment: Assessment) -> list[str]:
    stamps = filter(None, [assessment.stamp, *assessment.inner_stamps])
    tsas = dict.fromkeys(each.token.signed.signer for each in stamps if each.judged_offline)
    return [f"Being offline, the revocation status of {tsa} was not looked up." for tsa in tsas]


def _inner_stamp(stamp: Stamp, assessment: Assessment) -> InnerStampReport:
    kinds = dict.fromkeys(assessment.signature_stamps, "signature")
    kinds |= dict.fromkeys(assessment.archive_stamps, "archive")
    token = stamp.token
    counts = stamp.time is not None
    return InnerStampReport(kinds.get(stamp, "content"), token.time, token.signed.intact, counts)


def _why_it_passes(stamp: Stamp | None, poe: datetime | None) -> str:
    if stamp and stamp.time:
        return f"It proves that everything before it existed on {day(stamp.time)}."
    if poe:
        return f"It is proved to have existed, and been valid, on {day(poe)}."
    return "It is valid now, but no time-stamp proves when it was made."


def _signer(signature: Signature) -> str | None:
    return signature.signed.signer.name if signature.signed.signer else None


def _scope_notes(judgement: Judgement) -> list[str]:
    signatures = judgement.evidence.signatures
    notes = [
        f'"{each.field_name}" signs only chosen elements of its XML document.'
        for each in signatures
        if XmlTrait.PARTIAL in each.traits
    ]
    kinds = {each.kind for each in signatures}
    has_embedded_xml = any(each.sub_filter in (XmlPlace.FILE, XmlPlace.XFA) for each in signatures)
    if has_embedded_xml and Kind.SIGNATURE not in kinds:
        notes.append(ONLY_XML_SIGNED)
    elif judgement.attachments and Kind.SIGNATURE not in kinds:
        notes.append(ONLY_ATTACHMENTS_SIGNED)
    return notes


def _viewer_notes(judgement: Judgement) -> list[str]:
    evidence = judgement.evidence
    causes = []
    if any(each.permission == 1 for each in evidence.signatures):
        causes.append('a "no changes" certification')
    if evidence.usage_rights:
        causes.append("usage rights")
    return [
        f"The file has {cause}. The standards allow time-stamps after that, but some viewers are "
        "reported to object; revision 0 is the copy for them."
        for cause in causes
    ]
