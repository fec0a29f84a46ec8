"""A document's bytes, which may lie in several files and be larger than memory."""

import os
from bisect import bisect_right
from collections.abc import Iterator, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any, Protocol, Self

from preservation.basics import hashing
from preservation.basics.errors import UnreadableError

MAX_SIZE = 8 << 30  # of a document
CHUNK = 1 << 20
IN_MEMORY = 4 << 20

_LAST_REVISIONS = 128 << 10  # bytes that a few signatures take


class Piece(Protocol):
    @property
    def size(self) -> int: ...

    def read(self, start: int, length: int) -> bytes: ...


class BytesPiece:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.size = len(data)

    def read(self, start: int, length: int) -> bytes:
        return self.data[start : start + length]


class FilePiece:
    def __init__(self, path: Path) -> None:
        self._file = path.open("rb", buffering=0)
        self.size = os.fstat(self._file.fileno()).st_size

    def read(self, start: int, length: int) -> bytes:
        return os.pread(self._file.fileno(), length, start)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


def file_piece(path: Path) -> Piece:
    piece = FilePiece(path)
    return BytesPiece(piece.read(0, piece.size)) if piece.size <= IN_MEMORY else piece


class Content:
    """Pieces end to end. It remembers how far it has hashed, so each byte is hashed about once."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = tuple(pieces)
        self._starts = [0, *accumulate(piece.size for piece in pieces)]
        self.size = self._starts.pop()
        self._hashed: dict[str, dict[int, Any]] = {}

    @classmethod
    def of(cls, source: bytes | Path) -> Self:
        return cls([BytesPiece(source) if isinstance(source, bytes) else file_piece(source)])

    def extended(self, update: bytes | Piece) -> "Content":
        longer = Content(
            [*self.pieces, BytesPiece(update) if isinstance(update, bytes) else update]
        )
        longer._hashed = {name: dict(states) for name, states in self._hashed.items()}
        return longer

    def prefix(self, end: int) -> "Content":
        return Content([_Prefix(self, end)])

    def chunks(self, start: int = 0, end: int | None = None) -> Iterator[bytes]:
        end = self.size if end is None else end
        for index in range(max(bisect_right(self._starts, start) - 1, 0), len(self.pieces)):
            offset, piece = self._starts[index], self.pieces[index]
            if offset >= end:
                return
            high = min(end - offset, piece.size)
            for position in range(max(start - offset, 0), high, CHUNK):
                yield piece.read(position, min(CHUNK, high - position))

    def unchanged_chunks(self) -> Iterator[bytes]:
        """All of it. A large file is read again for this, and must still be what was hashed."""
        if self.size <= IN_MEMORY:
            yield from self.chunks()
            return
        state = hashing.hasher("sha256")
        with ThreadPoolExecutor(1) as other_core:
            for chunk in self.chunks():
                hashed = other_core.submit(state.update, chunk)
                yield chunk
                hashed.result()
        if state.hexdigest() != self.sha256():
            raise UnreadableError(
                "It changed while it was being read; add it again when it is complete."
            )

    def read(self, start: int, end: int) -> bytes:
        index = bisect_right(self._starts, start) - 1
        if index >= 0 and start < end <= start + CHUNK:  # most reads are short, and in one piece
            offset, piece = self._starts[index], self.pieces[index]
            if end <= offset + piece.size:
                return piece.read(start - offset, end - start)
        return b"".join(self.chunks(start, end))

    def digest(self, name: str, ranges: Sequence[tuple[int, int]]) -> bytes:
        """The hash over some (start, end) ranges."""
        if ranges and ranges[0][0] == 0:
            state, ranges = self.hash_state(name, ranges[0][1]), ranges[1:]
        else:
            state = hashing.hasher(name)
        for start, end in ranges:
            for chunk in self.chunks(start, end):
                state.update(chunk)
        return hashing.finish(state)

    def imprint(self, name: str) -> bytes:
        """The hash of all of it, as a time-stamp over it has."""
        return self.digest(name, [(0, self.size)])

    def sha256(self, end: int | None = None) -> str:
        return self.digest("sha256", [(0, self.size if end is None else end)]).hex()

    def hash_state(self, name: str, end: int) -> Any:
        """A running hash of the bytes before `end`, for the caller to carry on."""
        end = min(end, self.size)
        states = self._hashed.setdefault(name, {0: hashing.hasher(name)})
        position = max(known for known in states if known <= end)
        state = states[position].copy()
        # Signatures lie near the end, so stops shortly before it spare them a second reading.
        stops = (end - IN_MEMORY, end - _LAST_REVISIONS, end)
        for stop in sorted({max(position, each) for each in stops}):
            for chunk in self.chunks(position, stop):
                state.update(chunk)
            states[stop], position = state.copy(), stop
        return state

    def hash_side_by_side(self, names: Set[str]) -> None:
        """For a large file, several hashes then take only as long as the slowest."""
        if self.size > IN_MEMORY:
            with ThreadPoolExecutor(len(names)) as threads:
                list(threads.map(lambda name: self.hash_state(name, self.size), names))

    def lines(self) -> Iterator[bytes]:
        rest = b""
        for chunk in self.chunks():
            *whole, rest = (rest + chunk).split(b"\n")
            yield from whole
        if rest:
            yield rest


def sha256_of(piece: Piece) -> str:
    return Content([piece]).sha256()


@dataclass(frozen=True)
class _Prefix:
    content: Content
    size: int

    def read(self, start: int, length: int) -> bytes:
        return self.content.read(start, start + length)
