"""Whether a lost tree may hold a document's proof, and until when putting it back saves that."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

from preservation.archive.database import trees
from preservation.archive.database.connection import Connection
from preservation.archive.ledger.segments import accepted_losses
from preservation.archive.store import layout
from preservation.archive.trees.tree_reader import chain_subject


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
    accepted = accepted_losses(connection).files
    damaged = {n for n in trees.damaged(connection) if layout.tree_key(n) not in accepted}
    # After a rebuild, no one knows whose leaves a lost tree had.
    unlisted = {number for number in damaged if not trees.has_leaves(connection, number)}
    own = trees.leaves_for(connection, subjects, also_damaged=True)
    first_trees = unlisted | {leaf.tree for leaf in own}
    renewals = trees.leaves_for(connection, [*map(chain_subject, first_trees)], also_damaged=True)
    lost = damaged & (first_trees | {leaf.tree for leaf in renewals})
    if not lost:
        return None
    cut_off = lost | {leaf.tree for leaf in own if leaf.follows and leaf.tree > min(lost)}
    for leaf in renewals:
        if int(leaf.follows) in cut_off:
            cut_off.add(leaf.tree)
    deadlines = trees.deadlines(connection, cut_off)
    restore_by = min((end for end in deadlines if end and end > now), default=None)
    return LostTree(min(lost), restore_by) if restore_by or not any(deadlines) else None
