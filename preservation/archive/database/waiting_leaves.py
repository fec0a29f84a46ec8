"""The revisions that wait for the next hash tree."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, exists, insert, select

from preservation.archive.database.catalog import AT_ONCE
from preservation.archive.database.schedule import Selection, mark_due
from preservation.archive.database.tables import Document, Leaf, WaitingLeaf


class Waiting(NamedTuple):
    subject: str  # the revision's SHA-256
    follows: str  # the record that it renews, if any
    hash: str
    digest: bytes
    since: datetime
    needed_by: datetime | None
    is_awaited: bool


_OF_DOCUMENT = WaitingLeaf.document_id == bindparam("id")
_SELECT = select(*(WaitingLeaf.__table__.c[name] for name in Waiting._fields)).where(_OF_DOCUMENT)
_DELETE, _INSERT = delete(WaitingLeaf).where(_OF_DOCUMENT), insert(WaitingLeaf)


def of_document(connection: Connection, document_id: str) -> list[Waiting]:
    return [Waiting(*row) for row in connection.execute(_SELECT, {"id": document_id})]


def replace(connection: Connection, document_id: str, waiting: Sequence[Waiting]) -> None:
    connection.execute(_DELETE, {"id": document_id})
    if waiting:
        rows = [each._asdict() | {"document_id": document_id} for each in waiting]
        connection.execute(_INSERT, rows)


def ready(connection: Connection, hash_name: str) -> Iterator[tuple[str, str, str, bytes]]:
    """Each with its document's id, its subject, what it follows, and its digest."""
    row = WaitingLeaf
    query = select(row.document_id, row.subject, row.follows, row.digest).where(
        row.hash == hash_name
    )
    return iter(connection.execute(query.execution_options(yield_per=5000)))


def has_any(connection: Connection) -> bool:
    return bool(connection.scalar(select(exists().select_from(WaitingLeaf))))


def has_ready(
    connection: Connection, hash_name: str, needed: tuple[datetime, datetime] | None = None
) -> bool:
    """With `needed`, only one that is needed between these times counts."""
    urgent = [WaitingLeaf.needed_by.between(*needed)] if needed else []
    return bool(connection.scalar(select(exists().where(WaitingLeaf.hash == hash_name, *urgent))))


def hashed_otherwise(hash_name: str) -> Selection:
    """The documents that must be read again before they can join."""
    outdated = select(WaitingLeaf.document_id).where(WaitingLeaf.hash != hash_name)
    return Document.id.in_(outdated) & Document.setback.is_(None)


def remove_joined(connection: Connection, tree: int) -> None:
    """The documents that awaited this tree become due."""
    has_joined = exists().where(
        Leaf.subject == WaitingLeaf.subject,
        Leaf.follows == WaitingLeaf.follows,
        Leaf.tree + 0 == tree,  # as an expression, so that the database goes by the subject's index
    )
    awaiting = select(WaitingLeaf.document_id).where(WaitingLeaf.is_awaited, has_joined)
    mark_due(connection, Document.id.in_(awaiting), AT_ONCE)
    connection.execute(delete(WaitingLeaf).where(has_joined))
