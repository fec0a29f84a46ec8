"""Tells work that is under way that the policy, the anchors or the revocations have changed."""

from sqlalchemy import Connection, bindparam, func, select

from preservation.archive.database.tables import Event, PolicyVersion
from preservation.archive.ledger.hash_chain import EventKind

_POLICY = select(func.max(PolicyVersion.version))
_EVENTS = select(func.count()).where(Event.kind == bindparam("kind"))


def policy_version(connection: Connection) -> int | None:
    return connection.scalar(_POLICY)


def count_revocations(connection: Connection) -> int | None:
    return connection.scalar(_EVENTS, {"kind": str(EventKind.REVOCATION)})


def newest(connection: Connection) -> str:
    """It differs once a policy has been loaded, or an anchor added or removed."""
    changes_of_trust = connection.scalar(_EVENTS, {"kind": str(EventKind.TRUST)})
    return f"policy {policy_version(connection)}, trust {changes_of_trust}"
