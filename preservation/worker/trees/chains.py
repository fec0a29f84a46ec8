"""Judges the chain of tokens that one tree's records share, with no document at hand."""

from dataclasses import dataclass, replace
from datetime import datetime

from preservation.archive.database.trees import ChainState
from preservation.archive.trees.tree_file import DamagedTreeError
from preservation.archive.trees.tree_reader import TreeReader
from preservation.errors import UnreadableError
from preservation.evidence.findings import earliest
from preservation.evidence.plan import PAIR_WITHIN, due_date, has_silent_ca
from preservation.evidence.record_plan import renewal_date
from preservation.evidence.signatures.assessments import Stamp
from preservation.formats.evidence_records.reader import read_chains
from preservation.formats.evidence_records.syntax import ArchiveTimestamp
from preservation.worker.renewal.by_record import judge_record
from preservation.worker.validation import Evaluation, Validator


@dataclass(frozen=True)
class JudgedChain:
    tree: int
    head: int
    hash: str
    timestamps: list[ArchiveTimestamp]
    evaluation: Evaluation
    due_at: datetime | None  # None if no token counts, so that none could help
    outlast: datetime | None  # what a renewal must do, to be worth its token

    @property
    def stamps(self) -> list[Stamp]:
        return self.evaluation.judgement.record_stamps

    @property
    def state(self) -> ChainState:
        now = self.evaluation.judgement.now
        failing = [each for each in self.stamps if not each.time]
        if not failing:
            return ChainState.SOUND
        may_count = all(each.is_open and _is_unexpired(each, now) for each in failing)
        return ChainState.OPEN if may_count else ChainState.BROKEN


def judge_chain(reader: TreeReader, validator: Validator, tree: int) -> JudgedChain:
    """By way of its first leaf. Raises DamagedTreeError."""
    head, file = reader.head_of(tree), reader.file(tree)
    timestamps = reader.chain(tree, 0, head)
    try:
        record = read_chains([timestamps], lambda _name: file.leaf(0).value, 0)
    except UnreadableError:
        raise DamagedTreeError(tree) from None
    if record.fault:
        raise DamagedTreeError(tree)
    evaluation = judge_record(validator, record)
    return JudgedChain(tree, head, file.hash, timestamps, evaluation, *_due(evaluation, validator))


def _due(evaluation: Evaluation, validator: Validator) -> tuple[datetime | None, datetime | None]:
    judgement, strategy = evaluation.judgement, validator.strategy
    now, policy, (*earlier, last) = judgement.now, judgement.policy, judgement.record_stamps
    if last.is_open:  # it is waited for, as long as it would last
        last = replace(last, presumed=True)
    elif not last.time:
        return now if judgement.recorded_up_to else None, None
    elif has_silent_ca(last.check, evaluation.failures, now):
        return now, None
    guards = [last]
    if strategy.by_record and strategy.two_providers:
        guards += [each for each in earlier[-1:] if _is_partner(each, last)]
    ends = ((each.check.retired or each.horizon(now, policy)).at for each in guards)
    due_at = min(renewal_date(each, now, policy, strategy) for each in guards)
    # Data that came too late for its own token lies under none, until the next renewal.
    late = earliest(limit for each in earlier if each.time for limit in each.check.data_limits)
    if (
        late
        and last.time
        and (sooner := due_date(last.time, late.at, strategy.renew_before)) < due_at
    ):
        return sooner, None
    return due_at, min(ends)


def _is_partner(before: Stamp, last: Stamp) -> bool:
    return bool(before.time and last.time and last.time - before.time <= PAIR_WITHIN)


def _is_unexpired(stamp: Stamp, now: datetime) -> bool:
    return stamp.token.signed.signer is not None and now <= stamp.token.signed.signer.not_after
