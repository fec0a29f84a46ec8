"""Makes a hash tree, over revisions or over the chains that it renews: its leaves, and its token."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime

import structlog

from preservation.archive import journal
from preservation.archive.evidence_records import tree_index
from preservation.archive.evidence_records.adoption import BoughtToken, adopt_trees
from preservation.archive.evidence_records.tree_file import CoveredToken, NewTree, TreeLeaf
from preservation.archive.evidence_records.tree_index import chain_subject
from preservation.archive.evidence_records.tree_reader import TreeReader, first_list
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import try_writing
from preservation.basics.errors import PreservationError, UnreadableError
from preservation.evidence.decision import Validation
from preservation.evidence.evidence_records import data_for_last_token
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
from preservation.worker.timestamping import NoTokenError, Purchase, Timestamper, TokenRequirements
from preservation.worker.validation import Validator
from preservation.x509.certificate import fingerprint

_Entry = tuple[str, str, str, bytes]  # as `waiting_leaves.ready` gives it

_NUMBERS_A_SECOND = 10**6  # which keeps a number exact in JSON until the year 2255

log = structlog.get_logger()


@dataclass(frozen=True)
class TreeStamper:
    """Gets a tree its token, if it can from another provider than the documents', and stores it."""

    repository: Repository
    timestamper: Timestamper
    on_tree: Callable[[], None]

    def from_another_provider(self, required: TokenRequirements) -> TokenRequirements | None:
        """Than the one that is likely to stamp the documents. None if the settings name no other.

        It only saves tokens: the job looks at who has stamped them, and adds what is lacking.
        """
        if len(self.repository.settings.tsa) < 2:
            return None
        (_, own), *others = self.timestamper.providers().items()
        among = tuple(name for name, provider in others if provider is None or provider != own)
        return replace(required, avoid=own, among=among, may_be_open=False) if among else None

    def avoiding(self, provider: str, required: TokenRequirements) -> TokenRequirements | None:
        """None if every TSA is known to be of this provider."""
        among = tuple(name for name, own in self.timestamper.providers().items() if own != provider)
        return replace(required, avoid=provider, among=among, may_be_open=False) if among else None

    def stamp(self, tree: NewTree, required: TokenRequirements) -> None:
        try_writing(self.repository.store)  # a token that cannot be stored is lost
        purchase = self._buy(tree, replace(required, hash_name=tree.hash))
        assert purchase.stamp.time is not None
        store, validator = self.repository.store, self.timestamper.validator
        with journal.writing(self.repository):
            self.repository.explain_folder(layout.TREES)
            self.repository.save_validation_data(tree.data)
            number = self._new_number(purchase.reply.der, purchase.stamp.time)
            if not store.create(
                layout.tree_key(number), tree.encode(purchase.reply.der, purchase.stamp.time)
            ):
                raise PreservationError(
                    f"Another process has made {layout.tree_key(number)}; run only one daemon."
                )
            end = purchase.stamp.horizon(validator.clock.now(), validator.rules.policy)
            adopt_trees(self.repository, BoughtToken(number, purchase.tsa, end.at))
        self.on_tree()
        log.info("tree stamped", tree=number, leaves=len(tree.leaves), tsa=purchase.tsa)

    def _buy(self, tree: NewTree, required: TokenRequirements) -> Purchase[NewTree]:
        # Under `two_providers`, records that stand in for stamps get a token from each, in order.
        strategy = self.timestamper.validator.strategy
        is_free = required.among is None and not (strategy.by_record and strategy.two_providers)
        if is_free and (preferred := self.from_another_provider(required)):
            with suppress(NoTokenError):  # it is asked again, to renew this tree
                return self.timestamper.buy(lambda _room: tree, preferred)
        return self.timestamper.buy(lambda _room: tree, required)

    def _new_number(self, token: bytes, time: datetime) -> int:
        """Higher than any known tree's, and none that a tree which is away could have.

        So it is no count: it is the token's time in seconds, and six digits from its hash.
        """
        adopt_trees(self.repository)
        with self.repository.database.read() as connection:
            highest = tree_index.highest_number(connection)
        start = max(highest + 1, int(time.timestamp()) * _NUMBERS_A_SECOND)
        return start + int(fingerprint(token), 16) % _NUMBERS_A_SECOND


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
                validation = self._validator.validate_record(read_unlinked(data))
                if _can_wait(validation):
                    return False
                last = syntax.parse(data).chains[-1][-1].token
                self._keep_data(last, validation)
            else:
                self._gather_for_chain(_reading_order(entry)[0])
            return True
        return False

    def _gather_for_chain(self, number: int) -> None:
        if number not in self._heads:
            chain = judge_chain(self._reader, self._validator, number)
            self._keep_data(chain.timestamps[-1].token, chain.validation)
            self._heads[number] = chain.head

    def _keep_data(self, token: bytes, validation: Validation) -> None:
        items = (
            self._items.setdefault(item, item) for item in data_for_last_token(validation.judgement)
        )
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


def _can_wait(imported: Validation) -> bool:
    """Once it is covered, it cannot take the validation data that an outage now keeps from it."""
    judgement, failures = imported.judgement, imported.failures
    now, policy = judgement.now, judgement.policy
    ends = (each.horizon(now, policy) for each in judgement.best_case.outermost_stamps)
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
