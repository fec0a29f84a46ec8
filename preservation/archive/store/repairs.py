"""Replaces a damaged file of the store, and destroys none of its bytes."""

from collections.abc import Iterable

from preservation.archive.store import layout
from preservation.archive.store.base import Store
from preservation.basics.content import Content, sha256_of


def put_back(store: Store, key: str, owner: str, chunks: Iterable[bytes]) -> None:
    set_aside(store, key, owner)
    store.create(key, chunks)


def set_aside(store: Store, key: str, owner: str) -> None:
    """Damaged bytes are kept under their owner's name, in case the record of them is wrong."""
    if damaged := store.get(key):
        name = f"{key.rpartition('/')[2]}.{sha256_of(damaged)[:16]}"
        store.create(f"{layout.DAMAGED}/{owner}/{name}", Content([damaged]).chunks())
        store.remove(key)
