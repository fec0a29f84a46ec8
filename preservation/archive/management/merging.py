"""What a label becomes when the same bytes arrive again. Nothing that keeps a document is lost."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.locking import labels_locked
from preservation.archive.management.former_names import history_of
from preservation.archive.management.metadata import BETWEEN_HOLDS, Metadata, update_label
from preservation.archive.repository import Repository
from preservation.archive.store.labels import Label
from preservation.text import spellings

MOST_NAMES = 1000  # each is one more label, and a label's number has four digits


@dataclass
class Merge:
    changes: dict[str, Any] = field(default_factory=dict)
    conflicts: list[str] = field(default_factory=list)


def merge_into_label(
    repository: Repository,
    document_id: str,
    name: str | None,
    given: Metadata,
    *,
    is_unattended: bool = False,
) -> list[str]:
    """Returns the conflicts. The caller holds `journal.writing`."""
    found, given, arrived_as = Merge(), given.cleaned(), name
    if is_unattended:  # it is read again after a rebuild, and must not undo what a person removed
        history = history_of(repository, document_id)
        name = name if history.names.isdisjoint(spellings(name or "")) else None
        if given.reference in history.references:
            given = replace(given, reference=None)

    def changes(old: Label) -> dict[str, Any]:
        nonlocal found
        found = merge(old, name, given, corrects=not is_unattended)
        return found.changes

    keeps_it = given.hold or given.retain_until  # then a deletion must see it, or come first
    with labels_locked(repository, shared=True) if keeps_it else nullcontext():
        label, version = update_label(repository, document_id, changes)
    if found.conflicts:
        note = f"{arrived_as or label.name}: {' '.join(found.conflicts)}"
        repository.record(
            NewEvent(EventKind.EDIT, "conflict", document_id, {"label": version}, note)
        )
    return found.conflicts


def merge(old: Label, name: str | None, given: Metadata, *, corrects: bool = True) -> Merge:
    merged = Merge()
    _add_others(merged, old, "names", old.names, [name, *(given.other_names or ())])
    _merge_retention(merged, old, given)
    # With one name, a new row corrects the old. With several, each row speaks only for its own.
    # So does a row of a source, where two rows may have one name.
    is_shared = not corrects or bool(old.other_names or "other_names" in merged.changes)
    if given.tags is not None:
        tags = {*given.tags, *old.tags} if is_shared else given.tags
        merged.changes["tags"] = tuple(sorted(tags))
    others = list(given.other_references or ())
    if given.reference and not (is_shared and old.reference):
        merged.changes["reference"] = given.reference
    elif given.reference and given.reference not in old.references:
        others.insert(0, given.reference)
        merged.conflicts.append(
            f'It was given the references "{old.reference}" and "{given.reference}"; both find it.'
        )
    _add_others(merged, old, "references", old.references, others)
    return merged


def _add_others(
    merged: Merge, old: Label, what: str, known: set[str], given: Iterable[str | None]
) -> None:
    new = [each for each in dict.fromkeys(given) if each and known.isdisjoint(spellings(each))]
    room = max(MOST_NAMES - len(known), 0)
    if new[:room]:
        merged.changes[f"other_{what}"] = (*getattr(old, f"other_{what}"), *new[:room])
    if new[room:]:
        merged.conflicts.append(f"It has {MOST_NAMES:,} {what}, the limit; this one is not kept.")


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
