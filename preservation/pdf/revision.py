"""Opens a PDF as it stood at the end of one revision, with qpdf (through pikepdf)."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pikepdf
from pikepdf import Array, Dictionary, Name

from preservation.errors import BlockedError, UnreadableError
from preservation.pdf.content import CHUNK, IN_MEMORY, Content
from preservation.text import printable

MAX_DEPTH = 100  # of the trees of pages and form fields
MAX_DECODED = 256 << 20  # bytes in one stream

# qpdf stops inflating a stream at this size.
pikepdf.settings.set_qpdf_limits(flate_max_memory=MAX_DECODED, run_length_max_memory=MAX_DECODED)

_LONGEST_ENDING = 100  # from startxref to %%EOF
_UNFINISHED = re.compile(rb"\d+\s+\d+\s+obj|xref")
# "12 0 R" from its end, since a search that starts with a fixed letter is many times faster.
_REFERENCE_BACKWARDS = re.compile(rb"R[\0\s]+0+[\0\s]+(\d{1,20})")
# No cross-reference section is at 0, so this makes qpdf find the objects by scanning.
_FORCE_RECOVERY = b"\nstartxref\n0\n%%EOF\n"


@dataclass(frozen=True)
class Field:
    """A terminal form field. `kind` and `value` may be inherited."""

    name: str
    node: Dictionary
    kind: Any
    value: Any
    widgets: tuple[Dictionary, ...]


class Revision:
    def __init__(self, content: Content, end: int, passwords: Sequence[str]) -> None:
        self.content = content
        self.end = end
        self.pdf, self.password = _open(content, end, passwords)
        self.root = dictionary(self.pdf.Root)

    @cached_property
    def form(self) -> Dictionary:
        return dictionary(self.root.get("/AcroForm"))

    @cached_property
    def fields(self) -> list[Field]:
        seen: set[tuple[int, int]] = set()

        def walk(node: Dictionary, path: list[str], kind: Any, value: Any) -> Iterator[Field]:
            if not _first_visit(node, seen, len(path)):
                return
            path = [*path, text_of(node.get("/T"))]
            kind, value = node.get("/FT", kind), node.get("/V", value)
            kids = dictionaries(node.get("/Kids"))
            children = [kid for kid in kids if "/T" in kid or "/Kids" in kid or "/V" in kid]
            widgets = [kid for kid in kids if not any(kid is child for child in children)]
            if widgets or not children:
                yield Field(".".join(filter(None, path)), node, kind, value, (node, *widgets))
            for child in children:
                yield from walk(child, path, kind, value)

        roots = dictionaries(self.form.get("/Fields"))
        return [field for node in roots for field in walk(node, [], None, None)]

    @cached_property
    def pages(self) -> list[tuple[Dictionary, dict[str, Any]]]:
        """Each page, with what it inherits. pikepdf's own list would repair pages as it goes."""
        return list(self._walk_pages())

    @cached_property
    def first_page(self) -> Dictionary | None:
        return next((page for page, _ in self._walk_pages()), None)

    @cached_property
    def shift(self) -> int:
        """Offsets count from %PDF, wherever that is."""
        return header_offset(self.content)

    def _walk_pages(self) -> Iterator[tuple[Dictionary, dict[str, Any]]]:
        seen: set[tuple[int, int]] = set()

        def walk(
            node: Dictionary, inherited: dict[str, Any], depth: int
        ) -> Iterator[tuple[Dictionary, dict[str, Any]]]:
            if not _first_visit(node, seen, depth):
                return
            if "/Kids" not in node:
                yield node, inherited
                return
            keys = ("/Resources", "/MediaBox", "/CropBox", "/Rotate")
            inherited = inherited | {key: node[key] for key in keys if key in node}
            for kid in dictionaries(node["/Kids"]):
                yield from walk(kid, inherited, depth + 1)

        root = self.root.get("/Pages")
        if isinstance(root, Dictionary):
            yield from walk(root, {}, 0)

    @cached_property
    def annotations(self) -> list[list[Dictionary]]:
        """By page."""
        return [dictionaries(page.get("/Annots")) for page, _ in self.pages]

    @cached_property
    def xref(self) -> dict[tuple[int, int], Any]:
        return dict(self.pdf.get_xref_table())

    @cached_property
    def referenced(self) -> set[int] | None:
        """The object numbers that anything seems to refer to. None if that is slow or hard to tell.

        It goes by the bytes, because qpdf hides a reference to an object that does not exist.
        """
        if self.end > IN_MEMORY:
            return None
        numbers = _referenced_in(self.content.read(0, self.end))
        for packed in {each.obj_stream_number for each in self.xref.values() if each.type == 2}:
            stream = self.pdf.get_object(packed, 0)
            if not isinstance(stream, pikepdf.Stream):
                return None
            try:
                numbers |= _referenced_in(stream.read_bytes())
            except (pikepdf.PikepdfError, RuntimeError):
                return None
        return numbers

    def offset_of(self, stream: pikepdf.Object) -> int:
        return int(self.xref[stream.objgen].offset)

    def end_of_marker(self) -> int:
        """Where its %%EOF ends, without any line end or padding."""
        return last_eof(self.content.prefix(self.end))

    def end_of_predecessor(self, after: int) -> int | None:
        """Where the revision that this one updates ends, if there is one that ends past `after`."""
        section: Any = self.pdf.trailer.get("/Prev")
        if type(section) is not int:
            return None
        ending = re.compile(rb"startxref\s+0*%d\s+%%%%EOF" % section)
        floor = max(after, section)
        for end in range(self.end_of_marker() - 1, floor, -CHUNK):
            start = max(floor, end - CHUNK - _LONGEST_ENDING)
            if found := list(ending.finditer(self.content.read(start, end))):
                return start + found[-1].end()
        return None


