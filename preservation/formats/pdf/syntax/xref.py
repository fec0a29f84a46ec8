"""Cross-reference sections, as tables and as streams (ISO 32000-1, 7.5.4 to 7.5.8)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import TypeGuard

from preservation.formats.pdf.syntax.file import DamagedFileError, PdfFile
from preservation.formats.pdf.syntax.filters import DecodeError, decode, filters_of
from preservation.formats.pdf.syntax.objects import (
    ENCODING_KEYS,
    FREE,
    Dictionary,
    IndirectObject,
    Row,
    Stream,
    without_nulls,
)
from preservation.formats.pdf.syntax.parser import SPACE, WHITE, Parser

# These describe a section, and not the document.
SECTION_KEYS = ENCODING_KEYS | {"/Prev", "/XRefStm", "/Size", "/Type", "/W", "/Index"}

TABLE = re.compile(rb"%b*+xref" % WHITE)

_ROW_COST = 200  # bytes of memory
_STARTXREF = re.compile(rb"startxref%b+(\d{1,20})" % SPACE)
_SUBSECTION = re.compile(rb"%b*+(\d{1,10}) +(\d{1,10})%b+" % (SPACE, WHITE))
_EXACT_ROW = re.compile(rb"(\d{10}) (\d{5}) ([nf])(?: \r| \n|\r\n)")
_LOOSE_ROW = re.compile(rb"%b*(\d{1,20}) +(\d{1,10}) +([nf])%b*" % (WHITE, WHITE))


@dataclass
class Section:
    start: int  # in the file
    end: int = 0
    is_stream: bool = False
    trailer: Dictionary = field(default_factory=dict)
    rows: dict[int, Row] = field(default_factory=dict)
    damage: str | None = None  # what had to be guessed in reading it
    hybrid_start: int | None = None  # of the stream that /XRefStm names

    def add(self, number: int, row: Row) -> None:
        if number in self.rows:
            self.damage = f"it lists object {number} twice"
        elif number:
            self.rows[number] = row


def startxref(file: PdfFile) -> int | None:
    found = _STARTXREF.findall(file.read(max(0, file.end - 2048), 2048))
    return int(found[-1]) if found else None


def read_sections(file: PdfFile, offset: object, stop_at: int | None = None) -> Iterator[Section]:
    """From the one at this offset back to the first, or up to the one at `stop_at`."""
    seen = set()
    while offset is not None and offset != stop_at:
        if type(offset) is not int or offset <= 0 or offset in seen:
            raise DamagedFileError("its cross-references lead nowhere")
        seen.add(offset)
        section = read_section(file, offset + file.shift)
        if not section.is_stream and "/XRefStm" in section.trailer:
            _add_hybrid_rows(file, section)
        yield section
        offset = section.trailer.get("/Prev")


def read_section(file: PdfFile, start: int) -> Section:
    if keyword := TABLE.match(file.read(start, 256)):
        body = start + keyword.end()
        section, parser = file.parse(body, lambda parser: _table(parser, body - len(b"xref")))
        if section is None:
            raise DamagedFileError("a cross-reference table cannot be read")
        section.end = body + parser.position
        file.budget.spend(_ROW_COST * len(section.rows))
        return section
    found = file.object_at(start)
    if not (found and is_xref_stream(found)):
        raise DamagedFileError("its cross-references lead nowhere")
    return _stream_section(file, found)


def is_xref_stream(found: IndirectObject) -> bool:
    return isinstance(found.value, Stream) and found.value.entries.get("/Type") == "/XRef"


def _add_hybrid_rows(file: PdfFile, section: Section) -> None:
    offset = section.trailer["/XRefStm"]
    hidden = read_section(file, offset + file.shift) if type(offset) is int and offset > 0 else None
    if hidden is None or not hidden.is_stream:
        raise DamagedFileError("its cross-references lead nowhere")
    section.damage, section.hybrid_start = section.damage or hidden.damage, hidden.start
    for number, row in hidden.rows.items():
        if section.rows.setdefault(number, row) == FREE != row:
            section.rows[number] = row
            section.damage = f"it lists object {number} both as free and as in use"


def _table(parser: Parser, start: int) -> Section | None:
    section, data = Section(start), parser.data
    while heading := _SUBSECTION.match(data, parser.position):
        first, parser.position = int(heading[1]), heading.end()
        for number in range(first, first + int(heading[2])):
            row = _EXACT_ROW.match(data, parser.position)
            if row is None:
                section.damage = "its rows are not 20 bytes long"
                row = _LOOSE_ROW.match(data, parser.position)
            if row is None:
                parser.ran_out = len(data) - parser.position < 64
                return None
            parser.position, offset = row.end(), int(row[1])
            section.add(number, Row(offset, int(row[2])) if row[3] == b"n" and offset else FREE)
    parser.ran_out = len(data) - parser.position < 64
    if parser.keyword() != b"trailer" or not isinstance(trailer := parser.value(), dict):
        return None
    section.trailer, section.damage = without_nulls(trailer), section.damage or parser.damage
    return section


def _stream_section(file: PdfFile, found: IndirectObject) -> Section:
    stream, entries = found.value, without_nulls(found.value.entries)
    section = Section(found.row.place + file.shift, found.end, True, entries, damage=found.damage)
    widths, index = entries.get("/W"), entries.get("/Index", [0, entries.get("/Size")])
    if not (_are_counts(widths) and len(widths) == 3 and 0 < sum(widths) <= 24):
        raise DamagedFileError("a cross-reference stream has no usable /W")
    if not (_are_counts(index) and len(index) % 2 == 0):
        raise DamagedFileError("a cross-reference stream has no usable /Index")
    try:
        raw = file.read(stream.start, stream.length)
        data = decode(raw, filters_of(entries), file.budget, exactly=False)
    except DecodeError:
        raise DamagedFileError("a cross-reference stream cannot be decoded") from None
    size, (kind_end, place_end) = sum(widths), (widths[0], widths[0] + widths[1])
    if len(data) != size * sum(index[1::2]):
        section.damage = "its rows are not as many as it says"
    file.budget.spend(_ROW_COST * (len(data) // size))
    runs = zip(index[::2], index[1::2], strict=True)
    numbers = chain.from_iterable(range(first, first + count) for first, count in runs)
    for number, at in zip(numbers, range(0, len(data) - size + 1, size), strict=False):
        kind = int.from_bytes(data[at : at + kind_end]) if kind_end else 1
        second = int.from_bytes(data[at + kind_end : at + place_end])
        third = int.from_bytes(data[at + place_end : at + size])
        if kind > 2:
            section.damage = "it has a row of an unknown type"
        rows = {1: Row(second, third), 2: Row(third, 0, second)}
        section.add(number, rows.get(kind, FREE) if second else FREE)
    return section


def _are_counts(values: object) -> TypeGuard[list[int]]:
    return isinstance(values, list) and all(type(each) is int and each >= 0 for each in values)
