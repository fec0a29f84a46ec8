"""Tells work that is under way that the policy or the anchors have changed since it began."""

from sqlalchemy import Connection, bindparam, func, select

from preservation.archive.database.tables import Event, PolicyVersion
from preservation.archive.ledger.hash_chain import EventKind

_POLICY = select(func.max(PolicyVersion.version))
_EVENTS = select(func.count()).where(Event.kind == bindparam("kind"))


def policy_version(connection: Connection) -> int | None:
    return connection.scalar(_POLICY)


def newest(connection: Connection) -> tuple[object, ...]:
    return policy_version(connection), connection.scalar(_EVENTS, {"kind": str(EventKind.TRUST)})
