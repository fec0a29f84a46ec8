"""Which documents one provider's compromise would take, by their own tokens and their records'.

Joining a million documents to their leaves takes too long for `status`. So the documents are grouped
by the provider of their own time-stamps, and each group is searched from its smallest side.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import (
    Connection,
    SQLColumnExpression,
    and_,
    bindparam,
    false,
    func,
    or_,
    select,
    union,
)
from sqlalchemy.orm import aliased

from preservation.archive.database.tables import (
    Dependency,
    DependencyKind,
    Document,
    Leaf,
    Prefix,
    Revision,
    Tree,
    WaitingLeaf,
)
from preservation.archive.documents.queries import may_have_lapsed, unindexed
from preservation.archive.documents.schedule import AT_ONCE, NOT_PROTECTED, Selection
from preservation.archive.evidence_records.tree_index import ChainState, leaves_of_documents
from preservation.evidence.terms import Verdict

_IS_PROVIDER = Dependency.kind == DependencyKind.PROVIDER


@dataclass(frozen=True)
class _Chain:
    number: int
    leaves: int
    counts: bool  # it is sound, and can be read
    provider: str | None  # on which it rests, if that is only one

    def is_second_to(self, own: str | None) -> bool:
        """Whether it makes two providers, beside a document's own time-stamp of this one."""
        return self.counts and (self.provider is None or own not in (None, self.provider))


@dataclass(frozen=True)
class _Group:
    """The documents whose own time-stamps are of one and the same provider, or of none."""

    dependency_sets: list[str]
    size: int
    second: list[_Chain]  # these give such a document a second provider
    others: list[_Chain]

    def count(self, connection: Connection, now: datetime) -> int:
        if not self._few_have_a_second:
            return _count(connection, self.selection(now))
        is_member, is_proved = (
            _among(Document.dependency_set, self.dependency_sets),
            _is_proved(now),
        )
        may_be_unproved = NOT_PROTECTED | may_have_lapsed(now)
        unproved = _count(connection, may_be_unproved & unindexed(is_member, ~is_proved))
        is_safe = unindexed(is_member, is_proved, self._has_second_provider)
        return self.size - unproved - _count(connection, _with_leaf_in(self.second) & is_safe)

    def selection(self, now: datetime) -> Selection:
        is_member, is_alone = (
            _among(Document.dependency_set, self.dependency_sets),
            ~self._has_second_provider,
        )
        if self._few_have_a_second:
            return unindexed(is_member, _is_proved(now), ~_with_leaf_in(self.second) | is_alone)
        if _leaves(self.others) < self.size:
            suspects = _with_leaf_in(self.others, or_waiting=True)
            return suspects & unindexed(is_member, _is_proved(now), is_alone)
        return is_member & unindexed(_is_proved(now), is_alone)

    @property
    def _few_have_a_second(self) -> bool:
        return _leaves(self.second) < min(self.size, max(_leaves(self.others), 1))

    @property
    def _has_second_provider(self) -> Selection:
        """A proof may need any of a document's records, so all that count must have one."""
        return _has_leaf_in(self.second) & ~_has_leaf_in([c for c in self.others if c.counts])


def resting_on_one_provider(connection: Connection, now: datetime) -> Selection:
    """The documents that pass under a time-stamp or a record, but have no second provider's."""
    return or_(false(), *(group.selection(now) for group in _groups(connection)))


def count_on_one_provider(connection: Connection, now: datetime) -> int:
    return sum(group.count(connection, now) for group in _groups(connection))


def _groups(connection: Connection) -> Iterator[_Group]:
    """Documents with time-stamps of two providers are in none."""
    providers = defaultdict(list)
    for row in connection.execute(
        select(Dependency.dependency_set, Dependency.key).where(_IS_PROVIDER)
    ):
        providers[row.dependency_set].append(row.key)
    dependency_sets: dict[str | None, list[str]] = defaultdict(list)
    sizes: Counter[str | None] = Counter()
    in_use = select(Document.dependency_set, func.count()).group_by(Document.dependency_set)
    for dependency_set, count in connection.execute(in_use):
        if dependency_set and len(providers[dependency_set]) < 2:
            own = next(iter(providers[dependency_set]), None)
            dependency_sets[own].append(dependency_set)
            sizes[own] += count
    chains = _chains(connection)
    for own, size in sizes.items():
        second = [each for each in chains if each.is_second_to(own)]
        others = [each for each in chains if not each.is_second_to(own)]
        yield _Group(dependency_sets[own], size, second, others)


