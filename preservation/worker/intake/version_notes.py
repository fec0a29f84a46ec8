"""Adds each document's versions to its receipt, once all files are in and the order cannot matter."""

from collections.abc import Sequence
from dataclasses import replace

from preservation.archive.database import queries, versions
from preservation.archive.database.connection import Connection
from preservation.archive.database.queries import DocumentInfo
from preservation.archive.repository import Repository
from preservation.worker.intake.step import Receipt


def with_versions(repository: Repository, receipts: Sequence[Receipt]) -> list[Receipt]:
    now, found = repository.clock.now(), []
    with repository.database.read() as connection:
        linked = versions.those_with_versions(connection, [each.id for each in receipts if each.id])
        for receipt in receipts:
            if receipt.id not in linked:
                found.append(receipt)
                continue
            document = queries.document(connection, receipt.id, now)
            found.append(
                replace(
                    receipt,
                    previous_version=document.previous_version,
                    next_versions=document.next_versions,
                    version_note=_note(connection, document),
                )
            )
    return found


def _note(connection: Connection, document: DocumentInfo) -> str:
    sentences = []
    if previous := document.previous_version:
        sentences.append(f"It is the next version of {previous[:12]}.")
        if objection := versions.objection_to(connection, document.id):
            sentences.append(
                f"It does not take the earlier one's place as things stand: {objection}."
            )
    if later := document.next_versions:
        more = f" and {len(later) - 1:,} more" if later[1:] else ""
        sentences.append(f"It is an earlier version of {later[0][:12]}{more}.")
    return " ".join(sentences)
