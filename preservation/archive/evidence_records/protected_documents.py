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
    basis: DependencySet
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
    for basis, rows in _bases_on(connection, keys).items():
        trees = [(key, guards) for kind, key, guards in rows if kind is DependencyKind.TREE]
        if all(guards and key in keys for key, guards in trees):
            extended = _extended(rows, extension)
            dependencies.save(connection, extended)
            change = update(Document).where(Document.basis == basis)
            count += connection.execute(change.values(basis=extended.id, **values)).rowcount
    return count


def _bases_on(connection: Connection, keys: Collection[str]) -> dict[str, list[DependencyRow]]:
    """Those in use, each with its rows."""
    in_use = exists().where(Document.basis == Dependency.basis)
    bases = select(Dependency.basis).where(Dependency.key.in_(keys), in_use).correlate(None)
    found = defaultdict(list)
    for row in connection.execute(select(Dependency.__table__).where(Dependency.basis.in_(bases))):
        found[row.basis].append((DependencyKind(row.kind), row.key, row.guards))
    return found


def _extended(rows: list[DependencyRow], extension: Extension) -> DependencySet:
    guards: dict[tuple[DependencyKind, str], bool]
    guards = {(kind, key): False for kind, key, _ in rows if kind is not DependencyKind.TREE}
    guards |= {(kind, key): guarding for kind, key, guarding in extension.basis.rows}
    guards[DependencyKind.TREE, tree_key(extension.tree)] = True
    merged = sorted((kind, key, guarding) for (kind, key), guarding in guards.items())
    return DependencySet(tuple(merged), extension.basis.links)
