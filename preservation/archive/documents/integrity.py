"""What the fixity checks, the repairs and the copying to the replica ask of the database."""

from collections.abc import Iterator
from datetime import datetime

from sqlalchemy import Connection, delete, exists, false, func, select, true, update

from preservation.archive.database.connection import Database, DatabaseError
from preservation.archive.database.tables import Document, PolicyVersion, Revision
from preservation.archive.documents.queries import in_pages
from preservation.evidence.terms import ProblemKind, State

UNCOPIED = Document.needs_copy == true()  # as a comparison, so that SQLite takes the index


def count_documents(connection: Connection) -> int:
    return connection.scalar(select(func.count()).select_from(Document)) or 0


def longest_unchecked(connection: Connection, before: datetime, limit: int) -> list[str]:
    query = select(Document.id).where(Document.checked_at < before).order_by(Document.checked_at)
    return list(connection.scalars(query.limit(limit)))


def set_columns(connection: Connection, document_id: str, **values: object) -> bool:
    """False if there is no such document."""
    change = update(Document).where(Document.id == document_id)
    return bool(connection.execute(change.values(**values)).rowcount)


def as_damaged(problem: str, now: datetime) -> dict[str, object]:
    """The columns of a document with a missing or damaged part. The next pass tries to repair it."""
    blocked = {"state": State.BLOCKED, "reason": problem, "problem": problem}
    return {**blocked, "problem_kind": ProblemKind.DAMAGE, "next_attempt_at": now}


def mark_all_uncopied(connection: Connection) -> None:
    change = update(Document).where(Document.needs_copy == false())
    connection.execute(change.values(needs_copy=True))


def hold_unless_held(connection: Connection, document_id: str, reason: str) -> None:
    change = update(Document).where(Document.id == document_id, Document.hold.is_(None))
    connection.execute(change.values(hold=reason))


def drop_revisions(connection: Connection, document_id: str, first: int) -> None:
    later = Revision.document_id == document_id, Revision.number >= first
    connection.execute(delete(Revision).where(*later))


def mark_copied(connection: Connection, document_id: str, parts: int, label_version: int) -> None:
    """Unless it has gained a part or a label meanwhile."""
    unchanged = Document.revisions == parts, Document.label_version == label_version
    change = update(Document).where(Document.id == document_id, *unchanged)
    connection.execute(change.values(needs_copy=False))


def count_uncopied(connection: Connection) -> int:
    return connection.scalar(select(func.count()).where(UNCOPIED)) or 0


def has_uncopied(connection: Connection) -> bool:
    return bool(connection.scalar(select(exists().where(Document.needs_copy))))


def pages_of_ids(database: Database, *, only_uncopied: bool = False) -> Iterator[list[str]]:
    query = select(Document.id).where(Document.needs_copy) if only_uncopied else select(Document.id)
    return ([row.id for row in page] for page in in_pages(database, query))


def policy_sources(connection: Connection) -> dict[int, bytes]:
    rows = connection.execute(select(PolicyVersion.version, PolicyVersion.source))
    return {row.version: row.source for row in rows}


def is_sound_sqlite(database: Database) -> bool:
    try:
        if database.schema() is None:
            return False
        with database.read() as connection:
            return bool(connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar() == "ok")
    except DatabaseError:
        return False
