"""Opens the kind of store that a location names."""

from collections.abc import Callable
from pathlib import Path

from preservation.archive.store.base import Store
from preservation.archive.store.folder import FolderStore
from preservation.basics.errors import UsageError


def _open_s3(url: str) -> Store:
    from preservation.archive.store.s3 import S3Store  # noqa: PLC0415 - an extra

    return S3Store(url)


# What opens a URL, by its scheme. The simulation adds a store that can fail.
SCHEMES: dict[str, Callable[[str], Store]] = {"s3": _open_s3}


def open_store(location: str, beside: Path) -> Store:
    path = location.removeprefix("file://")
    if "://" not in path:
        return FolderStore(beside / Path(path).expanduser())
    if opener := SCHEMES.get(location.partition("://")[0]):
        return opener(location)
    raise UsageError("A store is a folder, or an s3://bucket/prefix URL.")
