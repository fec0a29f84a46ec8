"""Questions to the database. States are worked out for the time given, never merely read back.

So a document whose protection has run out shows as lapsed even if no pass has run for years.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from datetime import date, datetime, timedelta
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Row,
    Select,
    SQLColumnExpression,
    and_,
    case,
    false,
    func,
    select,
)

from preservation.archive.database.connection import Database
from preservation.archive.database.tables import Document, Revision, Tree
from preservation.archive.documents import names, versions
from preservation.basics.errors import UsageError
from preservation.evidence.terms import Cause, Protection, State, Verdict
from preservation.text import day, printable, spellings

LAST_PASS = "last pass"
CODE_OF_LAST_PASS = "code version of the last pass"

BY_DEADLINE = Document.deadline.is_(None), Document.deadline  # nearest first; none last

_PAGE = 5000
_MOST_NAMESAKES = 1000

_LATER = Document.__table__.alias("later").c  # made once, since that takes milliseconds
_NEXT_VERSIONS = (
    select(func.aggregate_strings(_LATER.id, ","))
    .where(_LATER.previous_version == Document.id)
    .label("next_versions")
)


@dataclass(frozen=True)
class DocumentInfo:
    id: str
    name: str
    state: State
    verdict: Verdict
    sub_indication: str | None
    reason: str
    protected_until: datetime | None
    limited_by: str | None
    due_at: datetime | None
    next_attempt_at: datetime
    level: str | None
    signers: str | None
    tsa: str | None
    revisions: int
    size: int
    added_at: datetime
    reference: str | None
    tags: list[str]
    retain_until: date | None
    hold: str | None
    warnings: list[str]
    protected_by: Protection | None
    other_names: list[str]
    previous_version: str | None
    next_versions: list[str]
    cause: Cause | None  # why its judgement needs a person
    acknowledged: str | None  # the reason that was given, for as long as that cause lasts
    other_references: list[str]


@dataclass(frozen=True)
class RevisionInfo:
    number: int
    created_at: datetime
    reason: str
    size: int
    sha256: str
    tsa: str | None
    tsa_certificate: str | None
    token_serial: str | None
    token_time: datetime | None
    token_hash: str | None
    token_algorithm: str | None
    validation_data: list[str]
    policy_version: int
    deadline_before: datetime | None
    deadline_after: datetime | None


def state_at(now: datetime) -> ColumnElement[str]:
    return case(
        (Document.state == State.BLOCKED.value, State.BLOCKED.value),
        (Document.protected_until <= now, State.LAPSED.value),
        ((Document.state == State.PROTECTED.value) & (Document.due_at <= now), State.DUE.value),
        else_=Document.state,
    )


def may_have_lapsed(now: datetime) -> ColumnElement[bool]:
    """True of all that have. It lets the database search the index on `state`."""
    any_state = Document.state.in_([each.value for each in State])
    return (any_state & (Document.protected_until <= now)) | (Document.state == State.LAPSED.value)


def unindexed(*conditions: ColumnElement[bool]) -> ColumnElement[bool]:
    """The database takes no index for these, and checks them on the rows that it finds otherwise."""
    return case((and_(*conditions), True), else_=False)


def verdict_at(now: datetime) -> ColumnElement[str]:
    ran_out = func.coalesce(Document.protected_until, Document.deadline) <= now
    passed = Document.verdict == Verdict.PASSED.value
    return case((passed & ran_out, Verdict.INDETERMINATE.value), else_=Document.verdict)


def documents_at(now: datetime) -> Select[Any]:
    return select(
        Document.__table__,
        state_at(now).label("state_now"),
        verdict_at(now).label("verdict_now"),
        _NEXT_VERSIONS,
    )


def list_documents(connection: Connection, query: Select[Any]) -> Iterator[DocumentInfo]:
    return map(_info, connection.execution_options(yield_per=500).execute(query))


def document(connection: Connection, document_id: str, now: datetime) -> DocumentInfo:
    return _info(connection.execute(documents_at(now).where(Document.id == document_id)).one())


def id_starts_with(column: SQLColumnExpression[Any], prefix: str) -> ColumnElement[bool]:
    """As a range, which both databases find by index. Never true unless `prefix` is hex."""
    prefix = prefix.lower()
    if not re.fullmatch(r"[0-9a-f]{1,64}", prefix):
        return false()
    return column.between(prefix.ljust(64, "0"), prefix.ljust(64, "f"))


def in_pages(database: Database, query: Select[*tuple[Any, ...]]) -> Iterator[Sequence[Row[Any]]]:
    """Documents by id, with no transaction left open while the caller works on a page."""
    last = ""
    while True:
        with database.read() as connection:
            page = query.where(Document.id > last).order_by(Document.id).limit(_PAGE)
            rows = connection.execute(page).all()
        if not rows:
            return
        yield rows
        last = rows[-1].id


def find(connection: Connection, reference: str, *, among_versions: bool = True) -> str:
    """The id of the one document with this id, name, start of an id, or file name.

    Of the versions that share a name, it is the one that has that name in the export folder.
    Without `among_versions`, such a name is refused.
    """
    reference = printable(reference)
    ways = [
        Document.id == reference.lower(),
        names.named(reference),
        id_starts_with(Document.id, reference),
        names.in_any_folder(reference),
    ]
    for way in ways:
        query = select(Document.id, Document.name, Document.other_names).where(way)
        found = connection.execute(query.limit(_MOST_NAMESAKES)).all()
        if among_versions and 1 < len(found) < _MOST_NAMESAKES:
            found = [each for each in found if not _gives_way(connection, each, reference)] or found
        if len(found) == 1:
            return str(found[0].id)
        if found:
            choices = ", ".join(f"{each.id[:12]} ({each.name})" for each in found[:5])
            raise UsageError(f'"{reference}" fits several documents; use an id: {choices}.')
    raise NotFoundError(f'There is no document "{reference}"; see `preservation list`.')


def _gives_way(connection: Connection, row: Row[*tuple[Any, ...]], reference: str) -> bool:
    """To other versions, under each of its names that fit."""
    ends = tuple(f"/{each}" for each in spellings(reference))
    fitting = [each for each in (row.name, *_other_names(row)) if f"/{each}".endswith(ends)]
    return bool(fitting) and all(versions.rival_for(connection, row.id, each) for each in fitting)


def _other_names(row: Row[*tuple[Any, ...]]) -> list[str]:
    return [each for each in (row.other_names or "").split("\n") if each not in ("", row.name)]


class NotFoundError(UsageError):
    """No such document or revision."""


def revisions(connection: Connection, document_id: str) -> list[RevisionInfo]:
    columns = [Revision.__table__.c[field.name] for field in fields(RevisionInfo)]
    query = select(*columns).where(Revision.document_id == document_id).order_by(Revision.number)
    return [RevisionInfo(*row) for row in connection.execute(query)]


def revision_reasons(connection: Connection, ids: list[str]) -> dict[str, list[str]]:
    """By document, why each revision after the original was made, oldest first."""
    later = Revision.document_id.in_(ids), Revision.number > 0
    query = select(Revision.document_id, Revision.reason).where(*later).order_by(Revision.number)
    reasons: dict[str, list[str]] = {each: [] for each in ids}
    for row in connection.execute(query):
        reasons[row.document_id].append(row.reason)
    return reasons


def judged_by_other_code(version: str) -> ColumnElement[bool]:
    """As two ranges, which both databases find by index."""
    return (Document.code_version < version) | (Document.code_version > version)


def newest_token_time(connection: Connection) -> datetime | None:
    """A TSA has vouched that it is at least this late."""
    columns = Revision.token_time, Tree.stamped_at
    times = (connection.scalar(select(func.max(each))) for each in columns)
    return max(filter(None, times), default=None)


def newest_stamp_life(connection: Connection) -> timedelta | None:
    """For how long the most recent time-stamp protects its document."""
    start, end = Document.stamped_at, Document.protected_until
    newest = select(start, end).where(end > start).order_by(start.desc())
    row = connection.execute(newest.limit(1)).first()
    return row.protected_until - row.stamped_at if row else None


def count_deadlines(connection: Connection, start: datetime, end: datetime) -> int:
    query = select(func.count()).where(Document.deadline >= start, Document.deadline < end)
    return connection.scalar(query) or 0


def _info(row: Row[Any]) -> DocumentInfo:
    columns = row._mapping
    values = {field.name: columns[field.name] for field in fields(DocumentInfo)}
    values |= {"state": State(row.state_now), "verdict": Verdict(row.verdict_now)}
    values["protected_by"] = row.protected_by and Protection(row.protected_by)
    values["cause"] = row.cause and Cause.of(row.cause)
    if row.cause != row.acknowledged_cause:
        values["acknowledged"] = None
    values["tags"] = row.tags.strip(",").split(",") if row.tags else []
    values["warnings"] = row.warnings.split("\n") if row.warnings else []
    values["other_names"] = _other_names(row)
    references = (row.other_references or "").split("\n")
    values["other_references"] = [each for each in references if each not in ("", row.reference)]
    values["next_versions"] = sorted(row.next_versions.split(",")) if row.next_versions else []
    values["next_attempt_at"] = max(row.next_attempt_at, row.judged_at)
    if row.state_now == State.LAPSED and row.state != State.LAPSED:
        values["reason"] = (
            f"Its protection ran out on {day(row.protected_until)}: {row.limited_by}."
        )
    if row.verdict_now != row.verdict:
        values["sub_indication"] = "NO_POE"
    if row.problem and row.problem not in values["reason"]:
        values["reason"] += f" {row.problem}"
    return DocumentInfo(**values)
