"""Puts a document together from its stored parts, as the database records them.

That serves exports and copying. Whether a part is sound is decided in `worker/integrity/parts.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from preservation.archive.documents.catalog import Part
from preservation.archive.store import layout
from preservation.archive.store.base import Store
from preservation.basics.content import Content, sha256_of
from preservation.basics.errors import BlockedError
from preservation.formats.file_types import FileType, TypedContent


class DamageError(BlockedError):
    """A stored part is missing, or is not what was stored."""

    @classmethod
    def in_folder_of(cls, document_id: str, detail: str) -> Self:
        return cls(f"In {layout.folder_of(document_id)} of the store, {detail}")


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


def assemble(store: Store, document_id: str, parts: Sequence[Part]) -> TypedContent:
    """The document up to the last of these parts, checked against its recorded hash."""
    file_type = stored_type(document_id, store)
    needed = parts if file_type.appends else parts[-1:]
    pieces = (store.get(layout.part_key(document_id, part.number, file_type)) for part in needed)
    content = Content([piece for piece in pieces if piece is not None])
    if content.sha256() == parts[-1].sha256:
        return TypedContent(content, file_type)
    found = ", ".join(map(str, bad_parts(store, document_id, parts, file_type)))
    cause = found or "its parts do not add up"
    raise DamageError.in_folder_of(document_id, f"{cause}; {remedy(document_id)}.")


def remedy(document_id: str) -> str:
    """What a person can do about a part that no store has."""
    return (
        f"restore it from a backup, or run `preservation recover {document_id[:12]}` with "
        "`--from FILE` (an exported copy) or, if it is lost for good, with `--accept-loss`"
    )


def bad_parts(
    store: Store, document_id: str, parts: Sequence[Part], file_type: FileType
) -> list[BadPart]:
    """Those that do not have the hash that the database records."""
    found = []
    for part in parts:
        piece = store.get(layout.part_key(document_id, part.number, file_type))
        if piece is None or sha256_of(piece) != part.part_sha256:
            found.append(BadPart(part, file_type, missing=piece is None))
    return found
