"""Puts a document together from its stored parts, and tells sound parts from damaged ones."""

from collections.abc import Sequence
from dataclasses import dataclass

from preservation.archive.database.catalog import Part
from preservation.archive.store import layout
from preservation.archive.store.base import Store
from preservation.content import Content, sha256_of
from preservation.errors import BlockedError


class DamageError(BlockedError):
    """A stored part is missing, or is not what was stored."""


@dataclass(frozen=True)
class BadPart:
    part: Part
    missing: bool

    def __str__(self) -> str:
        return f"{layout.part_name(self.part.number)} is {'missing' if self.missing else 'damaged'}"


def stored_prefix(store: Store, document_id: str, count: int) -> Content:
    """Those of the first `count` parts that the store has, end to end and unchecked."""
    pieces = (store.get(layout.part_key(document_id, number)) for number in range(count))
    return Content([piece for piece in pieces if piece is not None])


def assemble(
    store: Store, document_id: str, parts: Sequence[Part], also_hash: Sequence[str] = ()
) -> Content:
    """The document up to the last of these parts, checked against its recorded hash.

    `also_hash` names hashes that the caller is about to need.
    """
    content = stored_prefix(store, document_id, len(parts))
    content.hash_side_by_side({"sha256", *also_hash})
    if content.sha256() == parts[-1].sha256:
        return content
    found = ", ".join(map(str, bad_parts(store, document_id, parts))) or "its parts do not add up"
    raise DamageError(
        f"In {layout.folder_of(document_id)} of the store, {found}; {remedy(document_id)}."
    )


def remedy(document_id: str) -> str:
    """What a person can do about a part that no store has."""
    return (
        f"restore it from a backup, or run `preservation recover {document_id[:12]}` with "
        "`--from FILE` (an exported copy) or, if it is lost for good, with `--accept-loss`"
    )


def bad_parts(store: Store, document_id: str, parts: Sequence[Part]) -> list[BadPart]:
    found = []
    for part in parts:
        piece = store.get(layout.part_key(document_id, part.number))
        if piece is None or sha256_of(piece) != part.part_sha256:
            found.append(BadPart(part, missing=piece is None))
    return found


def refuse_gap(store: Store, document_id: str, count: int) -> None:
    """A new part must never fill the place of a lost one, which later parts build on."""
    folder = layout.folder_of(document_id)
    names = store.names(folder)
    beyond = [name for name in names if (layout.part_number(name) or 0) > count]
    if beyond and layout.part_name(count) not in names:
        raise DamageError(
            f"In {folder} of the store, {layout.part_name(count)} is missing though {beyond[0]} is "
            f"there; {remedy(document_id)}."
        )
