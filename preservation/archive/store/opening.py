"""Opens the kind of store that a location names."""

from pathlib import Path

from preservation.archive.store.base import Store
from preservation.archive.store.folder import FolderStore
from preservation.errors import UsageError


def open_store(location: str, beside: Path) -> Store:
    if location.startswith("s3://"):
        from preservation.archive.store.s3 import S3Store  # noqa: PLC0415 - an extra

        return S3Store(location)
    if "://" in location.removeprefix("file://"):
        raise UsageError("A store is a folder, or an s3://bucket/prefix URL.")
    return FolderStore(beside / Path(location.removeprefix("file://")).expanduser())
