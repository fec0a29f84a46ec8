"""What does a document need next, and which proof protects it: its own time-stamps, or its records?

Intake, renewal, the dry run, `show` and `inspect` all ask `decide`. Renewal carries out the action
and asks again, until there is none. The rules for each kind of proof are in `plan.py` and
`evidence_records.py`.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Protocol

from preservation.evidence.evidence_records import is_lost, plan_by_record
from preservation.evidence.model import ValidationItem
from preservation.evidence.plan import (
    FetchFailures,
    Plan,
    Purpose,
    data_deadlines,
    is_near,
    make_plan,
)
from preservation.evidence.signatures.judgement import Judgement, is_savable
from preservation.evidence.strategy import Strategy
from preservation.evidence.terms import DAILY, MARGIN

_NEEDS_RECORD = (
    "It needs its evidence record: the file alone does not show the whole proof. "
    "Export both with `export --evidence-record`."
)


@dataclass(frozen=True)
class Validation:
    """A judgement, made with all the validation data that could be had."""

    judgement: Judgement
    failures: FetchFailures  # why the rest could not be had
    outside: list[ValidationItem]  # what it was judged with, beside the file's own data


class Document(Protocol):
    """One revision of a document. Judging costs time, so each property is asked only if it matters."""

    @property
    def takes_timestamps(self) -> bool: ...

    @property
    def appends(self) -> bool:
        """A new revision keeps the bytes before it, and so their evidence records."""

    @property
    def is_original(self) -> bool:
        """Nothing has been added to the file as it was received."""

    @property
    def has_records(self) -> bool: ...

    @property
    def alone(self) -> Validation:
        """Of the file without its evidence records."""

    @property
    def with_records(self) -> Validation: ...

    @property
    def if_rewritten(self) -> Judgement:
        """Without its records, and with only the data of `with_records`, which it would gain."""

    @property
    def passes_offline(self) -> bool:
        """With its evidence records, and with no validation data but what the two hold."""


@dataclass(frozen=True)
class TokenRefusal:
    """Why no TSA has given a token for the document's time-stamp."""

    is_budget_spent: bool = False
    is_rate_limited: bool = False
    retry_at: datetime | None = None  # when one can be asked for again, if that is known


@dataclass(frozen=True)
class Progress:
    """What is known beside the document: how it stood before, and how far this attempt has come."""

    was_protected_by_record: bool = False
    is_requested: bool = False  # an operator wants a time-stamp, due or not
    made: tuple[Purpose, ...] = ()  # of each revision so far
    refusal: TokenRefusal | None = None


_AT_FIRST = Progress()


@dataclass(frozen=True)
class AppendStamp:
    """A revision with validation data and a document time-stamp, as `plan` describes it."""

    alone: Validation
    plan: Plan

    @property
    def purpose(self) -> Purpose:
        return self.plan.purpose or Purpose.REQUEST


@dataclass(frozen=True)
class AppendData:
    """A revision with validation data alone, which the next evidence record covers."""


@dataclass(frozen=True)
class AskForData:
    """The file lacks validation data, but would lose its proof if it were written anew."""


Action = AppendStamp | AppendData | AskForData


@dataclass(frozen=True)
class Decision:
    validation: Validation  # it gives the verdict
    plan: Plan  # it gives the state and the deadline
    action: Action | None
    next_look: datetime  # when to decide again, if nothing fails
    with_records: Judgement | None = None  # if the file falls short alone, and its records do too
    needs_record: bool = False  # though its own time-stamps ought to protect it
    excuses_refusal: bool = False  # the refusal of a token is no fault, since the records stand in

    @property
    def judgement(self) -> Judgement:
        return self.validation.judgement

    @property
    def warnings(self) -> list[str]:
        return ([_NEEDS_RECORD] if self.needs_record else []) + self.judgement.warnings


def decide(document: Document, strategy: Strategy, progress: Progress = _AT_FIRST) -> Decision:
    is_requested = progress.is_requested and document.takes_timestamps and not progress.made

    # 1. Evidence records are the way by the settings, or by the format.
    if _is_kept_by_record(document, strategy) and not is_requested:
        return _by_records(document, strategy, progress)

    # 2. The records are looked at only if the file falls short by itself.
    own = by_own_stamps(document.alone, strategy, progress)
    alone, plan, with_records = own.judgement, own.plan, None
    if (alone.faults or alone.lapse) and document.has_records:
        with_records = document.with_records.judgement

    # 3. The file has lost a proof for good, which its records still give.
    if with_records and not is_requested and not _stamps_can_help(alone, with_records):
        return _by_records(document, strategy, progress)

    # 4. Its time-stamp will not come in time, so the records stand in until it does.
    refusal = None if is_requested else progress.refusal
    if refusal and _must_do_without_stamp(document, plan, refusal, progress):
        decision = _by_records(document, strategy, progress, refusal.retry_at or alone.now + DAILY)
        return replace(decision, excuses_refusal=refusal.is_budget_spent or refusal.is_rate_limited)

    # 5. It gets the time-stamps that it needs. Until they protect it, its records may.
    wants_stamp = (is_requested or _needs_stamp(plan, progress)) and not progress.refusal
    stamp = AppendStamp(document.alone, plan) if wants_stamp else None
    have_stood_in = wants_stamp and progress.was_protected_by_record
    if have_stood_in or (with_records and _records_prove_more(alone, with_records)):
        decision = _by_records(document, strategy, progress, own.next_look)
        return replace(decision, action=stamp or decision.action)
    return replace(own, action=stamp, with_records=with_records)


