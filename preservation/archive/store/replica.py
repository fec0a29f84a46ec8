"""A second store: it gets a copy of everything, and each repairs the other."""

from collections.abc import Sequence

from preservation.archive.documents.catalog import Part
from preservation.archive.store import layout
from preservation.archive.store.assembly import DamageError, bad_parts
from preservation.archive.store.base import INCOMING, Store
from preservation.archive.store.labels import read_label
from preservation.archive.store.repairs import put_back
from preservation.basics.content import Content, sha256_of
from preservation.formats.file_types import FileType

_NOT_COPIED_WHOLE = {layout.DOCUMENTS, layout.JOURNAL, layout.DAMAGED, INCOMING}


def copy_document(store: Store, replica: Store, document_id: str, parts: Sequence[Part]) -> None:
    """Damage is never copied, and no part is put on top of another revision than its own."""
    folder = layout.folder_of(document_id)
    here, there = store.names(folder), set(replica.names(folder))
    file_type = layout.file_type_in([*here, *there])
    copy_labels(store, replica, document_id)
    _copy_imported_records(store, replica, document_id, set(here) - there)
    shared = [part for part in parts[1:] if layout.part_name(part.number, file_type) in there]
    if shared and bad_parts(replica, document_id, shared[-1:], file_type):
        key = layout.part_key(document_id, shared[-1].number, file_type)
        raise DamageError(
            f"{replica}/{key} is not what the store has, so nothing is copied after it; "
            "run `preservation verify --repair`."
        )
    for part in parts:
        is_missing = layout.part_name(part.number, file_type) not in there
        if is_missing and not _copy_part(store, replica, document_id, part, file_type):
            key = layout.part_key(document_id, part.number, file_type)
            raise DamageError(f"{key} is damaged, so it was not copied.")


def _copy_imported_records(source: Store, target: Store, document_id: str, names: set[str]) -> None:
    """The sound ones among these files. Each has its own hash in its name."""
    for name in sorted(names):
        key, record = f"{layout.folder_of(document_id)}/{name}", layout.imported_record(name)
        if record and (piece := source.get(key)) and sha256_of(piece) == record[1]:
            target.create(key, Content([piece]).chunks())


def copy_labels(source: Store, target: Store, document_id: str) -> list[str]:
    """The sound ones that the target lacks. Returns their keys."""
    folder = layout.folder_of(document_id)
    lacking = set(source.names(folder)) - set(target.names(folder))
    versions = sorted(each for each in map(layout.label_version, lacking) if each is not None)
    sound = [version for version in versions if read_label(source, document_id, version)]
    keys = [layout.label_key(document_id, version) for version in sound]
    for key in keys:
        copy(source, target, key)
    return keys


def other_files(store: Store) -> set[str]:
    """Policies, anchors, the sealed ledger, tombstones: all that a rebuild needs beside documents."""
    return {
        key for folder in set(store.names("")) - _NOT_COPIED_WHOLE for key in store.keys(folder)
    }


def _copy_part(
    source: Store, target: Store, document_id: str, part: Part, file_type: FileType
) -> bool:
    """False if the source's does not have the hash that the database records."""
    key = layout.part_key(document_id, part.number, file_type)
    good = source.get(key)
    if good is None or sha256_of(good) != part.part_sha256:
        return False
    put_back(target, key, document_id, Content([good]).chunks())
    return True


def mend_label(store: Store, other: Store, document_id: str, version: int) -> bool:
    if read_label(other, document_id, version) is None:
        return False
    restore(store, other, layout.label_key(document_id, version), document_id)
    return True


def restore(store: Store, other: Store, key: str, owner: str) -> None:
    if piece := other.get(key):
        put_back(store, key, owner, Content([piece]).chunks())


def copy(source: Store, target: Store, key: str) -> None:
    if piece := source.get(key):
        target.create(key, Content([piece]).chunks())