def header_offset(content: Content) -> int:
    position = content.read(0, 1024).find(b"%PDF-")
    if position < 0:
        cause = "It is empty" if content.size == 0 else "It is not a PDF"
        raise UnreadableError(f"{cause}; only PDF files can be preserved.")
    return position


def last_eof(content: Content) -> int:
    """Where the last end-of-file marker ends. Only padding may follow it."""
    end = content.size
    while end > 0:
        start = max(0, end - CHUNK)
        chunk = content.read(start, end + len(b"%%EOF"))
        before, marker, after = chunk.rpartition(b"%%EOF")
        if _UNFINISHED.search(after.translate(None, b"\0")):
            break
        if marker:
            return start + len(before) + len(marker)
        end = start
    raise UnreadableError("It is truncated: it does not end with %%EOF. Get a complete copy.")


def dictionary(value: Any) -> Dictionary:
    return value if isinstance(value, Dictionary) else Dictionary()


def members(value: Any) -> list[Any]:
    return list(value.as_list()) if isinstance(value, Array) else []


def dictionaries(value: Any) -> list[Dictionary]:
    return [each for each in members(value) if isinstance(each, Dictionary)]


def text_of(value: Any) -> str:
    """A string or name from the file, safe to show and to store."""
    if isinstance(value, Name):
        return value.unparse().decode("ascii", "replace")[1:]
    return printable(str(value)[:300]) if isinstance(value, pikepdf.String) else ""


def _referenced_in(data: bytes) -> set[int]:
    return {int(each[::-1]) for each in set(_REFERENCE_BACKWARDS.findall(data[::-1]))}


def _first_visit(node: Dictionary, seen: set[tuple[int, int]], depth: int) -> bool:
    if depth > MAX_DEPTH:
        raise UnreadableError(f"Its pages or fields nest more than {MAX_DEPTH} deep, the limit.")
    if node.is_indirect and node.objgen in seen:
        return False
    seen.add(node.objgen)
    return True


def _open(content: Content, end: int, passwords: Sequence[str]) -> tuple[pikepdf.Pdf, str]:
    for password in ("", *passwords):
        try:
            return _open_with(content, end, password), password
        except pikepdf.PasswordError:
            continue
    raise BlockedError("It is encrypted; add its password to the `passwords_file` of the settings.")


def _open_with(content: Content, end: int, password: str) -> pikepdf.Pdf:
    def attempt(source: Content, length: int) -> pikepdf.Pdf:
        return pikepdf.open(source.stream(length), password=password, inherit_page_attributes=False)

    try:
        return attempt(content, end)
    except pikepdf.PasswordError:
        raise
    except pikepdf.PdfError as error:
        if "encryption" in str(error):
            raise BlockedError(
                "It is encrypted for certificate holders or in a way that is not supported; "
                "get a copy that opens with a password."
            ) from error
    # The cross-references may parse and still lead nowhere, as with a /Prev of 0.
    scannable = content.prefix(end).extended(_FORCE_RECOVERY)
    return attempt(scannable, scannable.size)
