"""Judges the chain of tokens that one tree's records share, with no document at hand."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_index import ChainState
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.basics.errors import UnreadableError
from preservation.evidence.decision import Validation
from preservation.evidence.plan import PAIR_WITHIN, has_silent_ca
from preservation.evidence.record_plan import renewal_date
from preservation.evidence.signatures.assessments import Stamp
from preservation.evidence.signatures.judgement import Judgement
from preservation.formats.evidence_records.reader import read_chains
from preservation.formats.evidence_records.syntax import ArchiveTimestamp
from preservation.worker.validation import Validator
from preservation.x509.certificate import Certificate


@dataclass(frozen=True)
class JudgedChain:
    branch: list[int]  # the trees, from the chain's first to its head
    hash: str
    timestamps: list[ArchiveTimestamp]
    validation: Validation
    due_at: datetime | None  # None if no token counts, so that none could help
    outlast: datetime | None  # what a renewal must do, to be worth its token

    @property
    def head(self) -> int:
        return self.branch[-1]

    @property
    def stamps(self) -> list[Stamp]:
        return self.validation.judgement.record_stamps

    @property
    def state(self) -> ChainState:
        now = self.validation.judgement.now
        failing = [each for each in self.stamps if not each.time]
        if not failing:
            return ChainState.SOUND
        may_count = all(each.is_open and _is_unexpired(each, now) for each in failing)
        return ChainState.OPEN if may_count else ChainState.BROKEN


def judge_chain(reader: TreeReader, validator: Validator, tree: int) -> JudgedChain:
    """The best of its branches. Raises DamagedTreeError."""
    judged = (_judge_branch(reader, validator, branch) for branch in reader.branches(tree))
    return min(judged, key=_rank)


def choose_head(reader: TreeReader, validator: Validator, tree: int) -> int | None:
    """None if the chain has only one branch, or cannot be read."""
    with suppress(DamagedTreeError):
        if len(reader.branches(tree)) > 1:
            return judge_chain(reader, validator, tree).head
    return None


def _rank(chain: JudgedChain) -> tuple[datetime, bool, int]:
    """The earliest proof comes first, counting tokens whose status or trust may yet be had."""
    judgement = chain.validation.judgement
    times = (stamp.time for stamp in judgement.best_case.record_stamps if stamp.time)
    proved_at = min(times, default=datetime.max.replace(tzinfo=UTC))
    return proved_at, chain.state is ChainState.BROKEN, -chain.head


def _judge_branch(reader: TreeReader, validator: Validator, branch: list[int]) -> JudgedChain:
    """By way of the first tree's first leaf."""
    tree, file = branch[0], reader.file(branch[0])
    timestamps = reader.chain(tree, 0, branch[-1])
    try:
        record = read_chains([timestamps], lambda _name: file.leaf(0).value, 0)
    except UnreadableError:
        raise DamagedTreeError(tree) from None
    if record.fault:
        raise DamagedTreeError(tree)
    validation = validator.validate_record(record)
    return JudgedChain(branch, file.hash, timestamps, validation, *_due(validation, validator))


def _due(validation: Validation, validator: Validator) -> tuple[datetime | None, datetime | None]:
    judgement, strategy = validation.judgement, validator.strategy
    now, policy, (*earlier, last) = judgement.now, judgement.policy, judgement.record_stamps
    if last.is_open:  # it is waited for, as long as it would last
        last = replace(last, is_assumed=True)
    elif not last.time:
        return now if judgement.recorded_up_to else None, None
    elif has_silent_ca(last.check, validation.failures, now):
        return now, None
    protecting = [last]
    if strategy.by_record and strategy.two_providers:
        protecting += [each for each in earlier[-1:] if _is_partner(each, last)]
    ends = ((each.check.retired or each.horizon(now, policy)).at for each in protecting)
    due_at = min(renewal_date(each, now, policy, strategy) for each in protecting)
    assert last.time is not None
    late_ends = [end for end in _ends_of_late_data(earlier, judgement) if end > last.time]
    if late_ends:
        sooner = strategy.due_date(last.time, min(late_ends))
        if sooner < due_at:
            return sooner, None
    return due_at, min(ends)


def _ends_of_late_data(earlier: list[Stamp], judgement: Judgement) -> Iterator[datetime]:
    """Data that came too late for its own token lies under none, until the next renewal.

    While no token holds it, it is also lost when the certificate that it is about expires.
    """
    for stamp in earlier:
        if stamp.time and (path := stamp.check.path):
            yield from (limit.at for limit in stamp.check.data_limits)
            unheld = (item for item in stamp.check.used if item not in judgement.under_records)
            if any(not isinstance(item, Certificate) for item in unheld):
                yield from (certificate.not_after for certificate, _ in path.links)


def _is_partner(before: Stamp, last: Stamp) -> bool:
    return bool(before.time and last.time and last.time - before.time <= PAIR_WITHIN)


def _is_unexpired(stamp: Stamp, now: datetime) -> bool:
    return stamp.token.signed.signer is not None and now <= stamp.token.signed.signer.not_after
