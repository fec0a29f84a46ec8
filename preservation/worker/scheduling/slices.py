"""Cuts a long list of work into slices that each take a few seconds."""

import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

_Item = TypeVar("_Item")

_SECONDS = 3
_FASTEST_GROWTH = 4


class Slicer:
    def __init__(self, smallest: int) -> None:
        """`smallest` is as many as can be worked on at once."""
        self._smallest = self._size = smallest

    def slices(self, items: Sequence[_Item]) -> Iterator[list[_Item]]:
        """The time that the caller spends on each decides the size of the next."""
        done = 0
        while part := list(items[done : done + self._size]):
            began = time.monotonic()
            yield part
            done += len(part)
            fitting = len(part) * _SECONDS / max(time.monotonic() - began, 0.001)
            self._size = max(self._smallest, min(int(fitting), self._size * _FASTEST_GROWTH))
