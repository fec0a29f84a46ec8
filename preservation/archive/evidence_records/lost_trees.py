"""Whether a lost tree may hold a document's proof, and until when putting it back saves that."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

from preservation.archive.database.connection import Connection
from preservation.archive.evidence_records import tree_index
from preservation.archive.evidence_records.tree_index import LeafInfo, chain_subject
from preservation.archive.ledger.segments import accepted_losses
from preservation.archive.store import layout


@dataclass(frozen=True)
class LostTree:
    number: int
    restore_by: datetime | None  # None if no one noted when its token ends

    @property
    def remedy(self) -> str:
        return (
            f"Put {layout.tree_key(self.number)} back from a backup, with any other file that "
            "`preservation verify` names."
        )


def lost_tree_of(
    connection: Connection, subjects: Collection[str], now: datetime
) -> LostTree | None:
    """For the document with these revisions. None also if it is too late, or the loss is accepted.

    Nothing renews the tokens of a lost tree, nor those of the trees that go on from it. Which of
    them a record would end in cannot be told without the tree, so the next one to end counts.
    """
    damaged = _awaited_trees(connection)
    # After a rebuild, no one knows whose leaves a lost tree had.
    unlisted = {number for number in damaged if not tree_index.has_leaves(connection, number)}
    own = tree_index.leaves_for(connection, subjects, also_damaged=True)
    first_trees = unlisted | {leaf.tree for leaf in own}
    renewals = tree_index.leaves_for(
        connection, [*map(chain_subject, first_trees)], also_damaged=True
    )
    lost = damaged & (first_trees | {leaf.tree for leaf in renewals})
    if not lost:
        return None
    cut_off = lost | {leaf.tree for leaf in own if leaf.follows and leaf.tree > min(lost)}
    return _with_deadline(connection, lost, cut_off | _going_on_from(cut_off, renewals), now)


def most_urgent_lost_tree(connection: Connection, now: datetime) -> LostTree | None:
    """Of the whole archive. A document that passes without it may still lose its earliest proof."""
    if not (lost := _awaited_trees(connection)):
        return None
    cut_off = lost | _going_on_from(lost, tree_index.renewal_leaves(connection))
    return _with_deadline(connection, lost, cut_off, now)


def _awaited_trees(connection: Connection) -> set[int]:
    """The missing and damaged ones whose loss no one has accepted."""
    damaged = tree_index.damaged(connection)
    accepted = accepted_losses(connection).files if damaged else set()
    return {number for number in damaged if layout.tree_key(number) not in accepted}


def _going_on_from(lost: set[int], renewals: list[LeafInfo]) -> set[int]:
    """The renewal trees that some chain reaches only through one of the lost trees."""
    cut_off: set[tuple[str, int]] = set()  # a chain, and a tree on it
    for leaf in renewals:
        renewed = int(leaf.follows)
        if renewed in lost or (leaf.subject, renewed) in cut_off:
            cut_off.add((leaf.subject, leaf.tree))
    return {tree for _, tree in cut_off}


def _with_deadline(
    connection: Connection, lost: set[int], cut_off: set[int], now: datetime
) -> LostTree | None:
    deadlines = tree_index.deadlines(connection, cut_off)
    restore_by = min((end for end in deadlines if end and end > now), default=None)
    return LostTree(min(lost), restore_by) if restore_by or not any(deadlines) else None
