"""Which objects may refer to which. It errs towards too many, and parses as little as it can."""

import re
from collections import defaultdict
from functools import cached_property
from typing import Any

from preservation.formats.pdf.syntax.objects import FREE, IndirectObject, Reference, Row, Stream
from preservation.formats.pdf.syntax.parser import WHITE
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

# "12 0 R" however it is spelt. With a comment inside, the number or its generation stands before %.
_MENTION = re.compile(
    rb"(?<![\d.])(\d++)(?:\.\d*+)?%(white)b*+(?:%%|[+-]?[\d.]++%(white)b*+[%%R])"
    % {b"white": WHITE}
)
_NAME_MAP = re.compile(
    rb"(?:%b)%b+\+?(\d{1,20})%b" % ("|".join(NAME_MAP_KEYS).encode(), WHITE, WHITE)
)
_END = re.compile(rb"(?<=[\0\s>\]])(?:endobj|stream)")
_NEEDS_PARSER = re.compile(rb"[(%#]")


class Mentions:
    """All revisions that follow one table share this, so it only ever grows."""

    def __init__(self, table: ObjectTable) -> None:
        self._table = table
        self._name_maps: set[int] = set()

    def referrers(self, number: int) -> list[int]:
        return self._referrers.get(number, [])

    def is_name_map(self, number: int) -> bool:
        return bool(self.referrers(number)) and number in self._name_maps

    def is_in_damaged_object(self, number: int) -> bool:
        """Of the table. One in a later revision is a flaw by itself."""
        referrers = filter(None, map(self._table.lookup, self.referrers(number)))
        return any(
            number in self._mentioned_by(each.reference.number, each.row)
            for each in referrers
            if each.damage
        )

    def add(self, new: IndirectObject, old: IndirectObject | None) -> set[int]:
        """The numbers that this version of an object mentions, and the old one did not."""
        numbers = self._numbers_in(new.value) | self._numbers_in_source(new.source)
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
        table = self._table
        if row.container:
            source = table.member_source(number, row)
            if b"#" not in source and b"%" not in source:
                return self._numbers_in_source(source)
        else:
            source = table.file.read(row.place + table.file.shift, _WINDOW)
            if (end := _END.search(source)) and _is_plain(source[: end.start()]):
                return self._numbers_in_source(source[: end.start()])
        found = table.lookup(number)
        numbers = self._numbers_in(found.value) if found else set()
        if found and found.damage:
            numbers |= self._numbers_in_source(
                found.source if row.container else self._around(found)
            )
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

    def _numbers_in_source(self, source: bytes) -> set[int]:
        self._name_maps.update(map(int, _NAME_MAP.findall(source)))
        return {int(each[-20:]) for each in _MENTION.findall(source)}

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


def _is_plain(source: bytes) -> bool:
    """Then the object certainly ends where it seems to."""
    is_balanced = source.count(b"<<") == source.count(b">>")
    return (
        is_balanced
        and source.count(b"[") == source.count(b"]")
        and not _NEEDS_PARSER.search(source)
    )
