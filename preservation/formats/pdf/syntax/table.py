"""The objects of a file as a viewer finds them: by its cross-references, or else by searching."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

from preservation.basics.lazy import LazyModule
from preservation.formats.pdf.syntax.file import HEADER, DamagedFileError, PdfFile
from preservation.formats.pdf.syntax.filters import DecodeError
from preservation.formats.pdf.syntax.objects import (
    FREE,
    Dictionary,
    IndirectObject,
    Reference,
    Row,
    Stream,
)
from preservation.formats.pdf.syntax.parser import Parser
from preservation.formats.pdf.syntax.resolver import ObjectStream, Resolver
from preservation.formats.pdf.syntax.xref import Section, is_xref_stream, read_sections, startxref

if TYPE_CHECKING:
    from preservation.formats.pdf.syntax import encryption
else:
    encryption = LazyModule("preservation.formats.pdf.syntax.encryption")

_TRAILER = re.compile(rb"trailer")
_LONGEST_DEPENDENCY = 16  # objects that are needed to read one another


class ObjectTable(Resolver):
    def __init__(self, file: PdfFile, passwords: Sequence[str]) -> None:
        """Raises DamagedFileError without a catalog, and BlockedError without the password."""
        self.file = file
        self.startxref = startxref(file)
        self.sections: list[Section] = []  # newest first
        self.rows: dict[int, Row] = {}
        self.trailer: Dictionary = {}
        self._objects: dict[int, IndirectObject | None] = {}
        self._object_streams: dict[int, ObjectStream | None] = {}
        self._depth = 0

        self.is_repaired = not self._follow_sections()
        if not self.is_repaired:
            self._unlock(passwords)
            self.is_repaired = not self._has_pages(self.trailer.get("/Root"))
        if self.is_repaired:
            self._repair(passwords)

    def lookup(self, number: int) -> IndirectObject | None:
        if number not in self._objects and self._depth < _LONGEST_DEPENDENCY:
            self._depth += 1
            try:
                self._objects[number] = self._load(number)
            finally:
                self._depth -= 1
        return self._objects.get(number)

    def row_of(self, number: int) -> Row:
        """Where the object really is, which is not always where the table says."""
        row = self.rows.get(number, FREE)
        if row == FREE or row.container:
            return row
        header = HEADER.match(self.file.read(row.place + self.file.shift, 256))
        if header and int(header[1]) == number:
            return Row(row.place + header.start(1), int(header[2]))
        return self.found_rows.get(number, FREE)

    def member_source(self, number: int, row: Row) -> bytes:
        found = self._member(number, row)
        return found[0].source(found[1]) if found else b""

    @cached_property
    def found_rows(self) -> dict[int, Row]:
        """The last object of each number that a search finds outside object streams."""
        return {each.reference.number: each.row for each in self._found}

    @cached_property
    def _found(self) -> list[IndirectObject]:
        found: list[IndirectObject] = []
        reached = 0
        for offset in self.file.object_headers():
            if offset >= reached and (each := self.file.object_at(offset)):
                found.append(each)
                # A damaged object may have swallowed those behind it.
                reached = offset if each.damage and not isinstance(each.value, Stream) else each.end
        return found

    def _load(self, number: int) -> IndirectObject | None:
        row = self.row_of(number)
        if row.container:
            member = self._member(number, row)
            return member[0].member(member[1]) if member else None
        found = (
            None if row == FREE else self.file.object_at(row.place + self.file.shift, self.resolve)
        )
        return found and self.decrypted(found)

    def _member(self, number: int, row: Row) -> tuple[ObjectStream, int] | None:
        container = self._object_stream(row.container)
        if container is None:
            return None
        if container.numbers[row.place : row.place + 1] == [number]:
            return container, row.place
        return (container, container.numbers.index(number)) if number in container.numbers else None

    def _object_stream(self, number: int) -> ObjectStream | None:
        if number not in self._object_streams:
            self._object_streams[number] = None
            found = self.lookup(number)
            if found and isinstance(found.value, Stream):
                with suppress(DamagedFileError, DecodeError):
                    self._object_streams[number] = ObjectStream(self, found.value)
        return self._object_streams[number]

    def _follow_sections(self) -> bool:
        """Whether they lead all the way back."""
        try:
            for section in read_sections(self.file, self.startxref or 0):
                self.sections.append(section)
        except DamagedFileError:
            return False
        finally:
            for section in reversed(self.sections):
                self.rows |= section.rows
            self.trailer = self.sections[0].trailer if self.sections else {}
        return True

    def _repair(self, passwords: Sequence[str]) -> None:
        trailers = [self.trailer, *self._found_trailers()]
        self.trailer = next((each for each in trailers if each.get("/Root")), self.trailer)
        self.rows = dict(self.found_rows)
        self._unlock(passwords)
        for found in self._found:  # in the file's order, so that later ones replace earlier ones
            number = found.reference.number
            self.rows[number] = found.row
            if isinstance(found.value, Stream) and found.value.entries.get("/Type") == "/ObjStm":
                container = self._object_stream(number)
                for index, member in enumerate(container.numbers if container else ()):
                    self.rows[member] = Row(index, 0, number)
        self._objects.clear()
        catalogs = (
            Reference(number, row.generation)
            for number, row in reversed(self.rows.items())
            if self.get(Reference(number, row.generation), "/Type") == "/Catalog"
        )
        if not self._has_pages(self.trailer.get("/Root")):
            self.trailer = self.trailer | {"/Root": next(filter(self._has_pages, catalogs), None)}
        if self.trailer["/Root"] is None:
            raise DamagedFileError("it has no catalog with pages")

    def _found_trailers(self) -> Iterator[Dictionary]:
        """Newest first."""
        found = {each.end: each.value.entries for each in self._found if is_xref_stream(each)}
        for position, keyword in self.file.search(_TRAILER):
            found[position], parser = self.file.parse(position + len(keyword), Parser.value)
            self.file.budget.spend(64 * parser.position)
        return (found[at] for at in sorted(found, reverse=True) if isinstance(found[at], dict))

    def _has_pages(self, catalog: object) -> bool:
        return isinstance(self.get(catalog, "/Pages"), dict)

    def _unlock(self, passwords: Sequence[str]) -> None:
        self.encryption = None
        self._objects.clear()
        settings = self.inlined(self.trailer.get("/Encrypt"))
        if isinstance(settings, dict):
            self.encryption = encryption.Encryption(
                settings, first_id(self, self.trailer), passwords
            )
        self._objects.clear()
        self._object_streams.clear()


def first_id(resolver: Resolver, trailer: Dictionary) -> bytes:
    first = resolver.resolve(next(iter(resolver.array(trailer.get("/ID"))), None))
    return first if isinstance(first, bytes) else b""
