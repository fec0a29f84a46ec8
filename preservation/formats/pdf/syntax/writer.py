"""Writes PDF objects. What came from the file is written back with the same value."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Any

from preservation.formats.pdf.syntax.objects import Reference

_PLAIN_IN_NAMES = frozenset(range(0x21, 0x7F)) - frozenset(b"#%()/<>[]{}")
_PLAIN_STRING = re.compile(rb"[\w.:-]*")


@dataclass(frozen=True)
class Verbatim:
    source: bytes


def serialise(value: Any, encrypt: Callable[[bytes], bytes] | None = None) -> bytes:
    match value:
        case Reference():
            return b"%d %d R" % value
        case str():
            return _name(value)
        case bool():
            return b"true" if value else b"false"
        case int():
            return b"%d" % value
        case Decimal():
            digits = format(value, "f")  # never 1E-7
            return (digits if "." in digits else digits + ".0").encode()
        case bytes():
            data = encrypt(value) if encrypt else value
            return (
                b"(%b)" % data if _PLAIN_STRING.fullmatch(data) else b"<%b>" % data.hex().encode()
            )
        case list():
            return b"[%b]" % b" ".join(serialise(each, encrypt) for each in value)
        case dict():
            pairs = (
                _name(key) + b" " + serialise(each, None if is_clear(value, key) else encrypt)
                for key, each in value.items()
            )
            return b"<<%b>>" % b" ".join(pairs)
        case Verbatim():
            return value.source
    return b"null"


def is_clear(entries: dict[str, Any], key: str) -> bool:
    """A signature's value and the encryption dictionary are never encrypted (ISO 32000-2, 7.6.2)."""
    if key == "/Contents":
        return "/ByteRange" in entries
    return entries.get("/Filter") == "/Standard" and "/O" in entries


@lru_cache(maxsize=256)
def _name(name: str) -> bytes:
    raw = name[1:].encode("latin-1")
    return b"/" + b"".join(b"%c" % c if c in _PLAIN_IN_NAMES else b"#%02X" % c for c in raw)
