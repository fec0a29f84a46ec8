"""The spans in which each time-stamp could be verified by itself, and any gaps between them."""

from dataclasses import dataclass, replace
from datetime import datetime

from preservation.evidence.findings import Limit, earliest
from preservation.evidence.policy import FOREVER
from preservation.evidence.signatures.assessments import Stamp
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.terms import Verdict
from preservation.text import day


@dataclass(frozen=True)
class Span:
    tsa: str
    start: datetime
    end: datetime
    cause: str  # of its end
    counts: bool
    in_record: bool  # the token is an evidence record's, not the file's


@dataclass(frozen=True)
class Gap:
    start: datetime
    end: datetime


@dataclass(frozen=True)
class Coverage:
    covered: bool  # from `since` until now, with no gap, and with every signature passing
    answer: str
    since: datetime
    until: datetime
    first_stamp: datetime | None
    spans: list[Span]
    gaps: list[Gap]


def coverage(judgement: Judgement, intake: datetime) -> Coverage:
    now = judgement.now
    # The records of several revisions share their later tokens.
    found = dict.fromkeys(_span(each, judgement) for each in judgement.stamps)
    spans = sorted(filter(None, found), key=lambda span: span.start)
    first = spans[0].start if spans else None
    gaps, reached = [], first or now
    for start, end in [*((span.start, span.end) for span in spans), (now, now)]:
        if start > reached:
            gaps.append(Gap(reached, min(start, now)))
        reached = max(reached, end)
    covered = bool(spans) and not gaps and judgement.verdict is Verdict.PASSED
    return Coverage(
        covered, _answer(judgement, intake, first, gaps), intake, now, first, spans, gaps
    )


def coverage_from(judgement: Judgement, start: datetime) -> Coverage:
    """From a time that someone asks about. Every signature must be proved to have existed then."""
    whole, proved = coverage(judgement, start), proved_from(judgement)
    gaps = [Gap(max(gap.start, start), gap.end) for gap in whole.gaps if gap.end > start]
    if whole.first_stamp is None:
        return whole
    if gaps or judgement.fault:
        answer = _answer(judgement, start, whole.first_stamp, gaps)
    elif proved is None or proved > start:
        gaps = [Gap(start, proved or judgement.now)]
        answer = f"No: nothing proves that all of it existed before {day(gaps[0].end)}."
    else:
        answer = f"Yes: its time-stamps overlap without a gap from {day(start)} until today."
    return replace(whole, covered=not gaps and not judgement.fault, answer=answer, gaps=gaps)


def proved_from(judgement: Judgement) -> datetime | None:
    """By when all that the verdict is about is proved to have existed. None if some of it is not."""
    times = [each.stamp.time if each.stamp else each.poe for each in judgement.subjects]
    return max(filter(None, times)) if times and all(times) else None


def _span(stamp: Stamp, judgement: Judgement) -> Span | None:
    """None for a stamp that never was any good."""
    faults, signer, time = stamp.check.faults, stamp.token.signed.signer, stamp.token.time
    if not (signer and time and stamp.check.path and stamp.check.path.anchored):
        return None
    if any(fault.since is None and not fault.curable for fault in faults):
        return None
    ends = [Limit(fault.since, fault.sentence) for fault in faults if fault.since]
    end = earliest([stamp.horizon(FOREVER, judgement.policy), *ends, *stamp.check.voided])
    if end is None or end.at <= time:
        return None
    return Span(signer.name, time, end.at, end.cause, not faults, stamp in judgement.record_stamps)


def _answer(judgement: Judgement, intake: datetime, first: datetime | None, gaps: list[Gap]) -> str:
    if first is None:
        return "No: no sound time-stamp has covered it yet."
    if gaps:
        return f"No: no time-stamp was in force from {day(gaps[0].start)} to {day(gaps[0].end)}."
    if judgement.fault:
        return f"No: its time-stamps have no gap, but it does not pass. {judgement.fault.sentence}"
    if day(first) > day(intake):
        return (
            f"Yes: its time-stamps overlap from {day(first)} until today. From its intake on "
            f"{day(intake)} until then, any signature was valid by itself."
        )
    return (
        f"Yes: its time-stamps overlap without a gap from its intake on {day(intake)} until today."
    )
