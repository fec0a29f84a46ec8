"""The documents that have just come in, which the daemon does not leave to the next pass."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import Connection, exists, select

from preservation.archive import tsa_accounts
from preservation.archive.database.tables import Document
from preservation.archive.documents.queries import BY_DEADLINE
from preservation.archive.documents.schedule import AT_ONCE, Selection
from preservation.archive.settings import TsaSettings
from preservation.evidence.plan import MARGIN
from preservation.evidence.terms import ProblemKind

_RETRIED_FOR = timedelta(days=1)
_NEWEST = 16  # so that one upload does not wait for a large import

_AS_RECEIVED = Document.revisions == 1
_UNTRIED = _AS_RECEIVED & (Document.next_attempt_at == AT_ONCE)


def any_due(connection: Connection, now: datetime) -> bool:
    kinds = _UNTRIED, _to_retry(now)
    return any(connection.scalar(select(exists().where(each))) for each in kinds)


def due_ids(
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
    passing = Document.setback.in_([ProblemKind.FAILED.value, ProblemKind.RATE_LIMIT.value])
    is_new = _AS_RECEIVED & (Document.added_at > now - _RETRIED_FOR)
    return passing & is_new & (Document.next_attempt_at <= now)
