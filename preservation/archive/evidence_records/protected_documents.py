"""Extends, in one step, the protection of all documents whose evidence records were renewed.

Such a document's last judgement found that only its records' newest tokens could run out. Once a
token that counts has covered those in time, that token is all that can. So nothing is read again.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, case, exists, literal, select, update

from preservation.archive.database.tables import Dependency, DependencyKind, Document, UtcDateTime
from preservation.archive.documents import dependencies
from preservation.archive.documents.dependencies import DependencyRow, DependencySet, tree_key
from preservation.evidence.terms import State


@dataclass(frozen=True)
class Extension:
    """What a renewal tree's token gives each document."""

    tree: int
    dependency_set: DependencySet
    columns: dict[str, Any]
    reason: str  # for those that are protected


def extend(
    connection: Connection, renewed: Collection[int], extension: Extension, now: datetime
) -> int:
    """`renewed` are the trees whose tokens it covers. Returns the number of documents."""
    keys, count = set(map(tree_key, renewed)), 0
    deadline: datetime = extension.columns["deadline"]
    # One whose time has come may also have been woken, as in a database from an old backup.
    is_idle = (Document.next_attempt_at >= Document.deadline) & (Document.next_attempt_at > now)
    values = extension.columns | {
        "reason": case(
            (Document.state == State.PROTECTED, extension.reason), else_=Document.reason
        ),
        "next_attempt_at": case(
            (is_idle, literal(deadline, UtcDateTime)), else_=Document.next_attempt_at
        ),
    }
    for dependency_set, rows in _sets_on(connection, keys).items():
        trees = [
            (key, limits_protection)
            for kind, key, limits_protection in rows
            if kind is DependencyKind.TREE
        ]
        if all(limits_protection and key in keys for key, limits_protection in trees):
            extended = _extended(rows, extension)
            dependencies.save(connection, extended)
            change = update(Document).where(Document.dependency_set == dependency_set)
            count += connection.execute(
                change.values(dependency_set=extended.id, **values)
            ).rowcount
    return count


def _sets_on(connection: Connection, keys: Collection[str]) -> dict[str, list[DependencyRow]]:
    """Those in use, each with its rows."""
    in_use = exists().where(Document.dependency_set == Dependency.dependency_set)
    dependency_sets = (
        select(Dependency.dependency_set).where(Dependency.key.in_(keys), in_use).correlate(None)
    )
    found = defaultdict(list)
    for row in connection.execute(
        select(Dependency.__table__).where(Dependency.dependency_set.in_(dependency_sets))
    ):
        found[row.dependency_set].append((DependencyKind(row.kind), row.key, row.limits_protection))
    return found


def _extended(rows: list[DependencyRow], extension: Extension) -> DependencySet:
    limits_protection: dict[tuple[DependencyKind, str], bool]
    limits_protection = {
        (kind, key): False for kind, key, _ in rows if kind is not DependencyKind.TREE
    }
    limits_protection |= {
        (kind, key): is_limiting for kind, key, is_limiting in extension.dependency_set.rows
    }
    limits_protection[DependencyKind.TREE, tree_key(extension.tree)] = True
    merged = sorted(
        (kind, key, is_limiting) for (kind, key), is_limiting in limits_protection.items()
    )
    return DependencySet(tuple(merged), extension.dependency_set.links)
