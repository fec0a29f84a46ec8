"""Judges the chain of tokens that one tree's records share, with no document at hand."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_index import ChainState
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.basics.errors import UnreadableError
from preservation.evidence.decision import Validation
from preservation.evidence.evidence_records import chain_renewal
from preservation.evidence.signatures.assessments import Stamp
from preservation.formats.evidence_records.reader import read_chains
from preservation.formats.evidence_records.syntax import ArchiveTimestamp
from preservation.worker.validation import Validator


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
    renewal = chain_renewal(validation.judgement, validation.failures, validator.strategy)
    return JudgedChain(branch, file.hash, timestamps, validation, *renewal)


def _is_unexpired(stamp: Stamp, now: datetime) -> bool:
    return stamp.token.signed.signer is not None and now <= stamp.token.signed.signer.not_after
