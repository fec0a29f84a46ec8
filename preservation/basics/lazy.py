"""Puts off the import of a module that is slow to load and rarely needed, until it is used."""

from importlib import import_module
from typing import Any


class LazyModule:
    """Unlike `importlib.util.LazyLoader` in Python 3.11, it is safe in threads."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self._name), attribute)
