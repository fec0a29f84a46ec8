"""The three sentences that a report opens with."""

import re
from dataclasses import dataclass

from preservation.audit.reports.facts import Answer, Outcome, Tense
from preservation.evidence.findings import Indication
from preservation.evidence.signatures.coverage import Coverage, proved_from
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.report import ONLY_ATTACHMENTS_SIGNED, ONLY_XML_SIGNED, Report
from preservation.evidence.terms import Verdict
from preservation.text import as_clause, day

_IS = {Tense.PAST: "was", Tense.PRESENT: "is", Tense.FUTURE: "would be"}
_ARE = {Tense.PAST: "were", Tense.PRESENT: "are", Tense.FUTURE: "would be"}
_CANNOT = {Tense.PAST: "could not", Tense.PRESENT: "cannot", Tense.FUTURE: "could not"}
_MOST_NAMES = 4
# Nothing that is done today changes the evidence of another day.
_REMEDY = re.compile(r"; (supply its CRL, or [^;]*|look for a copy stamped in time)$")


@dataclass(frozen=True)
class Finding:
    """A judgement with its plain form."""

    judgement: Judgement
    report: Report

    @property
    def passes(self) -> bool:
        return self.report.verdict is Verdict.PASSED


def answer(asked: Finding, today: Finding, tense: Tense, cover: Coverage, doubts: bool) -> Answer:
    """`cover` starts at a past day that was asked about. `doubts` says that there are warnings."""
    outcome, headline = _outcome(asked, today, tense, cover, doubts)
    if asked.passes and {ONLY_ATTACHMENTS_SIGNED, ONLY_XML_SIGNED} & set(asked.report.notes):
        headline += " (its pages are not signed)"
    sentences = [
        _validity(asked, today, tense),
        _since(asked, today, tense, cover),
        _outlook(today),
    ]
    return Answer(outcome, headline, sentences)


def unreadable(reason: str) -> Answer:
    sentences = [
        f"The file cannot be judged: {as_clause(reason)}.",
        "So nothing shows that it has been provable.",
        "Its protection cannot be checked until it can be read.",
    ]
    return Answer(Outcome.NOT_PROVED, "Not proved", sentences)


def _outcome(
    asked: Finding, today: Finding, tense: Tense, cover: Coverage, doubts: bool
) -> tuple[Outcome, str]:
    when = "" if tense is Tense.PRESENT else f" on {day(asked.judgement.now)}"
    word = "Valid" if _signers(asked.judgement) else "Existence proved"
    if asked.report.verdict is Verdict.FAILED:
        return Outcome.NOT_PROVED, "Not valid"
    if tense is Tense.PAST and _is_confirmed_since(asked, today, cover):
        return Outcome.RESERVED, f"Valid{when}, as later revocation data shows"
    if not asked.passes:
        return Outcome.NOT_PROVED, f"Not provable{when}"
    if not today.passes:
        return Outcome.NOT_PROVED, "Not provable today"
    if tense is Tense.FUTURE:
        return Outcome.FORECAST, f"Expected to be provable{when}"
    if proved_from(asked.judgement) is None:
        return Outcome.RESERVED, f"Valid{when or ' today'}, but not time-stamped"
    if not cover.covered:
        return Outcome.RESERVED, f"{word}{when}, but with a gap in its protection"
    if doubts:
        return Outcome.RESERVED, f"{word}{when} and provable, with warnings"
    return Outcome.PROVED, f"{word}{when}, and provable ever since"


def _is_confirmed_since(asked: Finding, today: Finding, cover: Coverage) -> bool:
    """A time-stamp had proved it by that day, and all that it lacked then was a CA's word."""
    proved = proved_from(today.judgement)
    was_proved = proved is not None and proved <= asked.judgement.now
    lacks = {each.indication for each in asked.judgement.faults}
    return today.passes and cover.covered and was_proved and lacks == {Indication.TRY_LATER}


def _signers(judgement: Judgement) -> list[str]:
    signed = (each.signature.signed for each in judgement.subjects if each.stamp is None)
    return [str(each.signer or "an unknown signer") for each in signed]


