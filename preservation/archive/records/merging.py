"""What a label becomes when the same bytes arrive again. Nothing that keeps a document is lost."""

from dataclasses import dataclass, field
from typing import Any

from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.records.metadata import BETWEEN_HOLDS, Metadata, update_label
from preservation.archive.repository import Repository
from preservation.archive.store.labels import Label
from preservation.text import spellings

MOST_NAMES = 1000  # each is one more label, and a label's number has four digits


@dataclass
class Merge:
    changes: dict[str, Any] = field(default_factory=dict)
    conflicts: list[str] = field(default_factory=list)


def merge_into_label(
    repository: Repository, document_id: str, name: str | None, given: Metadata
) -> list[str]:
    """Returns the conflicts. The caller holds `journal.writing`."""
    found = Merge()

    def changes(old: Label) -> dict[str, Any]:
        nonlocal found
        found = merge(old, name, given.cleaned())
        return found.changes

    label, version = update_label(repository, document_id, changes)
    if found.conflicts:
        note = f"{name or label.name}: {' '.join(found.conflicts)}"
        repository.record(
            NewEvent(EventKind.EDIT, "conflict", document_id, {"label": version}, note)
        )
    return found.conflicts


def merge(old: Label, name: str | None, given: Metadata) -> Merge:
    merged, names = Merge(), (old.name, *old.other_names)
    if name and set(names).isdisjoint(spellings(name)):
        if len(names) < MOST_NAMES:
            merged.changes["other_names"] = (*old.other_names, name)
        else:
            merged.conflicts.append(
                f"It has {MOST_NAMES:,} names, the limit; this one is not kept."
            )
    _merge_retention(merged, old, given)
    # With one name, a new row corrects the old. With several, each row speaks only for its own.
    is_shared = bool(old.other_names or "other_names" in merged.changes)
    if given.tags is not None:
        tags = {*given.tags, *old.tags} if is_shared else given.tags
        merged.changes["tags"] = tuple(sorted(tags))
    if given.reference and is_shared and old.reference not in (None, given.reference):
        merged.conflicts.append(
            f'It was given the references "{old.reference}" and "{given.reference}"; '
            "the first is kept."
        )
    elif given.reference:
        merged.changes["reference"] = given.reference
    return merged


def _merge_retention(merged: Merge, old: Label, given: Metadata) -> None:
    if dates := sorted({each for each in (old.retain_until, given.retain_until) if each}):
        merged.changes["retain_until"] = dates[-1]
    if len(dates) > 1:
        merged.conflicts.append(
            f"It was given the retention dates {dates[0]} and {dates[1]}; the later is kept."
        )
    if given.hold and not old.hold:
        merged.changes["hold"] = given.hold
    elif given.hold and old.hold and not _has_reasons(old.hold, given.hold):
        joined = f"{old.hold}{BETWEEN_HOLDS}{given.hold}"
        merged.changes["hold"] = given.hold if _has_reasons(given.hold, old.hold) else joined
        merged.conflicts.append(
            f'It was given the holds "{old.hold}" and "{given.hold}"; both are kept.'
        )


def _has_reasons(hold: str, other: str) -> bool:
    return set(other.split(BETWEEN_HOLDS)) <= set(hold.split(BETWEEN_HOLDS))
