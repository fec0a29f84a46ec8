"""Keeps an archive of signed PDFs provable for decades.

The names here are the whole public library (docs/interface.md). They are imported when first used,
so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from preservation.basics.errors import PreservationError, UsageError

if TYPE_CHECKING:
    from preservation.library.archive import Archive
    from preservation.library.inspection import inspect

__all__ = ["Archive", "PreservationError", "UsageError", "inspect"]

_HOMES = {"Archive": "preservation.library.archive", "inspect": "preservation.library.inspection"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'preservation' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
