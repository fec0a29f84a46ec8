"""What the demo reads from its archive between passes."""

from dataclasses import dataclass

from preservation.archive.documents import queries, schedule
from preservation.archive.documents.filters import Filter, matching
from preservation.archive.evidence_records import tree_index, waiting_leaves
from preservation.archive.repository import Repository


@dataclass(frozen=True)
class Stock:
    documents: list[queries.DocumentInfo]
    stamps: int  # the tokens bought so far for documents
    record_renewals: int  # and those that renewed the evidence records


def take_stock(repository: Repository) -> Stock:
    with repository.database.read() as connection:
        documents = list(matching(connection, Filter(), repository.clock.now()))
        revisions = (each for d in documents for each in queries.revisions(connection, d.id))
        stamps = sum(each.token_time is not None for each in revisions)
        return Stock(
            documents, stamps, sum(row.is_renewal for row in tree_index.all_trees(connection))
        )


def has_work(repository: Repository) -> bool:
    """A document is due, or a tree is to be made."""
    now = repository.clock.now()
    with repository.database.read() as connection:
        return (
            bool(schedule.due_ids(connection, now, 1))
            or any(row.due_at and row.due_at <= now for row in tree_index.chains(connection))
            or waiting_leaves.has_any(connection)
        )
