"""The evidence as it stood at an earlier time, so that nothing made since can speak for that time.

The chain walk already passes over revocation data that was issued later. Changes to the file have
no time that can be trusted, so they all stay and count against it. A time-stamp that
has since stopped counting may have been backdated, so it cannot speak for that time either.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime

from preservation.evidence.check import Rules
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import Evidence, EvidenceRecord, Signature, Token, ValidationItem
from preservation.evidence.signatures.assessments import Assessment
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.walk import judge
from preservation.text import day


def judge_as_of(
    today: Judgement, rules: Rules, at: datetime, outside: Sequence[ValidationItem]
) -> Judgement:
    then = judge(_until(today.evidence, at), rules, at, outside, offline=True)
    return _with_unproved_marked(then, today)


def _until(evidence: Evidence, at: datetime) -> Evidence:
    def made(tokens: Iterable[Token]) -> tuple[Token, ...]:
        return tuple(each for each in tokens if each.time is None or each.time <= at)

    def signature(whole: Signature) -> Signature:
        stamps, archive = made(whole.signature_stamps), made(whole.archive_stamps)
        return replace(whole, signature_stamps=stamps, archive_stamps=archive)

    def record(whole: EvidenceRecord) -> EvidenceRecord:
        return replace(whole, chains=tuple(filter(None, map(made, whole.chains))))

    entries = (each for each in evidence.signatures if not each.token or made([each.token]))
    attachments = (replace(a, evidence=_until(a.evidence, at)) for a in evidence.attachments)
    return replace(
        evidence,
        signatures=tuple(map(signature, entries)),
        attachments=tuple(attachments),
        records=tuple(each for each in map(record, evidence.records) if each.chains),
    )


def _with_unproved_marked(judgement: Judgement, today: Judgement) -> Judgement:
    """A signature that no stamp of that time covers may have been made since."""
    proved_today = {id(each.signature.signed): each.poe for each in today.assessments}

    def marked(entry: Assessment) -> Assessment:
        signed = entry.signature.signed
        proved = proved_today[id(signed)]
        if entry.stamp or (entry.poe and proved and proved <= judgement.now):
            return entry
        unproved = _unproved(entry, judgement.now)
        faults = [*entry.check.faults, unproved]
        if signed.signer and signed.signer.not_before > judgement.now:
            faults = [signed.fault or unproved]  # it was not made too early, but later
        return replace(entry, check=replace(entry.check, faults=faults))

    inner = {
        name: _with_unproved_marked(each, today.attachments[name])
        for name, each in judgement.attachments.items()
    }
    assessments = tuple(map(marked, judgement.assessments))
    return replace(judgement, assessments=assessments, attachments=inner, if_stamps_counted=None)


def _unproved(entry: Assessment, at: datetime) -> Fault:
    signature = f"the signature of {entry.signature.signed.signer or 'an unknown signer'}"
    if entry.poe:
        sentence = (
            f"The time-stamps that covered {signature} on {day(at)} no longer count, so nothing "
            "shows today that it existed then."
        )
    else:
        sentence = f"No time-stamp that counted on {day(at)} shows that {signature} existed then."
    return Fault(Indication.NO_POE, sentence)
