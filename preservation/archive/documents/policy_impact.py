"""What a change of the algorithm policy does to the documents, worked out from their dependencies."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, case, literal, select, update

from preservation.archive.database.tables import Dependency, DependencyKind, Document, UtcDateTime
from preservation.archive.documents.schedule import ALL, Selection, suspend_verdicts
from preservation.evidence.findings import Limit, earliest
from preservation.evidence.policy import FOREVER, Policy
from preservation.evidence.strategy import Strategy
from preservation.evidence.terms import State
from preservation.x509.algorithms import Algorithm

_BASES_A_QUERY = 500


@dataclass(frozen=True)
class PolicyImpact:
    """What a change of policy does to the documents of one basis."""

    in_doubt: bool  # an end moves into the past, so old proofs may have come too late
    limit: Limit | None  # the earliest new end among the algorithms that guard them


def policy_impacts(
    connection: Connection, before: Policy, after: Policy, now: datetime
) -> dict[PolicyImpact, list[str]]:
    """The affected bases, by impact."""
    is_algorithm = Dependency.kind == DependencyKind.ALGORITHM
    changed: dict[str, tuple[datetime, Limit | None]] = {}
    for key in connection.scalars(select(Dependency.key).where(is_algorithm).distinct()).all():
        old, new = (policy.limit(Algorithm.from_key(key)) for policy in (before, after))
        if _end(old) != _end(new):
            changed[key] = _end(old), new

    uses: dict[str, list[tuple[bool, datetime, Limit | None]]] = defaultdict(list)
    query = select(Dependency.basis, Dependency.key, Dependency.guards)
    for basis, key, guards in connection.execute(query.where(Dependency.key.in_(changed))):
        old_end, new = changed[key]
        # A use that a stamp covers is safe from any end that still lies ahead.
        if guards or min(old_end, _end(new)) <= now:
            uses[basis].append((guards, old_end, new))

    impacts: dict[PolicyImpact, list[str]] = defaultdict(list)
    for basis, each in uses.items():
        in_doubt = any(_end(new) < old_end and _end(new) <= now for _, old_end, new in each)
        limit = earliest(new for guards, _, new in each if guards)
        impacts[PolicyImpact(in_doubt, limit)].append(basis)
    return impacts


def algorithm_ends(connection: Connection, policy: Policy) -> dict[str, datetime]:
    """By basis, the first end among the algorithms that guard it."""
    query = select(Dependency.basis, Dependency.key).where(
        Dependency.kind == DependencyKind.ALGORITHM, Dependency.guards
    )
    ends: dict[str, datetime] = {}
    for basis, key in connection.execute(query):
        if limit := policy.limit(Algorithm.from_key(key)):
            ends[basis] = min(limit.at, ends.get(basis, FOREVER))
    return ends


def apply_policy(
    connection: Connection,
    before: Policy,
    after: Policy,
    now: datetime,
    strategy: Strategy,
    among: Selection = ALL,
) -> int:
    """Dates that move closer do so at once. The next pass then judges each document in full."""
    affected = 0
    for impact, bases in policy_impacts(connection, before, after, now).items():
        for start in range(0, len(bases), _BASES_A_QUERY):
            which = among & Document.basis.in_(bases[start : start + _BASES_A_QUERY])
            if impact.in_doubt:
                suspend_verdicts(connection, which, now, "The algorithm policy has changed")
            values = _shortened(impact.limit, strategy) if impact.limit else {}
            change = update(Document).where(which).values(next_attempt_at=now, **values)
            affected += connection.execute(change).rowcount
    return affected


def _shortened(limit: Limit, strategy: Strategy) -> dict[str, object]:
    def at_most(column: ColumnElement[datetime | None], end: datetime) -> object:
        return case((column > end, literal(end, UtcDateTime)), else_=column)

    columns = Document.__table__.c
    sooner = Document.protected_until > limit.at
    explanation = f"On {limit.at.date()}, {limit.cause}."
    return {
        "protected_until": at_most(columns.protected_until, limit.at),
        "deadline": at_most(columns.deadline, limit.at),
        "due_at": at_most(columns.due_at, strategy.due_date(None, limit.at)),
        "limited_by": case((sooner, limit.cause), else_=Document.limited_by),
        "reason": case(
            (sooner & (Document.state == State.PROTECTED), explanation), else_=Document.reason
        ),
    }


def _end(limit: Limit | None) -> datetime:
    return limit.at if limit else FOREVER
