"""One hash tree as a file. The store's README.txt describes its lines.

Leaves and nodes stand in lines of fixed widths, so a record takes a few reads of any size of tree.
"""

import base64
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple, Self

from preservation.archive.store import layout
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.formats.evidence_records import hash_tree
from preservation.x509.algorithms import HASHES
from preservation.x509.certificate import fingerprint

_CHECKSUM_LINE = 65  # bytes
_LINES_A_CHUNK = 4096
_REFERENCE = b"@"


class DamagedTreeError(UnreadableError):
    def __init__(self, number: int) -> None:
        super().__init__(
            f"{layout.tree_key(number)} is missing or damaged; run `preservation verify --repair`."
        )
        self.number = number


class TreeLeaf(NamedTuple):
    subject: str  # a revision's SHA-256, or the number of a tree whose chain is renewed
    follows: str
    value: bytes


class CoveredToken(NamedTuple):
    """An earlier token with its validation data, cut apart so that each piece is stored once."""

    own: list[bytes]  # before, between and after the pieces
    pieces: list[bytes]

    @classmethod
    def cut(cls, token: bytes, pieces: Iterable[bytes]) -> Self:
        places = sorted((at, piece) for piece in pieces if (at := token.find(piece)) >= 0)
        own, cut_out, end = [], [], 0
        for at, piece in places:
            if at >= end:  # an OCSP response may hold a certificate
                own.append(token[end:at])
                cut_out.append(piece)
                end = at + len(piece)
        return cls([*own, token[end:]], cut_out)

    def whole(self) -> bytes:
        return b"".join(chain.from_iterable(zip_longest(self.own, self.pieces, fillvalue=b"")))

    def line(self, names: Mapping[bytes, str]) -> bytes:
        references = (_REFERENCE + names[piece].encode() for piece in self.pieces)
        words = zip_longest(map(base64.b64encode, self.own), references, fillvalue=b"")
        return b" ".join(filter(None, chain.from_iterable(words)))


@dataclass(frozen=True)
class NewTree:
    hash: str
    leaves: Sequence[TreeLeaf]
    covered: Mapping[bytes, CoveredToken]  # by each earlier token as it was bought
    is_renewal: bool = False

    @cached_property
    def _nodes(self) -> list[list[bytes]]:
        return list(hash_tree.levels_above(self.hash, [each.value for each in self.leaves]))

    @cached_property
    def data(self) -> dict[bytes, str]:
        """The pieces that must be stored before the tree, each with its SHA-256."""
        pieces = dict.fromkeys(piece for token in self.covered.values() for piece in token.pieces)
        return {piece: fingerprint(piece) for piece in pieces}

    def imprint(self, name: str) -> bytes:
        assert name == self.hash
        return self._nodes[-1][0] if self._nodes else self.leaves[0].value

    def encode(self, token: bytes, time: datetime) -> Iterator[bytes]:
        state, lines = hashlib.sha256(), self._lines(token, time)
        while chunk := b"".join(islice(lines, _LINES_A_CHUNK)):
            state.update(chunk)
            yield chunk
        yield state.hexdigest().encode() + b"\n"

    def _lines(self, token: bytes, time: datetime) -> Iterator[bytes]:
        width = max(len(each.subject) + 1 + len(each.follows) for each in self.leaves)
        covered = {fingerprint(old): new.line(self.data) for old, new in self.covered.items()}
        header = {
            "hash": self.hash,
            "time": time.isoformat(),
            "renewal": self.is_renewal,
            "leaves": len(self.leaves),
            "widths": [width, 2 * len(self.leaves[0].value)],
            "covered": {key: len(line) for key, line in covered.items()},
            "data": sorted(self.data.values()),
            "token": base64.b64encode(token).decode(),
        }
        yield json.dumps(header).encode() + b"\n"
        yield from (line + b"\n" for line in covered.values())
        for subject, follows, value in self.leaves:
            yield f"{f'{subject} {follows}':{width}} {value.hex()}\n".encode()
        yield from (each.hex().encode() + b"\n" for each in chain.from_iterable(self._nodes))


class TreeFile:
    """Its methods raise DamagedTreeError."""

    def __init__(self, number: int, content: Content) -> None:
        self.number = number
        self._content = content
        with self._reading():
            line = next(content.lines(), b"")
            header: dict[str, Any] = json.loads(line)
            self.hash = str(header["hash"])
            self.time = datetime.fromisoformat(header["time"])
            self.is_renewal = bool(header["renewal"])
            self.size = int(header["leaves"])
            self.token = base64.b64decode(header["token"])
            self._covered: dict[str, tuple[int, int]] = {}
            start = len(line) + 1
            for key, length in _covered_lines(header).items():
                self._covered[key] = start, start + length
                start += length + 1
            self.data = [str(sha256) for sha256 in header.get("data", ())]  # what those lines name
            label, value = map(int, header["widths"])
            self._leaves_at = start
            self._leaf_width = label + value + 2
            self._node_width = value + 1
        is_known = self.hash in HASHES.values() and self.time.tzinfo is not None
        if not (is_known and 0 < self.size < content.size and all(map(layout.is_id, self.data))):
            raise DamagedTreeError(number)

    def is_sound(self) -> bool:
        end = max(self._content.size - _CHECKSUM_LINE, 0)
        return (
            self._content.read(end, self._content.size) == f"{self._content.sha256(end)}\n".encode()
        )

    def sha256(self) -> str:
        return self._content.sha256()

    def leaf(self, position: int) -> TreeLeaf:
        start = self._leaves_at + position * self._leaf_width
        with self._reading():
            subject, *follows, value = self._text(start, self._leaf_width).split()
            return TreeLeaf(subject, "".join(follows), bytes.fromhex(value))

    def siblings(self, position: int) -> list[bytes]:
        return list(map(self._node, hash_tree.sibling_positions(self.size, position)))

    def covered(self, token: bytes, read_data: Callable[[str], bytes | None]) -> bytes:
        """An earlier token, with the validation data that it had when this tree covered it."""

        def decoded(word: bytes) -> bytes:
            if not word.startswith(_REFERENCE):
                return base64.b64decode(word)
            name = word.removeprefix(_REFERENCE).decode()
            if name not in self.data or (piece := read_data(name)) is None:
                raise DamagedTreeError(self.number)
            return piece

        with self._reading():
            line = self._content.read(*self._covered[fingerprint(token)])
            return b"".join(map(decoded, line.split()))

    def _node(self, position: int) -> bytes:
        if position < self.size:
            return self.leaf(position).value
        nodes_at = self._leaves_at + self.size * self._leaf_width
        start = nodes_at + (position - self.size) * self._node_width
        with self._reading():
            return bytes.fromhex(self._text(start, self._node_width))

    def _text(self, start: int, length: int) -> str:
        return self._content.read(start, start + length).decode()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise DamagedTreeError(self.number) from None


def _covered_lines(header: dict[str, Any]) -> dict[str, int]:
    """The length of each covered token's line. Format 2 gave the token's, and had no references."""
    if "covered" in header:
        return dict(header["covered"])
    return {key: 4 * -(-length // 3) for key, length in header["covers"].items()}
