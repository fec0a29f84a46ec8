"""Works out the leaves of a new tree: for revisions, or for the chains that it renews."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from preservation.archive.evidence_records.tree_file import CoveredToken, NewTree, TreeLeaf
from preservation.archive.evidence_records.tree_index import chain_subject
from preservation.archive.evidence_records.tree_reader import TreeReader, first_list
from preservation.archive.store import layout
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import ValidationItem
from preservation.evidence.plan import FailureKind, is_near
from preservation.formats.evidence_records import hash_tree, syntax
from preservation.formats.evidence_records.completion import (
    as_in_token,
    completed_token,
    with_last_token,
)
from preservation.formats.evidence_records.reader import read_unlinked
from preservation.formats.evidence_records.syntax import Chains
from preservation.worker.evidence_records.chains import judge_chain
from preservation.worker.renewal.by_record import data_to_keep, judge_record
from preservation.worker.validation import Evaluation, Validator

_Entry = tuple[str, str, str, bytes]  # as `waiting_leaves.ready` gives it


class TreeBuilder:
    """For one tree. `problems` tells of the records that had to be left out."""

    def __init__(self, reader: TreeReader, validator: Validator, hash_name: str) -> None:
        self._reader, self._validator, self._hash = reader, validator, hash_name
        self._data: dict[bytes, dict[ValidationItem, None]] = defaultdict(dict)  # by last token
        self._items: dict[ValidationItem, ValidationItem] = {}  # thousands of tokens share a CRL
        self._heads: dict[int, int] = {}
        self.problems: dict[str, None] = {}

    def renewal(self, numbers: Iterable[int]) -> NewTree:
        """A time-stamp renewal of the chains that these trees start."""
        for number in numbers:
            with self._leaving_out():
                self._gather_for_chain(number)
        covered, leaves = self._covered(), []
        for number, head in self._heads.items():
            *earlier, last = self._reader.chain(number, 0, head)
            last = replace(last, token=covered[last.token].whole())
            hashes = first_list(self._hash, [*earlier, last])
            leaves.append(
                TreeLeaf(chain_subject(number), str(head), hash_tree.node(self._hash, hashes))
            )
        return NewTree(self._hash, leaves, covered, is_renewal=True)

    def over_revisions(self, entries: Iterable[_Entry]) -> NewTree:
        """Those that follow a record are hash-tree renewals of it."""
        leaves, by_record = [], {}
        for entry in entries:
            _, subject, follows, digest = entry
            if follows:
                by_record[subject, follows] = entry  # versions of a document share records
            else:
                leaves.append(TreeLeaf(subject, "", digest))
        renewals = [
            each for each in sorted(by_record.values(), key=_reading_order) if self._gather(each)
        ]
        covered = self._covered()
        leaves += filter(None, (self._renewed_leaf(each, covered) for each in renewals))
        return NewTree(self._hash, leaves, covered)

    def _gather(self, entry: _Entry) -> bool:
        document_id, _, follows, _ = entry
        with self._leaving_out():
            if layout.imported_record(follows):
                data = self._reader.imported(document_id, follows)
                evaluation = judge_record(self._validator, read_unlinked(data))
                if _can_wait(evaluation):
                    return False
                last = syntax.parse(data).chains[-1][-1].token
                self._keep_data(last, evaluation)
            else:
                self._gather_for_chain(_reading_order(entry)[0])
            return True
        return False

    def _gather_for_chain(self, number: int) -> None:
        if number not in self._heads:
            chain = judge_chain(self._reader, self._validator, number)
            self._keep_data(chain.timestamps[-1].token, chain.evaluation)
            self._heads[number] = chain.head

    def _keep_data(self, token: bytes, evaluation: Evaluation) -> None:
        items = (self._items.setdefault(item, item) for item in data_to_keep(evaluation))
        self._data[token] |= dict.fromkeys(items)

    def _covered(self) -> dict[bytes, CoveredToken]:
        return {
            token: CoveredToken.cut(completed_token(token, items), map(as_in_token, items))
            for token, items in self._data.items()
        }

    def _renewed_leaf(self, entry: _Entry, covered: dict[bytes, CoveredToken]) -> TreeLeaf | None:
        document_id, subject, follows, digest = entry
        chains: Chains
        with self._leaving_out():
            if layout.imported_record(follows):
                chains = syntax.parse(self._reader.imported(document_id, follows)).chains
            else:
                tree, position = _reading_order(entry)
                chains = self._reader.chains(document_id, tree, position, self._heads[tree])
                follows += f".{self._heads[tree]}"
            chains = with_last_token(chains, covered[chains[-1][-1].token].whole())
            return TreeLeaf(subject, follows, hash_tree.renewed_leaf(self._hash, digest, chains))
        return None

    @contextmanager
    def _leaving_out(self) -> Iterator[None]:
        """One record that cannot be read never stops the others."""
        try:
            yield
        except UnreadableError as error:
            self.problems[str(error)] = None


def _can_wait(imported: Evaluation) -> bool:
    """Once it is covered, it cannot take the validation data that an outage now keeps from it."""
    judgement, failures = imported.judgement, imported.failures
    now, policy = judgement.now, judgement.policy
    ends = (each.horizon(now, policy) for each in judgement.prospect.outermost_stamps)
    return not any(is_near(each.at, now) for each in ends) and any(
        need.key in failures
        and failures[need.key].kind is FailureKind.OUTAGE
        and not is_near(need.last_chance(now), now)
        for need in judgement.needs
        if need.essential
    )


def _reading_order(entry: _Entry) -> tuple[int, int]:
    """The tree and the position of the leaf that it follows. Imported records come first."""
    tree, _, position = entry[2].partition(".")
    return (int(tree), int(position)) if position.isdecimal() else (0, 0)
