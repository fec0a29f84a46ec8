"""Buys an XML signature's time-stamps, and keeps each in case the next cannot be had at once.

Otherwise each new try would pay for it again, and under a tight rate limit never get further. The
validation data under the token is kept too, since the CA's next answer would not fit it. The XML is
not: it may come from an encrypted file.
"""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from preservation.archive.database.properties import ValidationCache
from preservation.evidence.model import ValidationItem, read_item
from preservation.evidence.signatures.assessments import Stamp
from preservation.evidence.terms import ProblemKind
from preservation.formats.cms import read_token
from preservation.formats.interface import Stampable
from preservation.worker.timestamping import NoTokenError, Timestamper, TokenRequirements
from preservation.worker.validation import Validator

KEEP_FOR = timedelta(days=7)


@dataclass(frozen=True)
class KeepingTimestamper:
    cache: ValidationCache
    validator: Validator
    timestamper: Timestamper
    is_urgent: bool

    def kept_data(self, name: str) -> list[ValidationItem] | None:
        # With an item gone, the token no longer fits, which `stamp` finds out.
        kept = self._kept(name)
        found = filter(None, map(self.cache.get, kept[1] if kept else ()))
        return list(map(read_item, found)) if kept else None

    def stamp(
        self, name: str, draft: Stampable, data: Sequence[ValidationItem]
    ) -> tuple[bytes, Stamp] | None:
        if kept := self._kept(name):
            checked = self.validator.check_token(read_token(kept[0], draft.imprint))
            if not checked.problem:
                return kept[0], checked.stamp
        try:
            purchase = self.timestamper.buy(lambda _room: draft, TokenRequirements())
        except NoTokenError as error:
            if self.is_urgent and error.problem_kind is ProblemKind.FAILED:
                return None  # an open document time-stamp may still be had, and protects it too
            raise
        self._keep(name, purchase.reply.der, data)
        return purchase.reply.der, purchase.stamp

    def _keep(self, name: str, token: bytes, data: Sequence[ValidationItem]) -> None:
        until = self.validator.clock.now() + KEEP_FOR
        # Each item has its own entry, as one large CRL may lie under many tokens.
        keys = [f"kept item {item.fingerprint}" for item in data]
        for key, item in zip(keys, data, strict=True):
            self.cache.put(key, item.der, until)
        entry = json.dumps([base64.b64encode(token).decode(), keys])
        self.cache.put(f"kept token {name}", entry.encode(), until)

    def _kept(self, name: str) -> tuple[bytes, list[str]] | None:
        """The token, and the keys of its data."""
        if not (entry := self.cache.get(f"kept token {name}")):
            return None
        token, keys = json.loads(entry)
        return base64.b64decode(token), keys
