"""A large file in a remote store: downloaded as far as it is read, and each block only once."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from threading import Lock
from typing import IO

from preservation.basics.content import IN_MEMORY

BLOCK = IN_MEMORY


class SpooledPiece:
    """The blocks wait in a temporary file that has no name, and so goes with the process."""

    def __init__(self, size: int, first_block: bytes, fetch: Callable[[int, int], bytes]) -> None:
        """`fetch` gives the bytes from a start to an end."""
        self.size = size
        self._fetch = fetch
        self._spool: IO[bytes] | None = None
        self._spooled: set[int] = set()
        self._newest = 0, first_block  # it serves also where the disk has no room
        self._lock = Lock()  # two hashes may be made side by side

    def read(self, start: int, length: int) -> bytes:
        end = min(start + length, self.size)
        blocks = range(start // BLOCK, (end - 1) // BLOCK + 1) if start < end else ()
        return b"".join(
            self._within(each, max(start, each * BLOCK), min(end, (each + 1) * BLOCK))
            for each in blocks
        )

    def _within(self, block: int, start: int, end: int) -> bytes:
        offset = block * BLOCK
        with self._lock:
            if self._spool and block in self._spooled:
                return os.pread(self._spool.fileno(), end - start, start)
            if self._newest[0] != block:
                self._set_down(*self._newest)
                self._newest = block, self._fetch(offset, min(self.size, offset + BLOCK))
            return self._newest[1][start - offset : end - offset]

    def _set_down(self, block: int, data: bytes) -> None:
        """If that fails, the block is downloaded again when it is needed."""
        with suppress(OSError):
            self._spool = self._spool or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            if os.pwrite(self._spool.fileno(), data, block * BLOCK) == len(data):
                self._spooled.add(block)

    def __del__(self) -> None:
        if self._spool:
            self._spool.close()
