"""Small helpers for ASN.1, where signatures cover bytes exactly as they were encoded.

Take such bytes with `children`, never with asn1crypto's `dump()`: that encodes a value anew
whenever its length happens to end in 0x80.
"""

import base64
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import lru_cache
from threading import RLock

from asn1crypto import core, parser

from preservation.errors import UnreadableError
from preservation.text import in_utc

# asn1crypto sets its classes up, and parses its values, on first use and with no lock. Two threads
# in it make sound data look damaged, so all use of it holds this.
ONE_AT_A_TIME = RLock()

_FEW = 10_000  # members
_PEM = re.compile(rb"-----BEGIN [A-Z0-9 #]+-----([A-Za-z0-9+/=\s]+)-----END")


class MalformedError(ValueError):
    """Its message is fit for people."""


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn whatever a parser raises on damaged input into one error."""
    try:
        with ONE_AT_A_TIME:
            yield
    except UnreadableError:
        raise
    except Exception as error:
        # A library's own words would mean nothing to whoever reads the reason.
        cause = error if isinstance(error, MalformedError) else "its structure is not as expected"
        raise UnreadableError(f"{what} cannot be read ({cause})") from error


def first(data: bytes) -> bytes:
    """The value that `data` starts with, without any padding behind it."""
    return data[: _bounds(data, 0)[2]]


def contents(value: bytes) -> bytes:
    start, end, _ = _bounds(value, 0)
    return value[start:end]


def children(value: bytes) -> list[bytes]:
    """The members of a SEQUENCE, SET or tagged value, each as it was encoded."""
    position, end, _ = _bounds(value, 0)
    members = []
    while position < end:
        following = _bounds(value, position)[2]
        members.append(value[position:following])
        position = following
        if len(members) > _FEW:
            _require_plausible(len(members), position)
    if position > end:
        raise MalformedError("a member runs past the end of its container")
    return members


def split(data: bytes) -> list[bytes]:
    """Values that stand one after another."""
    return children(parser.emit(0, 1, 16, data))


def _bounds(data: bytes, at: int) -> tuple[int, int, int]:
    """Where the contents of the value at `at` start and end, and where the value ends."""
    size, start = len(data), at + 2
    if start > size:
        raise MalformedError("it is cut short")
    if data[at] & 0x1F == 0x1F:  # a long tag: rare
        *_, header, inside, trailer = parser.parse(data[at:])
        start = at + len(header)
        return start, start + len(inside), start + len(inside) + len(trailer)
    length = data[at + 1]
    if length == 0x80:  # BER's open length
        end, count = start, 0
        while data[end : end + 2] != b"\0\0":
            end, count = _bounds(data, end)[2], count + 1
            _require_plausible(count, end - start)
        return start, end, end + 2
    if length > 0x80:
        start += length - 0x80
        length = int.from_bytes(data[at + 2 : start])
    end = start + length
    if end > size:
        raise MalformedError("it is cut short")
    return start, end, end


def _require_plausible(members: int, size: int) -> None:
    """Only a CRL has very many, and its entries are not tiny. Others would just fill the memory."""
    if members > _FEW + size // 16:
        raise MalformedError("it has too many members")


def integer(value: bytes) -> int:
    return int.from_bytes(contents(value), signed=True)


@lru_cache(maxsize=1024)
def time(value: bytes) -> datetime:
    """A UTCTime or GeneralizedTime."""
    return moment(core.load(value))


def tagged(members: Iterable[bytes], number: int) -> list[bytes]:
    """What stands inside the members that have this context tag."""
    return [inner for each in members if each[0] == 0xA0 + number for inner in children(each)]


@lru_cache(maxsize=1024)
def oid(value: bytes) -> str:
    dotted: str = core.ObjectIdentifier.load(value).dotted
    return dotted


def moment(value: core.Asn1Value) -> datetime:
    parsed: datetime = value.native
    # "Never" is written as the last second of 9999, to which not even a day could be added.
    if not 1000 <= parsed.year < 9999:
        return datetime(1000 if parsed.year < 1000 else 9999, 1, 1, tzinfo=UTC)
    return in_utc(parsed)


def unarmour(data: bytes) -> list[bytes]:
    """The DER values in a file or download that may be DER, or PEM with text around it."""
    blocks = _PEM.findall(data)
    return [base64.b64decode(block) for block in blocks] if blocks else [data]
