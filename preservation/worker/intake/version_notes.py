"""Adds each document's versions to its receipt, once all files are in and the order cannot matter."""

from collections.abc import Sequence
from dataclasses import replace

from preservation.archive.documents import queries, versions
from preservation.archive.repository import Repository
from preservation.worker.intake.step import Receipt


def with_versions(repository: Repository, receipts: Sequence[Receipt]) -> list[Receipt]:
    now, found = repository.clock.now(), []
    with repository.database.read() as connection:
        linked = versions.those_with_versions(connection, [each.id for each in receipts if each.id])
        for receipt in receipts:
            if receipt.id in linked:
                document = queries.document(connection, receipt.id, now)
                receipt = replace(
                    receipt,
                    previous_version=document.previous_version,
                    next_versions=document.next_versions,
                    version_note=versions.in_words(connection, document),
                )
            found.append(receipt)
    return found
