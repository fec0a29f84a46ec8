"""Small helpers for ASN.1, where signatures cover bytes exactly as they were encoded.

Take such bytes with `children`, never with asn1crypto's `dump()`: that encodes a value anew
whenever its length happens to end in 0x80.
"""

import base64
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import lru_cache
from threading import RLock
from typing import TypeVar

from asn1crypto import core, parser

from preservation.basics.errors import UnreadableError
from preservation.text import in_utc

# asn1crypto sets its classes up, and parses its values, on first use and with no lock. Two threads
# in it make sound data look damaged, so all use of it holds this.
ONE_AT_A_TIME = RLock()

# A memoryview's members are no copies, so a walk through nested values takes no more memory.
_Data = TypeVar("_Data", bytes, memoryview)

_FEW = 10_000  # members
_SMALLEST_ENTRY, _SMALLEST_PIECE = 16, 256  # bytes on average: of a CRL, and of a string in BER
_DEEPEST = 64
_OPEN = 0x80  # in place of a length
_TIMES = 0x17, 0x18  # tags
_LONG_TAG = re.compile(rb"[\x80-\xff]{0,8}[\0-\x7f]")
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
        # Only text is kept: the error in a local would be a cycle that holds all the parser's bytes.
        cause = (
            str(error) if isinstance(error, MalformedError) else "its structure is not as expected"
        )
        raise UnreadableError(f"{what} cannot be read ({cause})") from error


def first(data: bytes) -> bytes:
    """The value that `data` starts with, without any padding behind it."""
    return data[: _bounds(data, 0)[2]]


def contents(value: bytes) -> bytes:
    start, end, _ = _bounds(value, 0)
    return value[start:end]


def children(value: _Data) -> list[_Data]:
    """The members of a SEQUENCE, SET or tagged value, each as it was encoded."""
    position, end, _ = _bounds(value, 0)
    members = []
    while position < end:
        following = _bounds(value, position)[2]
        members.append(value[position:following])
        position = following
        if len(members) > _FEW:
            _require_plausible(len(members), position, _SMALLEST_ENTRY)
    if position > end:
        raise MalformedError("a member runs past the end of its container")
    return members


def split(data: bytes) -> list[bytes]:
    """Values that stand one after another."""
    return children(parser.emit(0, 1, 16, data))


def parts(value: memoryview) -> Iterator[tuple[memoryview, bool]]:
    """A value's members, each with whether a walk through all values should go into it.

    It passes over a CRL's entries, which may be millions: the one SEQUENCE that follows a time.
    """
    follows_time = False
    for member in children(value):
        is_entries = follows_time and member[0] == 0x30 and member[1] != _OPEN
        yield member, bool(member[0] & 0x20) and not is_entries
        follows_time = member[0] in _TIMES


def has_more_values(data: bytes, most: int) -> bool:
    """At any depth, but for a CRL's entries. Damage inside is left to whoever reads that far."""
    pending, count = [memoryview(data)], 0
    while pending and count <= most:
        with suppress(MalformedError):
            for member, is_container in parts(pending.pop()):
                count += 1
                if is_container:
                    pending.append(member)
    return count > most


def require_shallow(depth: int) -> None:
    if depth > _DEEPEST:
        raise MalformedError(f"it is nested more than {_DEEPEST} deep")


def _bounds(data: _Data, at: int) -> tuple[int, int, int]:
    """Where the contents of the value at `at` start and end, and where the value ends."""
    start, end = _header(data, at)
    if end is not None:
        return start, end, end
    end = _open_end(data, start)
    return start, end - 2, end


def _header(data: _Data, at: int) -> tuple[int, int | None]:
    """Where its contents start and end. With BER's open length, it does not tell the end."""
    size, start = len(data), at + 2
    if start <= size and data[at] & 0x1F == 0x1F:  # a long tag: rare
        if not (tag := _LONG_TAG.match(data, at + 1)):
            raise MalformedError("it has a malformed tag")
        start = tag.end() + 1
    if start > size:
        raise MalformedError("it is cut short")
    length = data[start - 1]
    if length == _OPEN:
        return start, None
    if length > _OPEN:
        start, length = start + length - _OPEN, int.from_bytes(data[start : start + length - _OPEN])
    if start + length > size:
        raise MalformedError("it is cut short")
    return start, start + length


def _open_end(data: _Data, start: int) -> int:
    """Just after the two zeros that close the value whose contents start there."""
    position, depth, count = start, 1, 0
    while depth:
        if data[position : position + 2] == b"\0\0":
            position, depth = position + 2, depth - 1
            continue
        position, end = _header(data, position)
        if end is None:
            depth += 1
            require_shallow(depth)
        else:
            position = end
        count += 1
        _require_plausible(count, position - start, _SMALLEST_PIECE)
    return position


def _require_plausible(members: int, size: int, smallest: int) -> None:
    """Only CRLs and strings in pieces have very many, and not tiny ones. Others would fill memory."""
    if members > _FEW + size // smallest:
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
