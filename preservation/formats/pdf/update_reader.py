"""Reads an incremental update (ISO 32000-1, 7.5.6) byte by byte, and repairs nothing.

Viewers agree on a file only as far as it is well formed. One that meets a flaw may throw the table
away and take whatever looks like an object, so an update may hold nothing but what its table lists.
"""

import re
from dataclasses import dataclass, field, replace

from preservation.basics.content import Content
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.file import DamagedFileError, PdfFile
from preservation.formats.pdf.syntax.objects import (
    FREE,
    HIGHEST_GENERATION,
    HIGHEST_NUMBER,
    IndirectObject,
    Reference,
    Row,
    Stream,
    Unknown,
)
from preservation.formats.pdf.syntax.parser import WHITE, Parser
from preservation.formats.pdf.syntax.resolver import ObjectStream
from preservation.formats.pdf.syntax.writer import serialise
from preservation.formats.pdf.syntax.xref import (
    TABLE,
    Section,
    is_xref_stream,
    read_section,
    read_sections,
)

# Viewers look for startxref only in the last 1024 bytes, and repair the file if it is not there.
LONG_PADDING = 900

_ENDING = re.compile(rb"startxref%b+(\d{1,20})%b*%%%%EOF" % (WHITE, WHITE))
_TRAILER = re.compile(rb"trailer%b*(?:<<|%%)" % WHITE)
_STRUCTURE = re.compile(
    rb"(?<![A-Za-z])obj(?![A-Za-z])|startxref|xref\s*\d|trailer%b*(?:<<|%%)" % WHITE
)
_FIRST_ITEM = re.compile(rb"\d{1,10}%b+\d{1,10}%b*obj|(?:start)?xref" % (WHITE, WHITE))


@dataclass
class Update:
    revision: PdfRevision
    touched: set[int]  # the object numbers that it adds, replaces or frees
    flaws: list[str] = field(default_factory=list)
    understates_size: bool = False  # in the one way that sound files do


@dataclass
class _Items:
    """All that stands in an update's bytes."""

    objects: dict[int, IndirectObject] = field(default_factory=dict)  # by their rows' offsets
    tables: list[int] = field(default_factory=list)  # where each starts
    startxref: int = 0
    end: int = 0


def next_update(before: PdfRevision, content: Content, limit: int) -> Update:
    """The one that follows this revision. Raises UnreadableError if it would have to be repaired."""
    file = replace(before.file, content=content, end=limit)
    start, _ = next(file.search(_FIRST_ITEM, before.end), (limit, b""))
    flaws = padding_flaws(before, replace(file, end=start))
    if start == limit:  # padding, and one more %%EOF
        return Update(replace(before, file=file), set(), flaws)
    items = _scan(file, start)
    file = replace(file, end=items.end)
    sections = list(read_sections(file, items.startxref, before.startxref))
    trailer = sections[0].trailer if sections else before.trailer
    after = replace(before, file=file, trailer=trailer, startxref=items.startxref)
    rows = _changed_rows(before, sections)
    objects = _plain_objects(after, rows, items)
    listed, unlisted = _compressed_objects(after.with_objects(objects), rows, items, flaws)
    objects |= listed
    after = after.with_objects(objects)
    if not (after.catalog and isinstance(trailer["/Root"], Reference)):
        raise DamagedFileError("its trailer names no catalog")

    flaws += _section_flaws(file, sections, items)
    flaws += filter(None, map(_object_flaw, objects.values()))
    flaws += _unlisted(after, [*items.objects.values(), *unlisted])
    flaws += _hidden(file, start, items)
    size_flaws = _size_flaws(before, after, objects)
    understates_size = bool(size_flaws) and _counts_only_its_own(sections)
    flaws += _repair_flaws(after) if understates_size else size_flaws
    mentioned = [after.mentions.add(each, before.lookup(n)) for n, each in objects.items()]
    if any(after.lookup(number) is None for numbers in mentioned for number in numbers):
        flaws += _repair_flaws(after)  # poppler repairs a file when it misses an object
    return Update(after, set(objects), flaws, understates_size)


def reopened(before: PdfRevision, after: PdfRevision) -> Update:
    """For a revision that had to be opened by itself."""
    numbers = before.numbers_in_use() | after.numbers_in_use()
    moved = {number for number in numbers if before.row_of(number) != after.row_of(number)}
    return Update(after, moved | {n for n in numbers if after.row_of(n).container in moved})


