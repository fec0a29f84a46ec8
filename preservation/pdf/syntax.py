"""Writes PDF objects. What came from the file is written back with the same value."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Any

import pikepdf
from pikepdf import Array, Dictionary, String

_PLAIN_IN_NAMES = frozenset(range(0x21, 0x7F)) - frozenset(b"#%()/<>[]{}")


@dataclass(frozen=True, order=True)
class Reference:
    number: int
    generation: int = 0


@dataclass(frozen=True)
class NewStream:
    entries: dict[str, Any]
    data: bytes


def serialise(value: Any, encrypt: Callable[[bytes], bytes] | None = None) -> bytes:
    """Takes pikepdf's objects and Python's: a `str` is a name, and `bytes` go in as they are."""
    if isinstance(value, pikepdf.Object) and value.is_indirect:
        return b"%d %d R" % value.objgen
    match value:
        case bytes():
            return value
        case Reference():
            return b"%d %d R" % (value.number, value.generation)
        case None:
            return b"null"
        case bool():
            return b"true" if value else b"false"
        case int():
            return b"%d" % value
        case Decimal():
            digits = format(value, "f")  # never 1E-7
            return (digits if "." in digits else digits + ".0").encode()
        case str():
            return _name(value)
        case String() if encrypt:
            return b"<%b>" % encrypt(bytes(value)).hex().encode()
        case list() | Array():
            return b"[%b]" % b" ".join(serialise(each, encrypt) for each in list(value))
        case dict() | Dictionary():
            pairs = (_name(key) + b" " + serialise(each, encrypt) for key, each in value.items())
            return b"<<%b>>" % b" ".join(pairs)
    written: bytes = value.unparse()
    return written


def inlined(value: Any) -> bytes:
    """With every reference replaced by its object. Only for small trees."""
    if isinstance(value, Dictionary):
        return serialise({key: inlined(each) for key, each in value.items()})
    if isinstance(value, pikepdf.Object):
        return value.unparse(resolved=True)
    return serialise(value)


@lru_cache(maxsize=256)
def _name(name: str) -> bytes:
    raw = name[1:].encode("utf-8", "surrogateescape")
    return b"/" + b"".join(b"%c" % c if c in _PLAIN_IN_NAMES else b"#%02X" % c for c in raw)
