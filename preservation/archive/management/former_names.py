"""Removes a document's other names and references, and finds those that it has had."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import select

from preservation.archive.database.tables import Event
from preservation.archive.ledger.hash_chain import EventKind
from preservation.archive.management.metadata import REMOVES, clean
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.labels import Label, read_label
from preservation.basics.errors import UsageError
from preservation.text import printable, spellings


@dataclass
class History:
    """All that a document is or was called."""

    names: set[str] = field(default_factory=set)
    references: set[str] = field(default_factory=set)


def removal(old: Label, names: Sequence[str], references: Sequence[str]) -> dict[str, Any]:
    """The changes to its label. It raises if one of them is not the document's."""
    return {
        "other_names": _without(old.other_names, list(map(printable, names)), "name"),
        "other_references": _without(
            old.other_references, list(map(clean, references)), "reference"
        ),
    }


def _without(others: tuple[str, ...], unwanted: list[str], what: str) -> tuple[str, ...]:
    for each in unwanted:
        if set(others).isdisjoint(spellings(each)):
            raise UsageError(
                f'"{each}" is not one of its other {what}s; see `preservation show`. '
                f"Its first {what} is changed with `preservation edit --{what}`."
            )
    forms = {form for each in unwanted for form in spellings(each)}
    return tuple(each for each in others if each not in forms)


def history_of(repository: Repository, document_id: str) -> History:
    """From its labels. There may be thousands, so those that the next only adds to are not read."""
    edits = select(Event.detail).where(
        Event.document_id == document_id, Event.kind.concat("") == EventKind.EDIT.value
    )
    with repository.database.read() as connection:
        # By version, the newest event counts: the same bytes may have been deleted and added again.
        details = connection.scalars(edits.order_by(Event.id))
        removes = {each["label"]: each[REMOVES] for each in details if REMOVES in each}
    files = repository.store.names(layout.folder_of(document_id))
    versions = {each for each in map(layout.label_version, files) if each is not None}
    history = History()
    for version in versions:
        if version + 1 in versions and removes.get(version + 1) is False:
            continue
        if label := read_label(repository.store, document_id, version):
            history.names |= label.names
            history.references |= label.references
    return history
