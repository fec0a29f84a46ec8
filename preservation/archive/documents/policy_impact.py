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

_SETS_A_QUERY = 500


@dataclass(frozen=True)
class PolicyImpact:
    """What a change of policy does to the documents of one dependency set."""

    in_doubt: bool  # an end moves into the past, so old proofs may have come too late
    limit: Limit | None  # the earliest new end among the algorithms that limit protection


def policy_impacts(
    connection: Connection, before: Policy, after: Policy, now: datetime
) -> dict[PolicyImpact, list[str]]:
    """The affected dependency sets, by impact."""
    is_algorithm = Dependency.kind == DependencyKind.ALGORITHM
    changed: dict[str, tuple[datetime, Limit | None]] = {}
    for key in connection.scalars(select(Dependency.key).where(is_algorithm).distinct()).all():
        old, new = (policy.limit(Algorithm.from_key(key)) for policy in (before, after))
        if _end(old) != _end(new):
            changed[key] = _end(old), new

    uses: dict[str, list[tuple[bool, datetime, Limit | None]]] = defaultdict(list)
    query = select(Dependency.dependency_set, Dependency.key, Dependency.limits_protection)
    for dependency_set, key, limits_protection in connection.execute(
        query.where(Dependency.key.in_(changed))
    ):
        old_end, new = changed[key]
        # A use that a stamp covers is safe from any end that still lies ahead.
        if limits_protection or min(old_end, _end(new)) <= now:
            uses[dependency_set].append((limits_protection, old_end, new))

    impacts: dict[PolicyImpact, list[str]] = defaultdict(list)
    for dependency_set, each in uses.items():
        in_doubt = any(_end(new) < old_end and _end(new) <= now for _, old_end, new in each)
        limit = earliest(new for limits_protection, _, new in each if limits_protection)
        impacts[PolicyImpact(in_doubt, limit)].append(dependency_set)
    return impacts


def algorithm_ends(connection: Connection, policy: Policy) -> dict[str, datetime]:
    """By dependency set, the first end among its algorithms that limit protection."""
    query = select(Dependency.dependency_set, Dependency.key).where(
        Dependency.kind == DependencyKind.ALGORITHM, Dependency.limits_protection
    )
    ends: dict[str, datetime] = {}
    for dependency_set, key in connection.execute(query):
        if limit := policy.limit(Algorithm.from_key(key)):
            ends[dependency_set] = min(limit.at, ends.get(dependency_set, FOREVER))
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
    for impact, dependency_sets in policy_impacts(connection, before, after, now).items():
        for start in range(0, len(dependency_sets), _SETS_A_QUERY):
            which = among & Document.dependency_set.in_(
                dependency_sets[start : start + _SETS_A_QUERY]
            )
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
