"""Gets a tree its token, if it can from another provider than the documents', and stores it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

import structlog

from preservation.archive import journal
from preservation.archive.evidence_records import tree_index
from preservation.archive.evidence_records.adoption import BoughtToken, adopt_trees
from preservation.archive.evidence_records.tree_file import NewTree
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import try_writing
from preservation.basics.errors import PreservationError
from preservation.worker.timestamping import NoTokenError, Purchase, Timestamper, TokenRequirements
from preservation.x509.certificate import fingerprint

_NUMBERS_A_SECOND = 10**6  # which keeps a number exact in JSON until the year 2255

log = structlog.get_logger()


@dataclass(frozen=True)
class TreeStamper:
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
