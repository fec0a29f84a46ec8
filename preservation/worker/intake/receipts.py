"""What the sender of a file is told about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto

from preservation.archive.documents import queries, versions
from preservation.archive.repository import Repository


class Result(StrEnum):
    ADDED = auto()
    KNOWN = auto()
    REFUSED = auto()


@dataclass(frozen=True)
class Receipt:
    file: str
    name: str
    result: Result
    id: str | None = None
    reason: str | None = None
    known_as: str | None = None  # the name of the document that has these bytes already
    conflicts: list[str] = field(default_factory=list)  # with what had been said of it before
    previous_version: str | None = None  # the id of the document that it extends
    next_versions: list[str] = field(default_factory=list)
    version_note: str | None = None  # those two in words


def with_versions(repository: Repository, receipts: Sequence[Receipt]) -> list[Receipt]:
    """Adds each document's versions. Call it once all files are in, so that order cannot matter."""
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
                    version_note=versions.in_words(
                        connection, document.id, document.previous_version, document.next_versions
                    ),
                )
            found.append(receipt)
    return found
