"""Edits, holds and disposals of many documents. One that is refused does not stop the others.

The documents are given as the caller saw them. Whatever ends or shortens their keeping compares that
with the very label that it replaces, so it never undoes a hold or a date that was set since.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from preservation.archive import journal
from preservation.archive.documents.queries import DocumentInfo, NotFoundError
from preservation.archive.locking import claiming, labels_locked
from preservation.archive.management import former_names, retention
from preservation.archive.management.dates import retention_date
from preservation.archive.management.disposal import delete_document
from preservation.archive.management.merging import merge
from preservation.archive.management.metadata import (
    Metadata,
    clean,
    clean_tags,
    current_label,
    update_label,
)
from preservation.archive.management.retention import RetainedError, TooEarlyError
from preservation.archive.repository import Repository
from preservation.archive.store.labels import Label
from preservation.basics.errors import BlockedError, UsageError

NO_REASON = "no reason given"


@dataclass(frozen=True)
class Outcome:
    id: str
    name: str
    refusal: str | None  # None if it was done


@dataclass(frozen=True)
class Edit:
    """None leaves a field as it is. An empty reference or date removes it."""

    name: str | None = None
    reference: str | None = None
    retain_until: str | None = None
    add_tags: Sequence[str] = ()
    remove_tags: Sequence[str] = ()
    remove_names: Sequence[str] = ()  # of its other names
    remove_references: Sequence[str] = ()

    def changes_to(self, seen: DocumentInfo, label: Label) -> dict[str, Any]:
        if self.shortens(label):
            retention.require_seen_date(label, seen.retain_until)
        tags = set(label.tags).union(clean_tags(self.add_tags))
        tags -= set(clean_tags(self.remove_tags))
        removed = former_names.removal(label, self.remove_names, self.remove_references)
        return self.new_values() | removed | {"tags": tuple(sorted(tags))}

    def shortens(self, document: DocumentInfo | Label) -> bool:
        """Whether it brings that document's retention date forward, or removes it."""
        old = document.retain_until
        return retention.is_shorter(self.new_values().get("retain_until", old), old)

    def new_values(self) -> dict[str, Any]:
        values: dict[str, Any] = {}
        if self.name and clean(self.name):
            values["name"] = clean(self.name)
        if self.reference is not None:
            values["reference"] = clean(self.reference) or None
        if self.retain_until is not None:
            values["retain_until"] = retention_date(self.retain_until)
        return values


def edit(repository: Repository, documents: Sequence[DocumentInfo], wanted: Edit) -> list[Outcome]:
    values = wanted.new_values()
    removes_others = wanted.remove_names or wanted.remove_references
    if not (values or wanted.add_tags or wanted.remove_tags or removes_others):
        raise UsageError("Say what to change: a name, a reference, tags or a retention date.")
    if ("name" in values or removes_others) and len(documents) > 1:
        raise UsageError("That change is for one document; select only that one.")
    return _relabel(repository, documents, wanted.changes_to)


def hold(
    repository: Repository, documents: Sequence[DocumentInfo], reason: str, *, replace: bool = False
) -> list[Outcome]:
    """Without `replace`, a document that is on hold already keeps both reasons."""
    reason = clean(reason) or NO_REASON

    def changes_to(_: DocumentInfo, label: Label) -> dict[str, Any]:
        return {"hold": reason} if replace else merge(label, None, Metadata(hold=reason)).changes

    return _relabel(repository, documents, changes_to)


def release(repository: Repository, documents: Sequence[DocumentInfo]) -> list[Outcome]:
    def changes_to(seen: DocumentInfo, label: Label) -> dict[str, Any]:
        retention.require_seen_hold(label, seen.hold)
        return {"hold": None}

    return _relabel(repository, documents, changes_to)


def dispose(
    repository: Repository,
    documents: Sequence[DocumentInfo],
    reason: str,
    *,
    early: bool,
    patience: float,
) -> list[Outcome]:
    seen = {each.id: each.retain_until for each in documents}

    def delete(document: DocumentInfo) -> None:
        passed_on = delete_document(
            repository, document.id, reason, early=early, seen=seen[document.id]
        )
        for later, until in passed_on.items():  # that change is the caller's own
            seen[later] = max(until, seen.get(later) or until)

    with claiming(repository, list(seen), patience):
        return _for_each(documents, delete)


def disposal_of(
    repository: Repository, document: DocumentInfo
) -> Literal["due", "undated", "retained", "kept"]:
    """What `dispose` would find now. It deletes the first two, and with `early` the third."""
    try:
        label, _ = current_label(repository, document.id)
        retention.require_disposable(repository, label, early=False)
    except TooEarlyError:
        return "retained"
    except (BlockedError, RetainedError):
        return "kept"
    return "due" if document.retain_until else "undated"


def _relabel(
    repository: Repository,
    documents: Sequence[DocumentInfo],
    changes_to: Callable[[DocumentInfo, Label], dict[str, Any]],
) -> list[Outcome]:
    with labels_locked(repository, shared=True), journal.writing(repository):
        return _for_each(
            documents, lambda each: update_label(repository, each.id, partial(changes_to, each))
        )


def _for_each(
    documents: Sequence[DocumentInfo], act: Callable[[DocumentInfo], object]
) -> list[Outcome]:
    outcomes = []
    for document in documents:
        try:
            act(document)
        except (BlockedError, NotFoundError, RetainedError) as error:
            if isinstance(error, NotFoundError) and len(documents) == 1:
                raise  # as for a name that fits none
            outcomes.append(Outcome(document.id, document.name, str(error)))
        else:
            outcomes.append(Outcome(document.id, document.name, None))
    return outcomes
