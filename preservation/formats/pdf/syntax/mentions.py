"""Which objects refer to which. A scan of the bytes serves where it is exact; a doubt is parsed.

A damaged object refers to whatever some viewer may find in it.
"""

import re
from collections import defaultdict
from functools import cached_property
from typing import Any

from preservation.formats.pdf.syntax.objects import FREE, IndirectObject, Reference, Row, Stream
from preservation.formats.pdf.syntax.parser import SPACE, WHITE
from preservation.formats.pdf.syntax.table import ObjectTable

# Under these keys stands a dictionary in which any key at all may name something to draw.
RESOURCE_MAPS = frozenset(
    {"/XObject", "/Font", "/ExtGState", "/Pattern", "/Shading", "/ColorSpace", "/Properties"}
    | {"/CharProcs", "/N"}
)
NAME_MAP_KEYS = RESOURCE_MAPS | {"/Resources", "/DR", "/AP"}

_MENTION_COST = 150  # bytes of memory
_WINDOW = 1024
_MOST_OF_DAMAGED = 1 << 20

# "12 0 R" however some viewer lets it be spelt, with the key before it if that is a name map's.
_KEY = rb"(?:(%b)%b+\+?)?" % ("|".join(NAME_MAP_KEYS).encode(), WHITE)
_NUMBER, _GENERATION = rb"(?<![\d.])(\d++)(?:\.\d*+)?", rb"[+-]?[\d.]++"
_REFERENCE = re.compile(_KEY + _NUMBER + rb"%b*+%b%b*+R" % (WHITE, _GENERATION, WHITE))
_BEFORE_COMMENT = re.compile(_KEY + _NUMBER + rb"%b*+(?:%b%b*+)?%%" % (WHITE, _GENERATION, WHITE))
_AFTER_NUMBER = re.compile(rb"[\d.]*+%b*+(?:\Z|%b%b*+(?:R|\Z))" % (SPACE, _GENERATION, SPACE))
_END = re.compile(rb"(?<=[\0\s>\]])(?:endobj|stream)")
_NEEDS_PARSER = re.compile(rb"[(%#]")


class Mentions:
    """All revisions that follow one table share this, so it only ever grows."""

    def __init__(self, table: ObjectTable) -> None:
        self._table = table
        self._name_maps: set[int] = set()
        self._possible_name_maps: set[int] = set()  # by a scan, which cannot tell keys from values

    def referrers(self, number: int) -> list[int]:
        return self._referrers.get(number, [])

    def is_name_map(self, number: int) -> bool:
        referrers = self.referrers(number)
        if number in self._possible_name_maps:
            self._possible_name_maps.remove(number)
            for found in filter(None, map(self._table.lookup, referrers)):
                self._numbers_in_object(found)
        return number in self._name_maps

    def is_in_damaged_object(self, number: int) -> bool:
        """Of the table. One in a later revision is a flaw by itself."""
        referrers = filter(None, map(self._table.lookup, self.referrers(number)))
        return any(number in self._numbers_in_object(each) for each in referrers if each.source)

    def add(self, new: IndirectObject, old: IndirectObject | None) -> set[int]:
        """The numbers that this version of an object mentions, and the old one did not."""
        numbers = self._numbers_in(new.value) | self._numbers_in_damaged(new.source)
        numbers -= self._numbers_in(old.value) if old else set()
        self._note(self._referrers, new.reference.number, numbers)
        return numbers

    @cached_property
    def _referrers(self) -> dict[int, list[int]]:
        table = self._table
        referrers: dict[int, list[int]] = defaultdict(list)
        for number in table.rows:
            if (row := table.row_of(number)) != FREE:
                self._note(referrers, number, self._mentioned_by(number, row))
        self._note(referrers, 0, self._numbers_in(table.trailer))
        return referrers

    def _note(self, referrers: dict[int, list[int]], referrer: int, numbers: set[int]) -> None:
        self._table.file.budget.spend(_MENTION_COST * len(numbers))
        for number in numbers:
            referrers[number].append(referrer)

    def _mentioned_by(self, number: int, row: Row) -> set[int]:
        source = self._source_to_scan(number, row)
        if source is None:
            found = self._table.lookup(number)
            return self._numbers_in_object(found) if found else set()
        numbers = set()
        for key, digits in _REFERENCE.findall(source):
            numbers.add(mentioned := _number(digits))
            if key:
                self._possible_name_maps.add(mentioned)
        return numbers

    def _source_to_scan(self, number: int, row: Row) -> bytes | None:
        """None unless all that looks like a reference in the object is one."""
        table = self._table
        if row.container:
            source = table.member_source(number, row)
            strings = source[source.find(b"(") : source.rfind(b")")] if b"(" in source else b""
            is_doubtful = b"#" in source or b"%" in source or _REFERENCE.search(strings)
            return None if is_doubtful else source
        window = table.file.read(row.place + table.file.shift, _WINDOW)
        end = _END.search(window)
        return window[: end.start()] if end and _is_plain(window[: end.start()]) else None

    def _numbers_in_object(self, found: IndirectObject) -> set[int]:
        numbers = self._numbers_in(found.value)
        if found.source:
            source = found.source if found.row.container else self._around(found)
            numbers |= self._numbers_in_damaged(source)
        return numbers

    def _around(self, found: IndirectObject) -> bytes:
        """A viewer may read a damaged object on beyond where we take it to end."""
        file = self._table.file
        end = found.value.start if isinstance(found.value, Stream) else found.end
        following = next(file.object_headers(end + 1), file.end)
        start = found.row.place + file.shift
        source = file.read(start, min(following, end + _MOST_OF_DAMAGED) - start)
        file.budget.spend(len(source))
        return source

    def _numbers_in_damaged(self, source: bytes) -> set[int]:
        references = _REFERENCE.findall(source)
        for found in _BEFORE_COMMENT.finditer(source):
            self._table.file.budget.spend(_MENTION_COST)
            if _AFTER_NUMBER.match(source, found.end(2), found.end(2) + _WINDOW):
                references.append(found.groups())
        self._name_maps.update(_number(digits) for key, digits in references if key)
        return {_number(digits) for _, digits in references}

    def _numbers_in(self, value: Any) -> set[int]:
        numbers = set()
        pending: list[Any] = [value.entries if isinstance(value, Stream) else [value]]
        while pending:
            container = pending.pop()
            members = container.items() if type(container) is dict else enumerate(container)
            for key, member in members:
                if type(member) is Reference:
                    numbers.add(member.number)
                    if key in NAME_MAP_KEYS:
                        self._name_maps.add(member.number)
                elif type(member) in (dict, list):
                    pending.append(member)
        return numbers


def _number(digits: bytes) -> int:
    return int(digits[-20:])


def _is_plain(source: bytes) -> bool:
    """Then the object certainly ends where it seems to."""
    is_balanced = source.count(b"<<") == source.count(b">>")
    return (
        is_balanced
        and source.count(b"[") == source.count(b"]")
        and not _NEEDS_PARSER.search(source)
    )
