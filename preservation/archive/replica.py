"""A second store: it gets a copy of everything, and each repairs the other."""

from collections.abc import Sequence

from preservation.archive import layout
from preservation.archive.catalog import Part
from preservation.archive.labels import read_label
from preservation.archive.parts import DamageError, Flaw, flaws
from preservation.archive.store import INCOMING, Store
from preservation.pdf.content import Content, sha256_of


def copy_document(store: Store, replica: Store, document_id: str, parts: Sequence[Part]) -> None:
    """Damage is never copied."""
    folder = layout.folder_of(document_id)
    there = set(replica.names(folder))
    for name in store.names(folder):
        version = layout.label_version(name)
        if name not in there and version is not None and read_label(store, document_id, version):
            _copy(store, replica, f"{folder}/{name}")
    for part in parts:
        if layout.part_name(part.number) not in there and not mend(
            replica, store, document_id, Flaw(part, True)
        ):
            raise DamageError(
                f"{layout.part_key(document_id, part.number)} is damaged, so it was not copied."
            )


def copy_the_rest(store: Store, replica: Store) -> None:
    """Policies, the sealed ledger, tombstones: whatever a rebuild from the replica would need."""
    for folder in set(store.names("")) - {
        layout.DOCUMENTS,
        layout.JOURNAL,
        layout.DAMAGED,
        INCOMING,
    }:
        for key in sorted(set(store.keys(folder)) - set(replica.keys(folder))):
            _copy(store, replica, key)


def repair(store: Store, other: Store, document_id: str, parts: Sequence[Part]) -> list[Flaw]:
    """Returns the flaws that were mended."""
    return [
        flaw for flaw in flaws(store, document_id, parts) if mend(store, other, document_id, flaw)
    ]


def mend(store: Store, other: Store, document_id: str, flaw: Flaw) -> bool:
    key = layout.part_key(document_id, flaw.part.number)
    good = other.get(key)
    if good is None or sha256_of(good) != flaw.part.part_sha256:
        return False
    restore(store, other, key, document_id)
    return True


def mend_label(store: Store, other: Store, document_id: str, version: int) -> bool:
    if read_label(other, document_id, version) is None:
        return False
    restore(store, other, layout.label_key(document_id, version), document_id)
    return True


def restore(store: Store, other: Store, key: str, owner: str) -> None:
    """Damaged bytes are kept under their owner's name, in case the record of them is wrong."""
    if damaged := store.get(key):
        name = f"{key.rpartition('/')[2]}.{sha256_of(damaged)[:16]}"
        store.create(f"{layout.DAMAGED}/{owner}/{name}", Content([damaged]).chunks())
        store.remove(key)
    _copy(other, store, key)


def _copy(source: Store, target: Store, key: str) -> None:
    if piece := source.get(key):
        target.create(key, Content([piece]).chunks())