def padding_flaws(before: PdfRevision, file: PdfFile) -> list[str]:
    """Of the bytes from the end of a revision to the end of `file`."""
    if any(file.search(_STRUCTURE, before.end)):
        return ["something like an object after %%EOF"]
    return _repair_flaws(before) if file.end - before.end > LONG_PADDING else []


def _scan(file: PdfFile, position: int) -> _Items:
    items = _Items()
    while True:
        position += file.parse(position, Parser.skip_space)[1].position
        ahead = file.read(position, 1024)
        if ending := _ENDING.match(ahead):
            return replace(items, startxref=int(ending[1]), end=position + ending.end())
        if TABLE.match(ahead):
            items.tables.append(position)
            position = read_section(file, position).end
        elif found := file.object_at(position):
            items.objects[found.row.place], position = found, found.end
        else:
            raise DamagedFileError(f"byte {position} starts no object")


def _changed_rows(before: PdfRevision, sections: list[Section]) -> dict[int, Row]:
    rows: dict[int, Row] = {}
    if sections and sections[-1].trailer.get("/Prev") != before.startxref:
        rows = dict.fromkeys(before.numbers_in_use(), FREE)  # it does not build on its predecessor
    for section in reversed(sections):
        rows |= section.rows

    def is_new(number: int, row: Row) -> bool:
        if number in before.later:
            return row != before.later[number].row
        return row != before.table.rows.get(number, FREE) and row != before.row_of(number)

    new = {number for number, row in rows.items() if is_new(number, row)}
    # What lies in an object stream changes with it, whether it is listed again or not.
    if any(_is_object_stream(before.lookup(number)) for number in new):
        rows = {number: before.row_of(number) for number in before.numbers_in_use()} | rows
    return {number: row for number, row in rows.items() if number in new or row.container in new}


def _plain_objects(
    after: PdfRevision, rows: dict[int, Row], items: _Items
) -> dict[int, IndirectObject]:
    objects = {}
    for number, row in rows.items():
        if row == FREE:  # not every viewer forgets an object that was freed
            objects[number] = IndirectObject(Reference(number), Unknown.VALUE, FREE)
        elif not row.container:
            found = items.objects.get(row.place) or after.file.object_at(
                row.place + after.file.shift
            )
            if found is None or found.reference != (number, row.generation):
                raise DamagedFileError(f"its table does not lead to object {number}")
            objects[number] = after.decrypted(found)
    with_lengths = after.with_objects(objects)
    return {number: _with_stated_length(with_lengths, each) for number, each in objects.items()}


def _with_stated_length(after: PdfRevision, found: IndirectObject) -> IndirectObject:
    stream = found.value
    if not (isinstance(stream, Stream) and isinstance(stream.entries.get("/Length"), Reference)):
        return found
    length = after.resolve(stream.entries["/Length"])
    if (
        type(length) is int
        and 0 <= length <= stream.length
        and after.file.ends_stream(stream.start + length)
    ):
        return replace(found, value=replace(stream, length=length))
    return replace(found, damage="its stream does not end where it says")


def _compressed_objects(
    after: PdfRevision, rows: dict[int, Row], items: _Items, flaws: list[str]
) -> tuple[dict[int, IndirectObject], list[IndirectObject]]:
    """Those that the rows list, and the others in the update's own object streams."""
    written = [each.reference.number for each in items.objects.values() if _is_object_stream(each)]
    objects, unlisted = {}, []
    for number in {row.container for row in rows.values() if row.container}.union(written):
        holder = after.lookup(number)
        if holder is None or not _is_object_stream(holder):
            raise DamagedFileError(f"its table does not lead to object stream {number}")
        members = ObjectStream(after, holder.value)
        if not members.is_regular and number in written:
            flaws.append(f"object stream {number}, which is not written as they should be")
        for member in members:
            if rows.get(member.reference.number) == member.row:
                objects[member.reference.number] = member
            elif number in written:
                unlisted.append(member)
    if lost := [number for number, row in rows.items() if row.container and number not in objects]:
        raise DamagedFileError(f"its table does not lead to object {lost[0]}")
    return objects, unlisted


def _is_object_stream(found: IndirectObject | None) -> bool:
    return found is not None and isinstance(found.value, Stream) and "/First" in found.value.entries


