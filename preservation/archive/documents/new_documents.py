"""Enters the documents that have been taken in, many at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import compress
from typing import Any

from sqlalchemy import Connection

from preservation.archive.documents import catalog, chain_tops, versions
from preservation.archive.documents.evidence_cache import store_facts
from preservation.archive.store.labels import Label


@dataclass(frozen=True)
class NewDocument:
    label: Label
    label_version: int
    columns: dict[str, Any]  # from its first judgement
    summary: catalog.Summary | None  # None if it could not be opened
    facts: bytes
    prefixes: dict[int, str]


def insert_all(
    connection: Connection, documents: Sequence[NewDocument], policy_version: int, now: datetime
) -> list[bool]:
    """False for each that is there already, and is left as it is."""
    were_added = [
        catalog.insert_document(connection, each.label, each.label_version, policy_version, now)
        for each in documents
    ]
    added = {each.label.id: each for each in compress(documents, were_added)}
    store_facts(connection, {key: each.facts for key, each in added.items()})
    catalog.update_documents(connection, [(key, 1, each.columns) for key, each in added.items()])
    versions.record_prefixes(connection, {key: each.prefixes for key, each in added.items()})
    for tops in {each.summary.tops for each in added.values() if each.summary}:
        chain_tops.save(connection, tops)
    return were_added
