"""A mounted folder. Unlike an inbox, it cannot hold up a pass if its mount hangs."""

from typing import Any

from fsspec.implementations.local import LocalFileSystem

from preservation.archive.settings import SourceSettings


def open_folder(source: SourceSettings) -> tuple[Any, str]:
    return LocalFileSystem(), source.address.path
