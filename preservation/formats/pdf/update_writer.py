"""One incremental update (ISO 32000-1, 7.5.6): some objects, a cross-reference section, a trailer.

pyHanko's writer is not used for this, because it also rewrites metadata, the version and numbers.
"""

from itertools import groupby
from typing import Any

from preservation.basics.errors import BlockedError, UnreadableError
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.file import HEADER
from preservation.formats.pdf.syntax.objects import HIGHEST_NUMBER, NewStream, Reference
from preservation.formats.pdf.syntax.writer import serialise
from preservation.formats.pdf.syntax.xref import SECTION_KEYS

_ROOMY = HIGHEST_NUMBER - 100_000  # any number above this leaves too few for our own objects


class Increment:
    def __init__(self, base: PdfRevision) -> None:
        if base.startxref is None:
            raise UnreadableError("It is damaged: it ends without startxref. Get a sound copy.")
        if base.encryption and "/AuthCode" in base.trailer:
            raise BlockedError(
                "It is sealed with a PDF MAC (ISO 32004), which a time-stamp from this version "
                "would break; get a copy without one."
            )
        self._base = base
        self._objects: dict[Reference, Any] = {}
        # Some writers leave a cross-reference stream's own number out of its table and of /Size.
        header = HEADER.match(base.file.read(base.startxref + base.file.shift, 256))
        self._follows_stream = header is not None
        numbers = (*base.table.rows, *base.later, int(header[1]) if header else 0)
        highest = max(each for each in (0, *numbers) if each < _ROOMY)
        size: Any = base.trailer.get("/Size")
        is_credible = type(size) is int and size < _ROOMY
        self._next_number: int = max(highest + 1, size if is_credible else 0)

    def add(self, value: Any) -> Reference:
        reference = self._allocate()
        self._objects[reference] = value
        return reference

    def replace(self, old: Reference, value: Any) -> None:
        self._objects[old] = value

    def write(self) -> tuple[bytes, dict[Reference, int]]:
        """The bytes to append, and where each object starts in them."""
        start = self._base.content.size - self._base.file.shift
        output = bytearray(b"\n")
        starts = {}
        for reference, value in self._objects.items():
            starts[reference] = len(output)
            output += self._object(reference, value, encrypt=True)
        offsets = {reference: start + position for reference, position in starts.items()}
        section_offset = start + len(output)
        if self._follows_stream:
            output += self._stream_section(offsets, section_offset)
        else:
            output += self._table_section(offsets)
        output += b"startxref\n%d\n%%%%EOF\n" % section_offset
        return bytes(output), starts

    def _allocate(self) -> Reference:
        # A reference that leads nowhere would come to lead here, and so change what was signed.
        while self._base.mentions.referrers(self._next_number):
            self._next_number += 1
        self._next_number += 1
        return Reference(self._next_number - 1)

    def _object(self, reference: Reference, value: Any, *, encrypt: bool) -> bytes:
        encryptor = self._base.encryption if encrypt else None
        for_strings = encryptor.for_strings(reference) if encryptor else None
        if isinstance(value, NewStream):
            data = encryptor.for_stream(reference)(value.data) if encryptor else value.data
            entries = serialise(value.entries | {"/Length": len(data)}, for_strings)
            body = b"%b\nstream\n%b\nendstream" % (entries, data)
        else:
            body = serialise(value, for_strings)
        return b"%d %d obj\n%b\nendobj\n" % (reference.number, reference.generation, body)

    def _trailer(self) -> dict[str, Any]:
        """/ID stays as it is: PDF/A-1 wants it equal in the first and the last trailer."""
        kept = {k: v for k, v in self._base.trailer.items() if k not in SECTION_KEYS}
        return kept | {"/Size": self._next_number, "/Prev": self._base.startxref}

    def _table_section(self, offsets: dict[Reference, int]) -> bytes:
        lines = [b"xref\n0 1\n0000000000 65535 f \n"]
        for run in _runs(offsets):
            lines.append(b"%d %d\n" % (run[0].number, len(run)))
            lines += [b"%010d %05d n \n" % (offsets[each], each.generation) for each in run]
        return b"".join(lines) + b"trailer\n%b\n" % serialise(self._trailer())

    def _stream_section(self, offsets: dict[Reference, int], own_offset: int) -> bytes:
        own = self._allocate()
        offsets = offsets | {own: own_offset}
        rows = [
            b"\x01" + offsets[each].to_bytes(5) + each.generation.to_bytes(2)
            for each in sorted(offsets)
        ]
        index = [number for run in _runs(offsets) for number in (run[0].number, len(run))]
        entries = {"/Type": "/XRef", "/W": [1, 5, 2], "/Index": index} | self._trailer()
        return self._object(own, NewStream(entries, b"".join(rows)), encrypt=False)


def _runs(offsets: dict[Reference, int]) -> list[list[Reference]]:
    """The references in runs of consecutive numbers."""
    numbered = enumerate(sorted(offsets))
    groups = groupby(numbered, key=lambda pair: pair[1].number - pair[0])
    return [[reference for _, reference in group] for _, group in groups]
