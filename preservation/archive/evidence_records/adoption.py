"""Enters the store's trees in the database: a new one, one that a crash left, or all in a rebuild."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from preservation.archive.database.connection import Connection
from preservation.archive.documents import schedule
from preservation.archive.documents.schedule import AT_ONCE
from preservation.archive.evidence_records import tree_index, waiting_leaves
from preservation.archive.evidence_records.tree_file import DamagedTreeError, TreeFile
from preservation.archive.ledger import history
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import Store
from preservation.basics.content import Content

STAMPED = "stamped"  # the outcome of a tree's event


class BoughtToken(NamedTuple):
    """What only the maker of a tree knows of its token."""

    tree: int
    tsa: str
    protected_until: datetime


def adopt_trees(repository: Repository, bought: BoughtToken | None = None) -> None:
    """One that is known but has no sound copy is entered as damaged, so that `verify` tells of it."""
    with repository.database.read() as connection:
        known = set(tree_index.numbers(connection))
        events = history.events(connection, kind=EventKind.EVIDENCE_RECORD, outcome=STAMPED)
        logged = {each.detail["tree"]: each.detail for each in events}
    names = (name for store in repository.stores for name in store.names(layout.TREES))
    stored = filter(None, map(layout.tree_number, names))
    for number in sorted({*logged, *stored} - known):
        file = sound_copy(repository, number, logged.get(number, {}).get("sha256"))
        token = bought if bought and bought.tree == number else None
        facts = logged.get(number) or (_facts(file, token) if file else {})
        now = repository.clock.now()
        with repository.database.write() as connection:
            until = facts.get("protected_until")
            deadline = datetime.fromisoformat(until) if until else None
            row = _row(number, facts, now) | {"is_damaged": file is None, "deadline": deadline}
            if token is None:  # its validation data is yet to be checked
                row["checked_at"] = AT_ONCE
            tree_index.insert_tree(connection, row)
            if file:
                enter_leaves(connection, file)
            if token is None:  # it may hold a better proof than those that were made without it
                tree_index.judge_all_again(connection)
                schedule.mark_due(connection, schedule.NOT_PROTECTED, AT_ONCE)
            if file and number not in logged:
                repository.log(
                    connection, NewEvent(EventKind.EVIDENCE_RECORD, STAMPED, None, facts)
                )


def sound_copy(repository: Repository, number: int, sha256: str | None) -> TreeFile | None:
    """`sha256` is what the ledger says of it. Without that, its own checksum decides."""
    copies = filter(None, (sound_copy_in(store, number) for store in repository.stores))
    return next((file for file in copies if not sha256 or file.sha256() == sha256), None)


def sound_copy_in(store: Store, number: int) -> TreeFile | None:
    if piece := store.get(layout.tree_key(number)):
        with suppress(DamagedTreeError):
            file = TreeFile(number, Content([piece]))
            return file if file.is_sound() else None
    return None


def enter_leaves(connection: Connection, file: TreeFile) -> None:
    tree_index.insert_leaves(connection, file.number, _leaves(file))
    waiting_leaves.remove_joined(connection, file.number)


def tree_row(file: TreeFile, now: datetime) -> dict[str, Any]:
    return _row(file.number, _facts(file, None), now)


def _leaves(file: TreeFile) -> Iterator[tuple[str, str]]:
    for subject, follows, _ in map(file.leaf, range(file.size)):
        is_own_record = follows.count(".") == 2  # the index leaves out its head
        yield subject, follows.rpartition(".")[0] if is_own_record else follows


def _facts(file: TreeFile, token: BoughtToken | None) -> dict[str, Any]:
    return {
        "tree": file.number,
        "sha256": file.sha256(),
        "hash": file.hash,
        "leaves": file.size,
        "renewal": file.is_renewal,
        "token_time": file.time.isoformat(),
        "tsa": token.tsa if token else None,
        "protected_until": token.protected_until.isoformat() if token else None,
    }


def _row(number: int, facts: dict[str, Any], now: datetime) -> dict[str, Any]:
    """Of a damaged tree that the ledger lacks, only the number is known."""
    return {
        "number": number,
        "sha256": facts.get("sha256", ""),
        "hash": facts.get("hash", ""),
        "is_renewal": facts.get("renewal", True),
        "stamped_at": datetime.fromisoformat(facts["token_time"]) if facts else now,
        "checked_at": now,
    }
