"""A store in a folder. Its file system must have hard links."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from preservation.archive.store.base import INCOMING, StoreError
from preservation.basics.content import Piece, file_piece
from preservation.basics.files import sync_folder, write_durably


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
