"""Where the bytes are kept: named blobs, each created once and durable before anyone is told."""

import secrets
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import Protocol

from preservation.archive.store import layout
from preservation.basics.content import Piece
from preservation.basics.errors import PreservationError, UsageError

INCOMING = "incoming"  # half-written files; nothing in it is part of the archive
USUAL_REVISION = 64 << 10  # bytes, at most


class StoreError(PreservationError):
    """The store is away, full or read-only."""


class Store(Protocol):
    def create(self, key: str, chunks: Iterable[bytes]) -> bool:
        """All or nothing. False if the key is taken, whatever it holds."""

    def get(self, key: str) -> Piece | None: ...

    def names(self, folder: str) -> list[str]:
        """The files and folders directly in it, in order."""

    def keys(self, folder: str) -> list[str]:
        """All files in it and below it, in order."""

    def remove(self, key: str) -> None:
        """A file, or a folder with all that it holds."""

    def sweep(self, before: datetime) -> None:
        """Clear away what crashes left half-written before that time."""


def prepare_store(store: Store) -> None:
    try_writing(store)
    store.create(layout.README, [layout.README_TEXT.encode()])


def try_writing(store: Store, size: int = USUAL_REVISION) -> None:
    """Raises unless so many bytes can be stored, and are never overwritten."""
    key, data = f"{INCOMING}/trial-{secrets.token_hex(8)}", secrets.token_bytes(size)
    store.create(key, [data])
    try:
        keeps_the_first = not store.create(key, [b"second"]) and read_bytes(store, key) == data
    finally:
        with suppress(StoreError):  # write-once storage may refuse
            store.remove(key)
    if not keeps_the_first:
        raise UsageError(
            f"The store {store} overwrites where it is told to create only if absent, so two "
            "workers could destroy each other's revisions. Choose another."
        )


def read_bytes(store: Store, key: str) -> bytes | None:
    piece = store.get(key)
    return None if piece is None else piece.read(0, piece.size)
