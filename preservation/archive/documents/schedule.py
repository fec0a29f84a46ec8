"""Which documents a pass must look at, and what makes them due before their time."""

from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    Text,
    case,
    cast,
    exists,
    func,
    literal,
    or_,
    select,
    true,
    update,
)

from preservation.archive import tsa_accounts
from preservation.archive.database.tables import Dependency, Document
from preservation.archive.documents import queries
from preservation.archive.documents.queries import BY_DEADLINE
from preservation.archive.settings import TsaSettings
from preservation.evidence.terms import MARGIN, Cause, ProblemKind, Protection, State

Selection = ColumnElement[bool]  # of documents; combine them with & and |

AT_ONCE = datetime(1970, 1, 1, tzinfo=UTC)  # due even in a pass that has already begun

ALL: Selection = true()
# These two are spelt as lists, so that SQLite goes by the column's index and not by a date's.
NOT_PROTECTED = Document.state.in_([each.value for each in State if each is not State.PROTECTED])
HAS_PROBLEM = Document.problem_kind.in_([each.value for each in ProblemKind])
AWAITS_NEWER_TSA = Document.problem_kind == ProblemKind.NO_TSA_EXTENDS.value
AWAITS_RATE_LIMIT = Document.problem_kind == ProblemKind.RATE_LIMIT.value
AWAITS_LOST_TREE = Document.cause == Cause.LOST_TREE.value
PROTECTED_BY_RECORD = Document.protected_by == Protection.EVIDENCE_RECORD.value

_RETRIED_FOR = timedelta(days=1)
_NEWEST = 16  # so that one upload does not wait for a large import

_AS_RECEIVED = Document.revisions == 1
_UNTRIED = _AS_RECEIVED & (Document.next_attempt_at == AT_ONCE)


class AttemptedRow(NamedTuple):
    id: str
    name: str
    state: str
    problem_kind: str | None
    problem: str | None


def with_ids(ids: Collection[str]) -> Selection:
    return Document.id.in_(ids)


def depending_on(keys: Collection[str]) -> Selection:
    return Document.dependency_set.in_(
        select(Dependency.dependency_set).where(Dependency.key.in_(keys))
    )


def signed_by(name: str) -> Selection:
    return Document.signers.contains(name, autoescape=True)


def last_judged_by(moment: datetime) -> Selection:
    return Document.judged_at <= moment


def mark_due(connection: Connection, which: Selection, now: datetime) -> None:
    connection.execute(update(Document).where(which).values(next_attempt_at=_no_later_than(now)))


def _no_later_than(now: datetime) -> ColumnElement[datetime]:
    """A new document is due at once, and must stay so."""
    due = Document.next_attempt_at
    return case((due < now, due), else_=literal(now, due.type))


def set_all_due(connection: Connection, at: datetime) -> None:
    connection.execute(update(Document).values(next_attempt_at=at))


def suspend_verdicts(connection: Connection, which: Selection, now: datetime, why: str) -> int:
    """They become due, and none counts as protected or passed until it is judged again."""
    protected, passed = Document.state == State.PROTECTED, Document.verdict == "passed"
    reason = f"{why}; it is judged again in the next pass."
    values = {
        "next_attempt_at": _no_later_than(now),
        "state": case((protected, State.PENDING.value), else_=Document.state),
        "reason": case((protected, reason), else_=Document.reason),
        "verdict": case((passed, "indeterminate"), else_=Document.verdict),
    }
    return connection.execute(update(Document).where(which).values(values)).rowcount


def correct_future_dates(
    connection: Connection,
    now: datetime,
    due_at: datetime,
    skew: timedelta,
    fixity_period: timedelta,
) -> None:
    """Whatever was judged, put off or checked while the clock was ahead is due again."""
    tomorrow = now + timedelta(days=1)
    mark_due(connection, Document.judged_at > now + skew, due_at)
    mark_due(connection, HAS_PROBLEM & (Document.next_attempt_at > tomorrow), due_at)
    unchecked = update(Document).where(Document.checked_at > tomorrow)
    connection.execute(unchecked.values(checked_at=now - fixity_period))


def due_documents(
    connection: Connection, now: datetime, also: Sequence[Selection]
) -> Iterator[queries.DocumentInfo]:
    due = queries.documents_at(now).where(or_(Document.next_attempt_at <= now, *also))
    return queries.list_documents(connection, due.order_by(*queries.BY_DEADLINE))


def due_ids(connection: Connection, now: datetime, limit: int) -> list[str]:
    return _most_urgent(connection, Document.next_attempt_at <= now, limit)


def count_by_due_day(connection: Connection, now: datetime) -> Iterator[tuple[str, datetime, int]]:
    """Each dependency set and day, with the number of its documents that fall due then."""
    due_day = func.substr(cast(Document.due_at, Text), 1, 10).label("due_day")
    query = select(Document.dependency_set, due_day, func.count()).group_by(
        Document.dependency_set, "due_day"
    )
    for dependency_set, written, count in connection.execute(query):
        due_at = datetime.fromisoformat(written).replace(tzinfo=UTC) if written else now
        yield dependency_set or "", max(due_at, now), count


def attempted(
    connection: Connection, ids: list[str], started: datetime, now: datetime
) -> list[AttemptedRow]:
    """Those of `ids` that are no longer due in the pass that started then."""
    columns = (
        Document.id,
        Document.name,
        queries.state_at(now),
        Document.problem_kind,
        Document.problem,
    )
    query = select(*columns).where(with_ids(ids), Document.next_attempt_at > started)
    return list(map(AttemptedRow._make, connection.execute(query)))


def ids_to_reassess(connection: Connection, code_version: str, limit: int) -> list[str]:
    return _most_urgent(connection, queries.judged_by_other_code(code_version), limit)


def _most_urgent(connection: Connection, which: Selection, limit: int) -> list[str]:
    query = select(Document.id).where(which).order_by(*queries.BY_DEADLINE)
    return list(connection.scalars(query.limit(limit)))


def has_new_documents(connection: Connection, now: datetime) -> bool:
    """Whether any await their first time-stamp, which the daemon does not leave to the next pass."""
    kinds = _UNTRIED, _to_retry(now)
    return any(connection.scalar(select(exists().where(each))) for each in kinds)


def new_ids(
    connection: Connection, now: datetime, limit: int, tsas: Sequence[TsaSettings]
) -> list[str]:
    """By deadline, but the newest few first if that takes no token from a more urgent one."""
    due = select(Document.id).where(_UNTRIED | _to_retry(now))
    by_deadline = due.order_by(*BY_DEADLINE).limit(limit)
    nearest = connection.scalars(by_deadline).all()
    tokens = tsa_accounts.tokens_at_hand(connection, tsas, now)
    urgent: Sequence[str] = []
    if tokens is not None and tokens < len(nearest):
        if not tsa_accounts.has_unlimited(connection, tsas):
            return list(nearest)
        # That TSA may be down without our knowing.
        is_near = Document.deadline.between(now, now + MARGIN)
        urgent = connection.scalars(by_deadline.where(is_near).limit(tokens)).all()
    newest = connection.scalars(due.order_by(Document.added_at.desc()).limit(_NEWEST)).all()
    return list(dict.fromkeys([*urgent, *newest, *nearest]))


def _to_retry(now: datetime) -> Selection:
    passing = Document.problem_kind.in_([ProblemKind.FAILED.value, ProblemKind.RATE_LIMIT.value])
    is_new = _AS_RECEIVED & (Document.added_at > now - _RETRIED_FOR)
    return passing & is_new & (Document.next_attempt_at <= now)
