"""PDF's objects as plain values.

A name is a `str` with its slash, a string is `bytes`, and a real number is a `Decimal`. Arrays and
dictionaries are lists and dicts. References stay references until a `Revision` resolves them.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

Dictionary = dict[str, Any]

HIGHEST_NUMBER, HIGHEST_GENERATION = 8_388_607, 65_535  # ISO 32000-1, annex C and 7.5.4

# How a stream's data is stored, as opposed to what it is.
ENCODING_KEYS = frozenset({"/Length", "/Filter", "/DecodeParms", "/DL"})


class Reference(NamedTuple):
    number: int
    generation: int = 0


@dataclass(frozen=True, eq=False, slots=True)
class Stream:
    entries: Dictionary
    start: int  # of its data in the file
    length: int
    owner: Reference


@dataclass(frozen=True)
class NewStream:
    entries: Dictionary
    data: bytes


class Unknown(Enum):
    """What a reference leads to where viewers do not agree on it. It is the same as nothing else."""

    VALUE = 0


class Row(NamedTuple):
    """A cross-reference entry."""

    place: int  # an offset in the file, or an index in the object stream
    generation: int = 0
    container: int = 0  # the number of its object stream, if it is in one


FREE = Row(0)


@dataclass(frozen=True, eq=False, slots=True)
class IndirectObject:
    reference: Reference
    value: Any
    row: Row
    end: int = 0  # in the file
    damage: str | None = None  # what had to be guessed in reading it
    source: bytes = b""  # kept only if viewers may read another value from it


def without_nulls(entries: Dictionary) -> Dictionary:
    """The standard takes a null entry for an absent one. Not every viewer does, so it is parsed."""
    return {key: value for key, value in entries.items() if value is not None}


def references_in(array: list[Any]) -> list[Reference]:
    return [each for each in array if type(each) is Reference]