def _validity(asked: Finding, today: Finding, tense: Tense) -> str:
    judgement, signers = asked.judgement, _signers(asked.judgement)
    start = {
        Tense.PAST: f"By the evidence that existed on {day(judgement.now)},",
        Tense.PRESENT: f"Today, {day(judgement.now)},",
        Tense.FUTURE: f"On {day(judgement.now)}, if nothing is renewed or revoked before then,",
    }[tense]
    if asked.report.verdict is Verdict.FAILED:
        return f"{start} the document is not valid: {as_clause(asked.report.reason)}."
    if not asked.passes:
        why = as_clause(asked.report.reason)
        if tense is not Tense.PRESENT:
            why = _REMEDY.sub("", why)
        return f"{start} the document {_CANNOT[tense]} be shown to be valid: {why}."
    proved, still_proved = proved_from(judgement), proved_from(today.judgement)
    if proved and still_proved and still_proved <= judgement.now:
        proved = max(proved, still_proved)  # its earliest stamp may have stopped counting since
    if not signers:
        assert proved is not None, "a stamp passes"
        existed = f"the file {_IS[tense]} proved to have existed on {day(proved)}"
        return f"{start} {existed}; no signature is judged."
    if len(signers) == 1:
        valid, them = f"the signature of {signers[0]} {_IS[tense]} valid", "it"
    else:
        names = f" ({', '.join(signers)})" if len(signers) <= _MOST_NAMES else ""
        count = "both" if len(signers) == 2 else f"all {len(signers)}"
        valid, them = f"{count} signatures{names} {_ARE[tense]} valid", "each"
    if proved is None:
        return f"{start} {valid}, but no time-stamp proves when {them} was made."
    return f"{start} {valid}, and a time-stamp proves that {them} existed by {day(proved)}."


def _since(asked: Finding, today: Finding, tense: Tense, cover: Coverage) -> str:
    proved, is_past = proved_from(today.judgement), tense is Tense.PAST
    if not today.passes:
        if asked.passes or asked.report.reason != today.report.reason:
            return f"Today it does not pass: {as_clause(today.report.reason)}."
        if cover.gaps and not is_past:
            return f"It has not been protected throughout: {_gap(cover)}."
        if tense is Tense.PRESENT:
            return "So no period of proof can be claimed for it."
        return "Today it does not pass either, so no period of proof can be claimed for it."
    if proved is None:
        return "Without a time-stamp, no period of proof can be claimed for it."
    if is_past and _is_confirmed_since(asked, today, cover):
        return (
            f"Revocation data issued since shows that it was valid from {day(proved)} on, and "
            "time-stamps cover it without a gap until today."
        )
    if is_past and not asked.passes:
        return f"It passes today, with evidence added since, and is proved from {day(proved)} on."
    if not cover.covered:
        return f"It has not been protected throughout: {_gap(cover)}."
    if is_past and proved > asked.judgement.now:  # the report for that day went by a record
        proved = proved_from(asked.judgement) or proved
    if not asked.passes:
        return f"It passes today, and time-stamps cover it without a gap from {day(proved)} on."
    return (
        f"It has been provable ever since: time-stamps cover it without a gap from {day(proved)} "
        "until today."
    )


def _gap(cover: Coverage) -> str:
    if not cover.gaps:
        return as_clause(cover.answer.removeprefix("No: "))
    gap = cover.gaps[0]
    return f"no sound time-stamp covered it from {day(gap.start)} to {day(gap.end)}"


def _outlook(today: Finding) -> str:
    until, cause, limit = (
        today.report.protected_until,
        today.report.limited_by,
        today.judgement.limit,
    )
    if until and until <= today.judgement.now:
        return f"Its protection ended on {day(until)}."
    if until and today.passes:
        return f"The proof lasts until {day(until)}, when {cause}, and must be renewed before then."
    if until:
        return f"Time-stamps keep the file as it is until {day(until)}, but cannot make it pass."
    if limit and today.passes:
        return (
            f"Unless it is time-stamped, it stops passing on {day(limit.at)}, when {limit.cause}."
        )
    return "No time-stamp that counts protects it."
