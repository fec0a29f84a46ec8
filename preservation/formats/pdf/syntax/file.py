"""Reads what stands at an offset of a PDF: an object, a dictionary, a stream's data."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from preservation.basics.content import CHUNK, Content
from preservation.basics.errors import UnreadableError
from preservation.formats.pdf.syntax.budget import Budget
from preservation.formats.pdf.syntax.objects import IndirectObject, Reference, Row, Stream
from preservation.formats.pdf.syntax.parser import SPACE, WHITE, Parser

_Parsed = TypeVar("_Parsed")

HEAD = 1028  # viewers look for a %PDF- that starts in the first 1024 bytes
MAX_OBJECT = 160 << 20  # bytes, without a stream's data
TOKEN_COST = 64  # bytes of memory, roughly

HEADER = re.compile(rb"%b*+(\d{1,10})%b++(\d{1,10})%b*+obj" % (SPACE, SPACE, SPACE))

_FIRST_WINDOW = 2048
_SECOND_WINDOW = 64 << 10  # enough for most signatures
_LONGEST_MATCH = 4096
_AFTER_STREAM = re.compile(rb"[ \t]*(?:\r\n|\n|\r)")
_STREAM_END = re.compile(rb"%b*+endstream" % WHITE)
_OBJECT_END = re.compile(rb"%b*+endobj" % SPACE)
_ANY_END = re.compile(rb"end(?:stream|obj)")
_NUMBERS_BACKWARDS = re.compile(rb"%b*+\d{1,10}+%b++\d{1,10}" % (WHITE, WHITE))
_OBJ = re.compile(rb"obj(?<!endobj)")
_UNFINISHED = re.compile(rb"\d\s+\d+\s+obj|startxref|xref\s*\d")


class DamagedFileError(UnreadableError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"It is damaged ({cause}); get a sound copy.")
        self.cause = cause


@dataclass(frozen=True)
class PdfFile:
    """The bytes before `end`. The offsets that they state count from `shift`, where %PDF stands."""

    content: Content
    end: int
    shift: int
    budget: Budget

    def read(self, start: int, length: int) -> bytes:
        return self.content.read(start, min(start + length, self.end))

    def parse(self, start: int, read: Callable[[Parser], _Parsed]) -> tuple[_Parsed, Parser]:
        """In a window that grows until `read` no longer runs out of it."""
        size = _FIRST_WINDOW
        while True:
            parser = Parser(self.read(start, size))
            parsed = read(parser)
            if not parser.ran_out or start + size >= self.end or size >= MAX_OBJECT:
                return parsed, parser
            size = min(max(8 * size, _SECOND_WINDOW), MAX_OBJECT)

    def object_at(
        self, offset: int, resolve: Callable[[Any], Any] = lambda value: value
    ) -> IndirectObject | None:
        """None if none starts there. `resolve` is for a stream's length."""
        header = HEADER.match(self.read(offset, 256))
        if header is None:
            return None
        reference, body = Reference(int(header[1]), int(header[2])), offset + header.end()
        (value, value_end, keyword), parser = self.parse(body, _value_and_keyword)
        self.budget.spend(TOKEN_COST * parser.tokens + parser.position)
        end, damage = body + parser.position, parser.damage
        is_closed = keyword == b"endobj" or isinstance(value, (dict, list))
        source = b"" if is_closed and not damage else parser.data[: parser.position]
        if keyword == b"stream" and isinstance(value, dict):
            line_end = _AFTER_STREAM.match(self.read(end, 64))
            start = end + (line_end.end() if line_end else 0)
            length, end, is_sound = self._stream_extent(start, resolve(value.get("/Length")))
            value = Stream(value, start, length, reference)
            if not (line_end and is_sound):
                damage = damage or "its stream does not end where it says"
        elif keyword != b"endobj":
            end, damage = body + value_end, damage or "it does not end with endobj"
        row = Row(offset + header.start(1) - self.shift, reference.generation)
        return IndirectObject(reference, value, row, end, damage, source)

    def ends_stream(self, position: int) -> bool:
        return _STREAM_END.match(self.read(position, 64)) is not None

    def search(self, pattern: re.Pattern[bytes], start: int = 0) -> Iterator[tuple[int, bytes]]:
        """Where each match starts, and its text."""
        size = _FIRST_WINDOW
        while start < self.end:
            lead = min(start, 16)  # for a pattern that looks behind
            for found in pattern.finditer(
                self.read(start - lead, lead + size + _LONGEST_MATCH), lead
            ):
                if found.start() < lead + size:
                    yield start - lead + found.start(), found[0]
            start, size = start + size, min(8 * size, CHUNK)

    def object_headers(self, start: int = 0) -> Iterator[int]:
        """Wherever one seems to begin, even inside another object."""
        for position, _ in self.search(_OBJ, start):
            lead = min(position, 300)
            self.budget.spend(TOKEN_COST)
            if found := _NUMBERS_BACKWARDS.match(self.read(position - lead, lead)[::-1]):
                yield position - found.end()

    def _stream_extent(self, start: int, length: Any) -> tuple[int, int, bool]:
        """Its data's length, where its object ends, and whether all that is as it should be."""
        is_sound = type(length) is int and length >= 0 and self.ends_stream(start + length)
        position, keyword = next(
            self.search(_ANY_END, start + (length if is_sound else 0)), (self.end, b"")
        )
        if not is_sound:
            # A length that is a reference is checked by whoever can resolve it.
            is_sound, length = isinstance(length, Reference), position - start
        end = position + len(keyword)
        closing = _OBJECT_END.match(self.read(end, 256)) if keyword == b"endstream" else None
        return length, end + (closing.end() if closing else 0), is_sound and closing is not None


def header_offset(content: Content) -> int:
    position = content.read(0, HEAD).find(b"%PDF-")
    if position < 0:
        cause = "It is empty" if content.size == 0 else "It is not a PDF and has no XML signature"
        raise UnreadableError(f"{cause}; only PDFs and signed XML can be preserved.")
    return position


def last_eof(content: Content) -> int:
    """Where the last end-of-file marker ends. Only padding may follow it."""
    end, size = content.size, _FIRST_WINDOW
    while end > 0:
        start = max(0, end - size)
        chunk = content.read(start, min(end + len(b"%%EOF"), content.size))
        before, marker, after = chunk.rpartition(b"%%EOF")
        if _UNFINISHED.search(after.translate(None, b"\0")):
            break
        if marker:
            return start + len(before) + len(marker)
        end, size = start, CHUNK
    raise UnreadableError("It is truncated: it does not end with %%EOF. Get a complete copy.")


def _value_and_keyword(parser: Parser) -> tuple[Any, int, bytes]:
    return parser.value(), parser.position, parser.keyword()