def by_own_stamps(
    alone: Validation, strategy: Strategy, progress: Progress = _AT_FIRST
) -> Decision:
    """How a file stands by itself, with no action."""
    plan = make_plan(alone.judgement, alone.failures, strategy)
    return Decision(alone, plan, None, plan.next_look(alone.judgement.now, bool(progress.made)))


def _by_records(
    document: Document, strategy: Strategy, progress: Progress, stamp_at: datetime | None = None
) -> Decision:
    """`stamp_at` is when to see to the file's own time-stamps again, if it still gets any."""
    validation = document.with_records
    judgement, action = validation.judgement, None

    def planned(*, takes_data: bool) -> Plan:
        return plan_by_record(
            judgement,
            validation.failures,
            strategy,
            is_original=document.is_original,
            appends=document.appends,
            takes_data=takes_data,
        )

    plan = planned(takes_data=True)
    if plan.purpose and Purpose.DATA_ALONE not in progress.made:
        action = _how_to_add_data(document)
        if action is None:
            plan = planned(takes_data=False)
    next_look = plan.next_look(judgement.now, bool(progress.made))
    if stamp_at:
        plan, next_look = replace(plan, only_renewal_left=False), min(next_look, stamp_at)
    needs_record = bool(judgement.records) and not _is_kept_by_record(document, strategy)
    return Decision(validation, plan, action, next_look, needs_record=needs_record)


def _how_to_add_data(document: Document) -> AppendData | AskForData | None:
    """A file that is written anew leaves its records behind. None if it passes without the data."""
    if document.appends:
        return AppendData()
    if _stamps_can_help(document.if_rewritten, document.with_records.judgement):
        return AppendData()
    return None if document.passes_offline else AskForData()


def _is_kept_by_record(document: Document, strategy: Strategy) -> bool:
    return strategy.by_record or not document.takes_timestamps


def _needs_stamp(plan: Plan, progress: Progress) -> bool:
    """One attempt buys one time-stamp, and then at most the second provider's."""
    if not progress.made:
        return plan.purpose is not None
    [first, *later] = progress.made
    is_after_first_stamp = not later and first not in (Purpose.SECOND_TSA, Purpose.DATA_ALONE)
    return is_after_first_stamp and plan.purpose is Purpose.SECOND_TSA


def _must_do_without_stamp(
    document: Document, plan: Plan, refusal: TokenRefusal, progress: Progress
) -> bool:
    if Purpose.DATA_ALONE in progress.made:  # it has just gained its data, for that very reason
        return True
    alone = document.alone.judgement
    is_late = plan.deadline is not None and plan.deadline.at <= alone.now + MARGIN
    if plan.is_for_second_provider or not (is_late or refusal.is_budget_spent):
        return False
    if refusal.is_budget_spent or refusal.is_rate_limited:  # limits leave room for a record's token
        return True
    if any(is_near(limit.at, alone.now) for limit in data_deadlines(alone)):
        return True  # data that will soon be gone must not wait for the TSA
    with_records = document.with_records.judgement  # in an outage, only a record that it has helps
    until = with_records.protection if with_records.recorded_up_to else None
    return until is not None and (alone.protection is None or until.at > alone.protection.at)


def _stamps_can_help(alone: Judgement, with_records: Judgement) -> bool:
    """False once the file by itself has lost, for good, a proof that its records still give."""
    stamps = [assessment.stamp for assessment in alone.assessments if assessment.stamp]
    if stamps and not stamps[-1].time and is_savable(stamps[-1].check):
        return True  # its root may yet be trusted, or its status be had
    pairs = zip(alone.best_case.subjects, with_records.best_case.subjects, strict=False)
    now = alone.now
    return all(is_lost(other.check, now) for own, other in pairs if is_lost(own.check, now))


def _records_prove_more(alone: Judgement, with_records: Judgement) -> bool:
    """Today: a signature passes only with the records, or only they still protect it."""
    if not with_records.recorded_up_to:
        return False
    return len(with_records.faults) < len(alone.faults) or alone.lapse is not None
