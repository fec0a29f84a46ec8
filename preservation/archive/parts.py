"""Puts a document together from its stored parts, and tells sound parts from damaged ones."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from preservation.archive import layout
from preservation.archive.catalog import Part
from preservation.archive.store import Store, read_bytes
from preservation.errors import BlockedError
from preservation.pdf.content import Content, sha256_of
from preservation.text import printable


class DamageError(BlockedError):
    """A stored part is missing, or is not what was stored."""


@dataclass(frozen=True)
class Flaw:
    part: Part
    missing: bool

    def __str__(self) -> str:
        return f"{layout.part_name(self.part.number)} is {'missing' if self.missing else 'damaged'}"


def assemble(store: Store, document_id: str, parts: Sequence[Part]) -> Content:
    """The document up to the last of these parts, checked against its recorded hash."""
    pieces = [store.get(layout.part_key(document_id, part.number)) for part in parts]
    content = Content([piece for piece in pieces if piece is not None])
    if content.size == parts[-1].size and content.sha256() == parts[-1].sha256:
        return content
    found = ", ".join(map(str, flaws(store, document_id, parts))) or "its parts do not add up"
    raise DamageError(
        f"In {layout.folder_of(document_id)} of the store, {found}; restore it from a backup."
    )


def flaws(store: Store, document_id: str, parts: Sequence[Part]) -> list[Flaw]:
    found = []
    for part in parts:
        piece = store.get(layout.part_key(document_id, part.number))
        if piece is None or sha256_of(piece) != part.part_sha256:
            found.append(Flaw(part, missing=piece is None))
    return found


def later_updates(store: Store, document_id: str, number: int) -> Iterator[bytes]:
    """The stored parts from this number on, which the database does not know yet."""
    while (update := read_bytes(store, layout.part_key(document_id, number))) is not None:
        yield update
        number += 1


def write_label(store: Store, document_id: str, label: dict[str, Any]) -> None:
    text = json.dumps(label, indent=2, ensure_ascii=False) + "\n"
    store.create(layout.label_key(document_id), [text.encode()])


def read_label(store: Store, document_id: str) -> dict[str, Any] | None:
    """None if it is missing or damaged."""
    try:
        label: dict[str, Any] = json.loads(read_bytes(store, layout.label_key(document_id)) or b"")
        datetime.fromisoformat(label["added_at"])
        label["name"] = printable(label["name"])
    except (ValueError, TypeError, KeyError):
        return None
    return label if label.get("id") == document_id else None
