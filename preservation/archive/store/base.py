"""Where the bytes are kept: named blobs, each created once and durable before anyone is told."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Protocol

from preservation.archive.store import layout
from preservation.content import Piece, file_piece
from preservation.errors import PreservationError, UsageError
from preservation.files import sync_folder, write_durably

INCOMING = "incoming"  # half-written files; nothing in it is part of the archive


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


def open_store(location: str, beside: Path) -> Store:
    if location.startswith("s3://"):
        from preservation.archive.store.s3 import S3Store

        return S3Store(location)
    if "://" in location.removeprefix("file://"):
        raise UsageError("A store is a folder, or an s3://bucket/prefix URL.")
    return FolderStore(beside / Path(location.removeprefix("file://")).expanduser())


def prepare_store(store: Store) -> None:
    try_writing(store)
    store.create(layout.README, [layout.README_TEXT.encode()])


def try_writing(store: Store) -> None:
    """Raises unless something the size of a revision can be stored, and is never overwritten."""
    key, data = f"{INCOMING}/trial-{secrets.token_hex(8)}", secrets.token_bytes(64 << 10)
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


class FolderStore:
    def __init__(self, root: Path) -> None:
        self.root = root

    def __str__(self) -> str:
        return str(self.root)

    def create(self, key: str, chunks: Iterable[bytes]) -> bool:
        target = self.root / key
        temporary = self.root / INCOMING / secrets.token_hex(12)
        with self._explained("written to"):
            self._make_folder(temporary.parent)
            try:
                write_durably(temporary, chunks, mode=0o444)
                self._make_folder(target.parent)
                # Unlike a rename, a link never replaces.
                os.link(temporary, target)
            except FileExistsError:
                return False
            finally:
                temporary.unlink(missing_ok=True)
                with suppress(FileNotFoundError):
                    sync_folder(target.parent)
        return True

    def get(self, key: str) -> Piece | None:
        with self._explained("read"):
            try:
                return file_piece(self.root / key)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None

    def names(self, folder: str) -> list[str]:
        with self._explained("read"):
            try:
                return sorted(os.listdir(self.root / folder))  # noqa: PTH208 - much faster
            except (FileNotFoundError, NotADirectoryError):
                return []

    def keys(self, folder: str) -> list[str]:
        def refuse(error: OSError) -> None:
            if not isinstance(error, (FileNotFoundError, NotADirectoryError)):
                raise error

        start = len(f"{self.root}/")
        with self._explained("read"):
            tree = os.walk(self.root / folder, onerror=refuse)
            return sorted(f"{place[start:]}/{name}" for place, _, names in tree for name in names)

    def remove(self, key: str) -> None:
        path = self.root / key
        with self._explained("changed"), suppress(FileNotFoundError):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
            sync_folder(path.parent)

    def sweep(self, before: datetime) -> None:
        """Clear away what crashes left half-written."""
        for name in self.names(INCOMING):
            with suppress(OSError):
                if (self.root / INCOMING / name).stat().st_mtime < before.timestamp():
                    (self.root / INCOMING / name).unlink()

    def _make_folder(self, folder: Path) -> None:
        """The root is never made here: if a disk is not mounted, we must not write beneath it."""
        if folder != self.root and not folder.is_dir():
            self._make_folder(folder.parent)
            folder.mkdir(exist_ok=True)
            sync_folder(folder.parent)

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"The store {self.root} cannot be {verb} ({error.strerror}); "
                "check its disk and permissions."
            ) from error
