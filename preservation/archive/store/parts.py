"""Puts a document together from its stored parts, and tells sound parts from damaged ones."""

from collections.abc import Sequence
from dataclasses import dataclass

from preservation.archive.documents.catalog import Part
from preservation.archive.store import layout
from preservation.archive.store.base import Store
from preservation.basics.content import Content, sha256_of
from preservation.basics.errors import BlockedError
from preservation.formats.file_types import FileType


class DamageError(BlockedError):
    """A stored part is missing, or is not what was stored."""


@dataclass(frozen=True)
class BadPart:
    part: Part
    file_type: FileType
    missing: bool

    def __str__(self) -> str:
        name = layout.part_name(self.part.number, self.file_type)
        return f"{name} is {'missing' if self.missing else 'damaged'}"


def stored_type(document_id: str, *stores: Store | None) -> FileType:
    """The names of a document's parts tell its type, in whichever of these stores has any."""
    folder = layout.folder_of(document_id)
    return layout.file_type_in([name for each in stores if each for name in each.names(folder)])


def stored_revision(store: Store, document_id: str, number: int, file_type: FileType) -> Content:
    """As far as the store has its parts, and unchecked."""
    numbers = range(number + 1) if file_type.appends else [number]
    pieces = (store.get(layout.part_key(document_id, each, file_type)) for each in numbers)
    return Content([piece for piece in pieces if piece is not None])


def assemble(
    store: Store, document_id: str, parts: Sequence[Part], also_hash: Sequence[str] = ()
) -> Content:
    """The document up to the last of these parts, checked against its recorded hash.

    `also_hash` names hashes that the caller is about to need.
    """
    file_type = stored_type(document_id, store)
    content = stored_revision(store, document_id, len(parts) - 1, file_type)
    content.hash_side_by_side({"sha256", *also_hash})
    if content.sha256() == parts[-1].sha256:
        return content
    raise _damage(document_id, bad_parts(store, document_id, parts, file_type))


def refuse_damage(store: Store, document_id: str, parts: Sequence[Part]) -> None:
    """In the parts that `assemble` does not read, since a later one is a whole file."""
    unread = parts[:-1] if parts[-1].part_sha256 == parts[-1].sha256 else []
    if unread and (found := bad_parts(store, document_id, unread)):
        raise _damage(document_id, found)


def _damage(document_id: str, bad: Sequence[BadPart]) -> DamageError:
    found = ", ".join(map(str, bad)) or "its parts do not add up"
    return DamageError(
        f"In {layout.folder_of(document_id)} of the store, {found}; {remedy(document_id)}."
    )


def remedy(document_id: str) -> str:
    """What a person can do about a part that no store has."""
    return (
        f"restore it from a backup, or run `preservation recover {document_id[:12]}` with "
        "`--from FILE` (an exported copy) or, if it is lost for good, with `--accept-loss`"
    )


def bad_parts(
    store: Store, document_id: str, parts: Sequence[Part], file_type: FileType | None = None
) -> list[BadPart]:
    """Give `file_type` if another store may know it better."""
    file_type, found = file_type or stored_type(document_id, store), []
    for part in parts:
        piece = store.get(layout.part_key(document_id, part.number, file_type))
        if piece is None or sha256_of(piece) != part.part_sha256:
            found.append(BadPart(part, file_type, missing=piece is None))
    return found


def refuse_gap(store: Store, document_id: str, count: int) -> None:
    """A new part must never fill the place of a lost one, which later parts build on."""
    folder = layout.folder_of(document_id)
    names = store.names(folder)
    file_type = layout.file_type_in(names)
    beyond = [name for name in names if (layout.part_number(name, file_type) or 0) > count]
    if beyond and (name := layout.part_name(count, file_type)) not in names:
        raise DamageError(
            f"In {folder} of the store, {name} is missing though {beyond[0]} is there; "
            f"{remedy(document_id)}."
        )
