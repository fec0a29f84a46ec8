"""The revisions that wait for the next hash tree."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, exists, insert, select

from preservation.archive.database.tables import Document, Leaf, WaitingLeaf
from preservation.archive.documents.schedule import AT_ONCE, Selection, mark_due


class Waiting(NamedTuple):
    subject: str  # the revision's SHA-256
    follows: str  # the record that it renews, if any
    hash: str
    digest: bytes
    since: datetime
    needed_by: datetime | None
    is_awaited: bool


_OF_DOCUMENTS = WaitingLeaf.document_id.in_(bindparam("ids", expanding=True))
_COLUMNS = [WaitingLeaf.__table__.c[name] for name in Waiting._fields]
_SELECT = select(WaitingLeaf.document_id, *_COLUMNS).where(_OF_DOCUMENTS)
_DELETE, _INSERT = delete(WaitingLeaf).where(_OF_DOCUMENTS), insert(WaitingLeaf)


def of_documents(connection: Connection, ids: Sequence[str]) -> dict[str, list[Waiting]]:
    found: dict[str, list[Waiting]] = {each: [] for each in ids}
    for document_id, *columns in connection.execute(_SELECT, {"ids": ids}):
        found[document_id].append(Waiting(*columns))
    return found


def replace(connection: Connection, waiting: Mapping[str, Sequence[Waiting]]) -> None:
    """All that waits of these documents."""
    if waiting:
        connection.execute(_DELETE, {"ids": list(waiting)})
    if rows := [each._asdict() | {"document_id": key} for key in waiting for each in waiting[key]]:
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
    return Document.id.in_(outdated) & Document.problem_kind.is_(None)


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
