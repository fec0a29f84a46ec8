"""The index of the hash trees and their leaves."""

from collections.abc import Collection, Iterable, Sequence
from datetime import datetime
from enum import StrEnum, auto
from itertools import islice
from typing import Any, NamedTuple

from sqlalchemy import (
    Connection,
    Subquery,
    Text,
    bindparam,
    cast,
    exists,
    func,
    select,
    true,
    union_all,
    update,
)
from sqlalchemy.orm import aliased

from preservation.archive.database.connection import select_as, upsert
from preservation.archive.database.tables import Document, Leaf, Prefix, Revision, Tree
from preservation.archive.documents.schedule import AT_ONCE, Selection

_AT_A_TIME = 10_000  # rows


class ChainState(StrEnum):
    SOUND = auto()  # every token counts
    OPEN = auto()  # one lacks only its revocation status
    BROKEN = auto()  # others would reject its records, so its documents get new ones beside them
    ENDED = auto()  # its documents are deleted, or have gone on under another hash


class TreeRow(NamedTuple):
    """`tables.Tree` explains the columns."""

    number: int
    sha256: str
    hash: str
    is_renewal: bool
    stamped_at: datetime
    checked_at: datetime
    is_damaged: bool
    judged_at: datetime | None
    head: int | None
    state: str | None
    provider: str | None
    deadline: datetime | None
    due_at: datetime | None
    dependency_set: str | None


class LeafInfo(NamedTuple):
    tree: int
    position: int
    subject: str
    follows: str
    hash: str
    state: str | None

    @property
    def name(self) -> str:
        """What another leaf's `follows` calls it."""
        return f"{self.tree}.{self.position}"


class KnownLeaves(NamedTuple):
    leaves: list[LeafInfo]  # oldest first
    may_be_cut_off: bool  # some tree is damaged, which one of them may follow

    def among(self, subjects: Collection[str]) -> "KnownLeaves":
        return self._replace(leaves=[each for each in self.leaves if each.subject in subjects])


_TREES = select_as(TreeRow, Tree).order_by(Tree.number)
_ALL_LEAVES = (
    select(Leaf.tree, Leaf.position, Leaf.subject, Leaf.follows, Tree.hash, Tree.state)
    .join(Tree, Tree.number == Leaf.tree)
    .where(Leaf.subject.in_(bindparam("subjects", expanding=True)))
    .order_by(Leaf.tree, Leaf.position)
)
_LEAVES = _ALL_LEAVES.where(~Tree.is_damaged)
_LATER = aliased(Leaf)
_IS_FOLLOWED = exists().where(
    _LATER.subject == Leaf.subject,
    _LATER.follows == bindparam("prefix", type_=Text) + cast(Leaf.position, Text),
    exists().where(Tree.number == _LATER.tree, ~Tree.is_damaged),
)
_IS_KEPT = exists().where(Revision.sha256 == Leaf.subject) | exists().where(
    Prefix.sha256 == Leaf.subject
)
_IS_NEEDED = select(exists().where(Leaf.tree == bindparam("tree"), _IS_KEPT, ~_IS_FOLLOWED))
_HAS_DAMAGE = select(exists().where(Tree.is_damaged == true()))


def chain_subject(tree: int) -> str:
    """What a renewal tree's leaf calls the chain that this tree starts."""
    return f"{tree:06}"


def leaves_for(
    connection: Connection, subjects: Collection[str], *, also_damaged: bool = False
) -> list[LeafInfo]:
    """Oldest first."""
    query = _ALL_LEAVES if also_damaged else _LEAVES
    return [LeafInfo(*row) for row in connection.execute(query, {"subjects": list(subjects)})]


def renewal_leaves(connection: Connection) -> list[LeafInfo]:
    """Those of all renewal trees, oldest first."""
    columns = _ALL_LEAVES.selected_columns
    query = select(*columns).join(Tree, Tree.number == Leaf.tree).where(Tree.is_renewal)
    return [LeafInfo(*row) for row in connection.execute(query.order_by(Leaf.tree))]


