"""A document's name and metadata in the store. A change is a new label: 0001.json, and so on."""

import json
from collections.abc import Iterable
from datetime import date
from typing import Any

from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError

from preservation.archive.store import layout
from preservation.archive.store.base import Store, read_bytes
from preservation.text import cut_to_bytes, folded, searchable


class Acknowledgement(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    cause: str  # it holds only while the document has this one
    reason: str


class Label(BaseModel):
    # A key that damage has changed must not read as a hold that was never placed.
    model_config = ConfigDict(frozen=True, extra="forbid")

    id: str
    name: str
    added_at: AwareDatetime
    size: int  # of the file as received
    reference: str | None = None
    tags: tuple[str, ...] = ()
    retain_until: date | None = None
    hold: str | None = None  # why it must not be deleted
    other_names: tuple[str, ...] = ()  # under which the same bytes arrived
    other_references: tuple[str, ...] = ()
    acknowledgement: Acknowledgement | None = None

    @property
    def names(self) -> set[str]:
        return {self.name, *self.other_names}

    @property
    def references(self) -> set[str]:
        return {each for each in (self.reference, *self.other_references) if each}

    def is_kept_like(self, other: "Label") -> bool:
        """Both have the same hold and the same retention date."""
        return (self.hold, self.retain_until) == (other.hold, other.retain_until)

    def columns(self, version: int) -> dict[str, Any]:
        others = "\n".join(self.other_names)
        references = "\n".join(self.other_references)
        return {
            "name": indexable(self.name),
            "other_names": others or None,
            "folded_names": folded(f"{self.name}\n{others}") if others else searchable(self.name),
            "reference": self.reference and indexable(self.reference),
            "other_references": references or None,
            "folded_reference": (
                folded(f"{self.reference or ''}\n{references}")
                if references
                else searchable(self.reference)
            ),
            "tags": f",{','.join(self.tags)}," if self.tags else None,
            "retain_until": self.retain_until,
            "hold": self.hold,
            "acknowledged_cause": self.acknowledgement and self.acknowledgement.cause,
            "acknowledged": self.acknowledgement and self.acknowledgement.reason,
            "label_version": version,
        }


def write_label(store: Store, label: Label, version: int) -> bool:
    # Earlier releases take a key that they do not know for damage.
    newer = "other_names", "other_references", "acknowledgement"
    unused = {key for key in newer if not getattr(label, key)}
    fields = label.model_dump(mode="json", exclude=unused)
    text = json.dumps(fields, indent=2, ensure_ascii=False) + "\n"
    return store.create(layout.label_key(label.id, version), [text.encode()])


def read_label(store: Store, document_id: str, version: int) -> Label | None:
    """None if it is missing or damaged."""
    data = read_bytes(store, layout.label_key(document_id, version))
    try:
        label = Label.model_validate_json(data or b"")
    except ValidationError:
        return None
    return label if label.id == document_id else None


def newest_label(store: Store, document_id: str, names: Iterable[str]) -> tuple[Label, int] | None:
    """`names` are the files in the document's folder."""
    versions = [each for each in map(layout.label_version, names) if each is not None]
    for version in sorted(versions, reverse=True):
        if label := read_label(store, document_id, version):
            return label, version
    return None


def indexable(text: str) -> str:
    """PostgreSQL refuses an index entry of more than 2,704 bytes. The label keeps it whole."""
    return cut_to_bytes(text, 2500)
