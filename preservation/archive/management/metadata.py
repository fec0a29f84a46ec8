"""Changes what is said about a document: its name, reference, tags, retention date and hold."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

from preservation.archive.documents import catalog
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.ledger.logged_documents import logged_document
from preservation.archive.locking import labels_locked
from preservation.archive.management.tombstones import refuse_deleted
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.labels import Label, newest_label, read_label, write_label
from preservation.basics.errors import BlockedError, UsageError
from preservation.text import printable

_LONGEST = 1000
_OTHERS = {"other_names": "other name", "other_references": "other reference"}

BETWEEN_HOLDS = "; "
# In an edit's detail: the label before it had a name or reference that it lacks.
REMOVES = "removes"


@dataclass(frozen=True)
class Metadata:
    """A field that is None is left unchanged."""

    reference: str | None = None
    tags: tuple[str, ...] | None = None
    retain_until: date | None = None
    hold: str | None = None
    other_names: tuple[str, ...] | None = None
    other_references: tuple[str, ...] | None = None

    def cleaned(self) -> "Metadata":
        """Raises UsageError now for what would be refused later."""
        return Metadata(**self.changes())

    def changes(self) -> dict[str, Any]:
        given = {
            "reference": None if self.reference is None else clean(self.reference),
            "tags": None if self.tags is None else clean_tags(self.tags),
            "retain_until": self.retain_until,
            "hold": self.hold and _clean_hold(self.hold),
            "other_names": self.other_names and tuple(map(printable, self.other_names)),
            "other_references": self.other_references and tuple(map(clean, self.other_references)),
        }
        return {key: value for key, value in given.items() if value is not None}


def clean(text: str) -> str:
    if len(text) > _LONGEST:
        raise UsageError(f'"{text[:30]}..." is longer than {_LONGEST} characters; shorten it.')
    return printable(unicodedata.normalize("NFC", text).strip())


def _clean_hold(hold: str) -> str:
    """A manifest may bring back many reasons that were joined here. The limit is for each."""
    return BETWEEN_HOLDS.join(map(clean, hold.split(BETWEEN_HOLDS))).strip()


def clean_tags(tags: Iterable[str]) -> tuple[str, ...]:
    """Tags are lower case, and commas, semicolons and bars all separate them."""
    single = (clean(each).lower() for tag in tags for each in re.split(r"[,;|]", tag))
    return tuple(sorted(set(filter(None, single))))


def current_label(repository: Repository, document_id: str) -> tuple[Label, int]:
    """From the store. An older label will not do, since a lost one may have placed a hold."""
    refuse_deleted(repository, document_id)
    _refuse_parted_labels(repository, document_id)
    version = newest_label_version(repository, document_id)
    for store in repository.stores:
        if label := read_label(store, document_id, version):
            return label, version
    raise BlockedError(
        f"Its label {layout.label_key(document_id, version)} is missing or damaged; "
        f"{label_remedy(document_id)}."
    )


def _refuse_parted_labels(repository: Repository, document_id: str) -> None:
    """Until two histories are merged, the label with the highest number may lack a hold or date."""
    if not (copy := repository.available_replica):
        return
    stores, folder = (repository.store, copy), layout.folder_of(document_id)
    ours, theirs = (newest_label(each, document_id, each.names(folder)) for each in stores)
    if not (ours and theirs) or ours[0].is_kept_like(theirs[0]):
        return
    own, other = (read_label(each, document_id, min(ours[1], theirs[1])) for each in stores)
    if own and other and own != other:
        raise BlockedError(
            "The store and the replica differ on its hold or retention date; "
            "run `preservation verify --repair` first."
        )


def newest_label_version(repository: Repository, document_id: str) -> int:
    """The highest that either store, the database or the ledger knows of."""
    with repository.database.write() as connection:
        repository.adopt_sealed_events(connection)
        row = catalog.document_row(connection, document_id)
        logged = logged_document(connection, document_id).label_version
    folder = layout.folder_of(document_id)
    stored = [name for store in repository.stores for name in store.names(folder)]
    return max(logged, row.label_version if row else 0, layout.newest_label_version(stored))


def label_remedy(document_id: str) -> str:
    return (
        "restore it from a backup or, if it is lost for good, run "
        f"`preservation recover {document_id[:12]} --accept-loss`"
    )


def relabel(repository: Repository, document_id: str, changes: dict[str, Any]) -> None:
    """The caller holds `journal.writing`."""
    with labels_locked(repository, shared=True):
        update_label(repository, document_id, lambda _: changes)


def update_label(
    repository: Repository, document_id: str, changes_to: Callable[[Label], dict[str, Any]]
) -> tuple[Label, int]:
    """If another writer comes first, `changes_to` is asked again with that writer's label."""
    while True:
        old, version = current_label(repository, document_id)
        changes = changes_to(old)
        if not _changed(old, changes):
            return old, version
        if new := store_label(repository, old, changes, version + 1):
            return new, version + 1


def store_label(
    repository: Repository, old: Label, changes: dict[str, Any], version: int
) -> Label | None:
    """The new label, or None if another writer has taken its number."""
    changed = _changed(old, changes)
    new = old.model_copy(update=changed)
    if not write_label(repository.store, new, version):
        return None
    with repository.database.write() as connection:
        catalog.apply_label(connection, new, version)
        repository.log(connection, *_events(old, new, version, changed))
    return new


def _changed(old: Label, changes: dict[str, Any]) -> dict[str, Any]:
    return {key: new for key, new in changes.items() if getattr(old, key) != new}


def _events(old: Label, label: Label, version: int, changed: dict[str, Any]) -> Iterator[NewEvent]:
    if edited := {k: value for k, value in changed.items() if k not in ("hold", "acknowledgement")}:
        until = str(label.retain_until or "") or None
        detail: dict[str, Any] = {
            "label": version,
            "changed": sorted(edited),
            "retain_until": until,
        }
        detail[REMOVES] = not (old.names <= label.names and old.references <= label.references)
        note = "; ".join(_in_words(key, getattr(old, key), new) for key, new in edited.items())
        yield NewEvent(EventKind.EDIT, "done", label.id, detail, note)
    if "hold" in changed:
        outcome = "placed" if label.hold else "released"
        yield NewEvent(
            EventKind.HOLD, outcome, label.id, {"label": version}, label.hold or old.hold
        )
    if "acknowledgement" in changed:
        given = label.acknowledgement
        detail = {"label": version, "cause": given.cause if given else None}
        outcome, why = ("given", given.reason) if given else ("withdrawn", None)
        yield NewEvent(EventKind.ACKNOWLEDGEMENT, outcome, label.id, detail, why)


def _in_words(key: str, old: Any, value: Any) -> str:
    if what := _OTHERS.get(key):
        added = [f"{what}: {each}" for each in value if each not in old]
        return "; ".join(added + [f"{what} removed: {each}" for each in old if each not in value])
    return f"{key}: {', '.join(value) if key == 'tags' else value or 'none'}"
