"""Follows references, and gives the data of streams."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pikepdf

from preservation.formats.pdf.syntax.budget import Budget
from preservation.formats.pdf.syntax.file import TOKEN_COST, DamagedFileError, PdfFile
from preservation.formats.pdf.syntax.filters import FLATE, decode, filters_of, inflated_head
from preservation.formats.pdf.syntax.objects import (
    ENCODING_KEYS,
    Dictionary,
    IndirectObject,
    Reference,
    Row,
    Stream,
    Unknown,
    without_nulls,
)
from preservation.formats.pdf.syntax.parser import Parser
from preservation.text import printable

if TYPE_CHECKING:
    from preservation.formats.pdf.syntax.encryption import Encryption

_LONGEST_CHAIN = 8  # of references to references
_MOST_INLINED = 2000  # values
_WORST_COST_PER_BYTE = TOKEN_COST // 2


class Resolver(ABC):
    file: PdfFile
    encryption: "Encryption | None" = None

    @abstractmethod
    def lookup(self, number: int) -> IndirectObject | None: ...

    def resolve(self, value: Any) -> Any:
        for _ in range(_LONGEST_CHAIN):
            if type(value) is not Reference:
                return value
            found = self.lookup(value.number)
            if found is None:
                return None
            if found.reference != value:  # some viewers mind the generation, and some do not
                break
            value = found.value
        return Unknown.VALUE

    def get(self, node: Any, key: str) -> Any:
        return self.resolve(self.dictionary(node).get(key))

    def dictionary(self, value: Any) -> Dictionary:
        """Empty if it is something else, as is `array`.

        PDFium takes a stream for its dictionary, and others for nothing. So a stream gives its
        entries, and one more that no dictionary has and no rule claims.
        """
        value = self.resolve(value)
        if type(value) is Stream:
            return value.entries | {"stream": value}
        return value if type(value) is dict else {}

    def array(self, value: Any) -> list[Any]:
        value = self.resolve(value)
        return value if type(value) is list else []

    def text(self, value: Any) -> str:
        """A string or name from the file, safe to show and to store."""
        value = self.resolve(value)
        if isinstance(value, bytes):
            return printable(decoded_text(value[:1200])[:300])
        if isinstance(value, str):
            return printable(value[1:300].encode("latin-1").decode("utf-8", "replace"))
        return ""

    def inlined(self, value: Any) -> Any:
        """With every reference replaced by its object. Only for small trees."""
        return self._inline(value, 0, iter(range(_MOST_INLINED)))

    def _inline(self, value: Any, depth: int, room: Iterator[int]) -> Any:
        value = self.resolve(value) if next(room, None) is not None and depth < 8 else None
        if isinstance(value, list):
            return [self._inline(each, depth + 1, room) for each in value[:_MOST_INLINED]]
        if isinstance(value, dict):
            entries = {key: self._inline(each, depth + 1, room) for key, each in value.items()}
            return without_nulls(entries)
        return value

    def filters(self, stream: Stream) -> list[tuple[str, Dictionary]]:
        stated = ENCODING_KEYS & stream.entries.keys()
        return filters_of(self.inlined({key: stream.entries[key] for key in stated}))

    def data(self, stream: Stream, budget: Budget | None = None, *, exactly: bool = False) -> bytes:
        budget = budget or self.file.budget
        filters = self.filters(stream)
        if not exactly:
            filters = [each for each in filters if each[0] != "/Crypt"]
        return decode(self.encoded_data(stream, budget), filters, budget, exactly=exactly)

    def encoded_data(self, stream: Stream, budget: Budget | None = None) -> bytes:
        """Decrypted, and no more."""
        (budget or self.file.budget).require(stream.length)
        data = self.file.read(stream.start, stream.length)
        if self.encryption is None:
            return data
        own = [each for name, each in self.filters(stream) if name == "/Crypt"]
        return self.encryption.plain_data(
            stream, data, own[0].get("/Name", "/Identity") if own else None
        )

    def head(self, stream: Stream, size: int) -> bytes | None:
        """The start of its data, if that can be had without decoding it all."""
        filters = self.filters(stream)
        if self.encryption or filters not in ([], [(FLATE, {})]):
            return None
        data = self.file.read(stream.start, min(stream.length, 4 * size))
        head = inflated_head(data, size) if filters else data[:size]
        return head if len(head) == size else None

    def decrypted(self, found: IndirectObject) -> IndirectObject:
        return self.encryption.with_plain_strings(found) if self.encryption else found


def decoded_text(string: bytes) -> str:
    return str(pikepdf.String(string))


class ObjectStream:
    """ISO 32000-1, 7.5.7."""

    def __init__(self, resolver: Resolver, stream: Stream) -> None:
        self._number, self._budget = stream.owner.number, resolver.file.budget
        self._data = resolver.data(stream)
        count, first = (resolver.get(stream.entries, key) for key in ("/N", "/First"))
        if not (type(count) is type(first) is int and 0 <= first <= len(self._data)):
            raise DamagedFileError(f"object stream {self._number} has no usable /N and /First")
        self._budget.spend(_WORST_COST_PER_BYTE * first)
        words = self._data[:first].replace(b"\0", b" ").split()[: 2 * max(count, 0)]
        if len(words) != 2 * count or not all(each.isdigit() and len(each) < 20 for each in words):
            raise DamagedFileError(f"object stream {self._number} does not list its objects")
        self.numbers = list(map(int, words[::2]))
        self._starts = [first + int(each) for each in words[1::2]]
        ordered = sorted(set(self._starts))
        # Viewers differ over any other.
        self.is_regular = (
            ordered == self._starts
            and stream.entries.get("/Type") == "/ObjStm"
            and stream.owner.generation == 0
            and resolver.filters(stream) in ([], [(FLATE, {})])
        )
        self._ends = dict(zip(ordered, [*ordered[1:], len(self._data)], strict=False))

    def __iter__(self) -> Iterator[IndirectObject]:
        return map(self.member, range(len(self.numbers)))

    def source(self, index: int) -> bytes:
        start = self._starts[index]
        self._budget.require(_WORST_COST_PER_BYTE * (self._ends[start] - start))
        return self._data[start : self._ends[start]]

    def member(self, index: int) -> IndirectObject:
        parser = Parser(self.source(index))
        value = parser.value()
        self._budget.spend(TOKEN_COST * parser.tokens + parser.position)
        reference, row = Reference(self.numbers[index]), Row(index, 0, self._number)
        source = parser.data if parser.damage else b""
        return IndirectObject(reference, value, row, damage=parser.damage, source=source)