def _chains(connection: Connection) -> list[_Chain]:
    """Without those that have ended or are broken, whose documents have or await other leaves."""
    damaged = set(connection.scalars(select(Tree.number).where(Tree.is_damaged)))
    last = select(func.max(Leaf.position)).where(Leaf.tree == Tree.number).scalar_subquery()
    query = select(Tree.number, Tree.head, Tree.state, Tree.provider, last.label("last"))
    return [
        _Chain(
            row.number,
            leaves=(row.last or 0) + 1,
            counts=row.state == ChainState.SOUND and damaged.isdisjoint([row.number, row.head]),
            provider=row.provider,
        )
        for row in connection.execute(query.where(~Tree.is_renewal))
        if row.state not in (ChainState.ENDED, ChainState.BROKEN)
    ]


def _leaves(chains: list[_Chain]) -> int:
    return sum(each.leaves for each in chains)


def _with_leaf_in(chains: list[_Chain], *, or_waiting: bool = False) -> Selection:
    """Goes from the leaves to their documents."""
    leaves = leaves_of_documents()
    numbers = [each.number for each in chains]
    ids = select(leaves.c.document_id).where(_among(leaves.c.tree, numbers))
    if not or_waiting:
        return Document.id.in_(ids) if chains else false()
    unseen = select(Document.id).where(Document.next_attempt_at <= AT_ONCE).correlate(None)
    return Document.id.in_(union(ids, select(WaitingLeaf.document_id), unseen))


def _has_leaf_in(chains: list[_Chain]) -> Selection:
    """Goes from each document to its leaves."""
    in_chains = unindexed(_among(Leaf.tree, [each.number for each in chains]))

    def has_leaf_for(start: type[Revision | Prefix]) -> Selection:
        leaves = select(func.count()).select_from(start).join(Leaf, Leaf.subject == start.sha256)
        own = leaves.where(start.document_id == Document.id, in_chains).correlate(Document)
        return own.scalar_subquery() > 0  # for EXISTS, PostgreSQL may first hash all leaves

    return has_leaf_for(Revision) | has_leaf_for(Prefix) if chains else false()


def _is_proved(now: datetime) -> Selection:
    until = Document.protected_until
    return and_(Document.verdict == Verdict.PASSED.value, until.is_not(None), until > now)


def _among(column: SQLColumnExpression[Any], values: Collection[object]) -> Selection:
    """There may be more values than a statement can have parameters."""
    return column.in_(bindparam(None, list(values), expanding=True, literal_execute=True))


def _count(connection: Connection, which: Selection) -> int:
    return connection.scalar(select(func.count()).select_from(Document).where(which)) or 0


def _has_stamp_of_another(dependency_set: SQLColumnExpression[Any], provider: str) -> Selection:
    query = select(Dependency.key).where(Dependency.dependency_set == dependency_set, _IS_PROVIDER)
    return query.where(Dependency.key != provider).correlate_except(Dependency).exists()


def trees_exposed_to(connection: Connection, provider: str) -> set[int]:
    """Those with a document that has no time-stamp of any other provider.

    It goes by dependency sets, so it reads no document in an archive that has none such.
    """
    any_row = aliased(Dependency)
    dependency_sets = select(any_row.dependency_set).where(
        ~_has_stamp_of_another(any_row.dependency_set, provider)
    )
    documents = select(Document.id).where(Document.dependency_set.in_(dependency_sets))
    leaves = leaves_of_documents()
    query = select(leaves.c.tree).where(leaves.c.document_id.in_(documents)).distinct()
    return set(connection.scalars(query))