def _section_flaws(file: PdfFile, sections: list[Section], items: _Items) -> list[str]:
    """Viewers merge sections in different ways, so an update has only one."""
    streams = [at + file.shift for at, each in items.objects.items() if is_xref_stream(each)]
    own = {start for each in sections for start in (each.start, each.hybrid_start)}
    spare = (read_section(file, start) for start in items.tables + streams if start not in own)
    if len(sections) > 1 or not all(sections and _repeats(each, sections[0]) for each in spare):
        return ["cross-references that viewers may combine in different ways"]
    return [
        f"a cross-reference section, in which {each.damage}" for each in sections if each.damage
    ]


def _repeats(spare: Section, section: Section) -> bool:
    """PDFBox writes its section as a stream and again as a table, after a hybrid one."""
    has_same_trailer = all(
        spare.trailer.get(key) == section.trailer.get(key) for key in ("/Root", "/Prev", "/Encrypt")
    )
    return has_same_trailer and spare.rows.items() <= section.rows.items()


def _object_flaw(found: IndirectObject) -> str | None:
    number, generation = found.reference
    if number > HIGHEST_NUMBER or generation > HIGHEST_GENERATION:
        return f"object {number}, whose number or generation is too high for viewers"
    if isinstance(found.value, Reference):
        return f"object {number}, which is only a reference"
    return found.damage and f"object {number}, which is damaged: {found.damage}"


def _unlisted(after: PdfRevision, written: list[IndirectObject]) -> list[str]:
    def is_harmless(found: IndirectObject) -> bool:
        current = after.lookup(found.reference.number)
        if current is None or is_xref_stream(current):
            return is_xref_stream(found) and not after.mentions.referrers(found.reference.number)
        return current.row == found.row or _is_copy(after, found, current)

    return [
        f"object {found.reference.number}, which its table does not list"
        for found in written
        if not is_harmless(found)
    ]


def _is_copy(revision: PdfRevision, found: IndirectObject, current: IndirectObject) -> bool:
    """Whether a viewer gets the same object from either. `found` is not yet decrypted."""
    if current.row == FREE or found.reference != current.reference:
        return False
    pair = (found if found.row.container else revision.decrypted(found)), current
    if not any(each.damage or isinstance(each.value, Stream) for each in pair):
        return serialise(pair[0].value) == serialise(current.value)
    if found.row.container or current.row.container:
        return False
    shift, content = revision.file.shift, revision.content
    hashes = {content.digest("sha256", [(each.row.place + shift, each.end)]) for each in pair}
    return len(hashes) == 1


def _hidden(file: PdfFile, start: int, items: _Items) -> list[str]:
    if any(offset - file.shift not in items.objects for offset in file.object_headers(start)):
        return ["an object inside another object or a comment"]
    if sum(1 for _ in file.search(_TRAILER, start)) > len(items.tables):
        return ["a trailer inside an object or a comment"]
    return []


def _size_flaws(
    before: PdfRevision, after: PdfRevision, objects: dict[int, IndirectObject]
) -> list[str]:
    """Some viewers pass over any object whose number is not below /Size."""
    size, had = after.trailer.get("/Size"), before.trailer.get("/Size")
    if type(size) is not int:
        return ["a trailer without /Size"]
    numbers = [n for n, each in objects.items() if each.row != FREE and not is_xref_stream(each)]
    if type(had) is int and size < had:
        numbers += [n for n in after.numbers_in_use() if n < had and after.mentions.referrers(n)]
    return ["a /Size that leaves objects out"] if max(numbers, default=0) >= size else []


def _counts_only_its_own(sections: list[Section]) -> bool:
    """PDFBox 2 takes /Size from the highest object in its own table, which may have none."""
    if len(sections) != 1 or sections[0].is_stream:
        return False
    return sections[0].trailer.get("/Size") == max(sections[0].rows, default=0) + 1


def _repair_flaws(revision: PdfRevision) -> list[str]:
    """For bytes that make viewers repair the file: would they then find other objects?"""
    table = revision.table
    for number, row in table.found_rows.items():
        listed = table.row_of(number)
        place = table.row_of(listed.container).place if listed.container else listed.place
        is_newer = row.place > place and number not in revision.later
        if is_newer and revision.mentions.referrers(number):
            found = table.file.object_at(row.place + table.file.shift)
            current = table.lookup(number)
            if not (found and current and _is_copy(revision, found, current)):
                return [f"bytes that make viewers repair it, and so find another object {number}"]
    return []
