"""One module for each kind of folder, since their libraries are extras, and slow to load.

Each has `open_folder(source)`, which gives an fsspec file system and the folder's path in it.
"""

from datetime import timedelta
from importlib import import_module
from typing import Any

from preservation.archive.settings import SourceSettings
from preservation.archive.sources.address import WEBDAV_SCHEMES
from preservation.basics.errors import UsageError


def module_for(source: SourceSettings) -> Any:
    scheme = source.address.scheme
    try:
        return import_module(f"{__name__}.{'webdav' if scheme in WEBDAV_SCHEMES else scheme}")
    except ImportError:
        raise UsageError(
            "A folder at a `url` needs the `sources` extra: pip install '.[sources]' in the source."
        ) from None


def library_timeout(source: SourceSettings) -> timedelta:
    """Longer than ours, so that every kind of source fails in the same way when it hangs."""
    return 2 * source.timeout