def has_leaves(connection: Connection, tree: int) -> bool:
    return bool(connection.scalar(select(exists().where(Leaf.tree == tree))))


def known_leaves(connection: Connection, subjects: Collection[str]) -> KnownLeaves:
    leaves = leaves_for(connection, subjects)
    return KnownLeaves(leaves, bool(leaves) and has_damage(connection))


def all_trees(connection: Connection) -> list[TreeRow]:
    return list(map(TreeRow._make, connection.execute(_TREES)))


def numbers(connection: Connection) -> Sequence[int]:
    return connection.scalars(select(Tree.number)).all()


def chains(connection: Connection) -> list[TreeRow]:
    """The trees that start a chain which is still renewed."""
    is_kept = Tree.state.is_(None) | (Tree.state != ChainState.ENDED)
    return list(map(TreeRow._make, connection.execute(_TREES.where(~Tree.is_renewal, is_kept))))


def highest_number(connection: Connection) -> int:
    return connection.scalar(select(func.max(Tree.number))) or 0


def chosen_head(connection: Connection, tree: int) -> int | None:
    return connection.scalar(select(Tree.head).where(Tree.number == tree))


def newest_time(connection: Connection) -> datetime | None:
    """When revisions last joined a tree."""
    return connection.scalar(select(func.max(Tree.stamped_at)).where(~Tree.is_renewal))


def has_damage(connection: Connection) -> bool:
    return bool(connection.scalar(_HAS_DAMAGE))


def damaged(connection: Connection) -> Sequence[int]:
    return connection.scalars(select(Tree.number).where(Tree.is_damaged == true())).all()


def deadlines(connection: Connection, numbers: Collection[int]) -> Sequence[datetime | None]:
    return connection.scalars(select(Tree.deadline).where(Tree.number.in_(numbers))).all()


def insert_tree(connection: Connection, row: dict[str, Any]) -> None:
    connection.execute(upsert(connection, Tree), row)


def insert_leaves(connection: Connection, tree: int, leaves: Iterable[tuple[str, str]]) -> None:
    """Each with its subject and what it follows, in their order."""
    rows = (
        {"tree": tree, "position": position, "subject": subject, "follows": follows}
        for position, (subject, follows) in enumerate(leaves)
    )
    while some := list(islice(rows, _AT_A_TIME)):
        connection.execute(upsert(connection, Leaf), some)


def set_columns(connection: Connection, numbers: Collection[int], **values: object) -> None:
    connection.execute(update(Tree).where(Tree.number.in_(numbers)).values(**values))


def judge_all_again(connection: Connection) -> None:
    """Also the chains that had ended, since what followed them may be what was lost."""
    connection.execute(update(Tree).where(Tree.state == ChainState.ENDED).values(state=None))
    connection.execute(update(Tree).values(judged_at=None))


def check_all_again(connection: Connection) -> None:
    """A record did not verify, and any tree on its way may be the cause."""
    connection.execute(update(Tree).where(Tree.checked_at > AT_ONCE).values(checked_at=AT_ONCE))


def is_needed(connection: Connection, tree: int) -> bool:
    """Some document's newest record is in this tree's chain."""
    return bool(connection.scalar(_IS_NEEDED, {"tree": tree, "prefix": f"{tree}."}))


def revive(connection: Connection, numbers: Collection[int]) -> None:
    """A deleted document that is added again has its old records back, so they must be renewed."""
    set_columns(connection, numbers, state=None, judged_at=None)


def documents_in(numbers: Collection[int]) -> Selection:
    leaves = leaves_of_documents()
    return Document.id.in_(select(leaves.c.document_id).where(leaves.c.tree.in_(numbers)))


def leaves_of_documents() -> Subquery:
    """The `tree` of each leaf, with the `document_id` of each document that it proves a start of."""
    own = select(Leaf.tree, Revision.document_id).join(Revision, Revision.sha256 == Leaf.subject)
    earlier = select(Leaf.tree, Prefix.document_id).join(Prefix, Prefix.sha256 == Leaf.subject)
    return union_all(own, earlier).subquery()
