"""Keeps an archive time-stamp's token, in case the document time-stamp cannot be had at once.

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
from preservation.worker.services import Services

KEEP_FOR = timedelta(days=7)


@dataclass(frozen=True)
class KeptToken:
    der: bytes
    items: Sequence[ValidationItem]


def keep_token(services: Services, name: str, token: KeptToken) -> None:
    cache, until = ValidationCache(services.repository.database), services.clock.now() + KEEP_FOR
    # Each item has its own entry, as one large CRL may lie under many tokens.
    keys = [f"kept item {item.fingerprint}" for item in token.items]
    for key, item in zip(keys, token.items, strict=True):
        cache.put(key, item.der, until)
    entry = json.dumps([base64.b64encode(token.der).decode(), keys])
    cache.put(f"kept token {name}", entry.encode(), until)


def kept_token(services: Services, name: str) -> KeptToken | None:
    cache = ValidationCache(services.repository.database)
    if not (entry := cache.get(f"kept token {name}")):
        return None
    token, keys = json.loads(entry)
    # With an item gone, the token no longer fits, which whoever checks it finds out.
    items = [read_item(der) for key in keys if (der := cache.get(key))]
    return KeptToken(base64.b64decode(token), items)
