"""What attempts at documents read when they begin and write when they end, for many at a time.

One writer works at a time, so all that can be worked out is in an `AttemptRecord` beforehand.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection

from preservation.archive.database.properties import CachedData, put_in_cache
from preservation.archive.documents import catalog, chain_tops, versions
from preservation.archive.documents.catalog import DocumentRow, Part, Summary
from preservation.archive.documents.evidence_cache import facts_of, store_facts
from preservation.archive.evidence_records import tree_index, waiting_leaves
from preservation.archive.evidence_records.tree_index import KnownLeaves
from preservation.archive.evidence_records.waiting_leaves import Waiting
from preservation.archive.ledger.hash_chain import NewEvent
from preservation.archive.ledger.logged_documents import LoggedDocument, logged_by_id


@dataclass(frozen=True)
class KnownDocument:
    row: DocumentRow
    parts: list[Part]
    facts: bytes | None
    waiting: list[Waiting]  # for a hash tree
    leaves: KnownLeaves | None  # None if its earlier versions may have some, which takes its bytes
    logged: LoggedDocument | None  # None if the ledger could not be read for the whole batch


@dataclass(frozen=True)
class AttemptRecord:
    document_id: str
    columns: dict[str, Any]
    summary: Summary | None
    facts: bytes | None  # None if those that are stored still hold, as with the next two
    prefixes: dict[int, str] | None
    waiting: list[Waiting] | None
    adopted: list[dict[str, Any]]
    made: list[dict[str, Any]]
    needed_chains: list[int]  # trees whose chains had been ended
    met_damaged_tree: bool
    fetched: list[CachedData]
    events: list[NewEvent]


def known_documents(connection: Connection, ids: Sequence[str]) -> dict[str, KnownDocument]:
    """Of those that are still there."""
    rows, parts = catalog.document_rows(connection, ids), catalog.parts_of_all(connection, ids)
    facts, waiting = facts_of(connection, ids), waiting_leaves.of_documents(connection, ids)
    hashes = [part.sha256 for each in parts.values() for part in each]
    leaves, logged = tree_index.known_leaves(connection, hashes), logged_by_id(connection, ids)
    heirs = versions.with_recorded_prefix(connection, ids)

    def own_leaves(row: DocumentRow) -> KnownLeaves | None:
        may_inherit = row.id in heirs or row.proper_end is None  # or its prefixes are not listed
        return None if may_inherit else leaves.among({part.sha256 for part in parts[row.id]})

    return {
        row.id: KnownDocument(
            row,
            parts[row.id],
            facts.get(row.id),
            waiting[row.id],
            own_leaves(row),
            logged.get(row.id),
        )
        for row in rows
    }


def save_facts(records: Sequence[AttemptRecord], connection: Connection) -> None:
    """They are most of the bytes. By id, so that two writers cannot wait for each other."""
    facts = {each.document_id: each.facts for each in records if each.facts is not None}
    store_facts(connection, dict(sorted(facts.items())))


def save(connection: Connection, records: Sequence[AttemptRecord]) -> None:
    """All but their facts, dependencies and events. It takes one statement for each table."""
    adopted = [row for each in records for row in each.adopted]
    made = [row for each in records for row in each.made]
    catalog.insert_revisions(connection, adopted, first_hand=False)
    catalog.insert_revisions(connection, made, first_hand=True)
    catalog.update_documents(
        connection, [(r.document_id, r.columns["revisions"], r.columns) for r in records]
    )
    waiting = {r.document_id: r.waiting for r in records if r.waiting is not None}
    waiting_leaves.replace(connection, waiting)
    put_in_cache(connection, [data for each in records for data in each.fetched])
    for tops in {each.summary.tops for each in records if each.summary}:
        chain_tops.save(connection, tops)
    prefixes = {r.document_id: r.prefixes for r in records if r.prefixes is not None}
    versions.record_prefixes(connection, prefixes)
    if needed := [tree for each in records for tree in each.needed_chains]:
        tree_index.revive(connection, needed)
    if any(each.met_damaged_tree for each in records):
        tree_index.check_all_again(connection)
