"""What a revision shows and holds, boiled down to hashes that two revisions can be compared by.

The hashes follow references and ignore object numbers, so they change exactly when something
that a viewer would use has changed, however the update went about it.
"""

import hashlib
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pikepdf import Array, Dictionary, Name, Stream, String

from preservation.pdf.fields import is_signed, is_timestamp
from preservation.pdf.revision import Field, Revision, members
from preservation.pdf.xml_parts import ENCODING_KEYS

_MAX_RECURSION = 60
_MAX_COMPARED = 32 << 20

# Entries that are compared on their own, or that do not bear on what is shown.
_PAGE_APART = {"/Annots", "/Parent", "/StructParents", "/Tabs", "/Type"}
_CATALOG_APART = {"/AcroForm", "/DSS", "/Pages", "/Type"}
_FORM_APART = {"/Fields", "/SigFlags"}
_FIELD_APART = {"/V", "/AP", "/AS", "/Kids", "/Parent", "/P"}


@dataclass(frozen=True)
class FieldState:
    value: bytes
    looks: bytes
    definition: bytes
    boxes: bytes
    is_signature: bool
    is_timestamp: bool
    is_filled: bool
    is_visible: bool


@dataclass(frozen=True)
class Snapshot:
    pages: list[bytes]
    annotations: list[list[bytes]]  # by page, without the form's widgets
    widget_pages: dict[str, list[int]]  # by field name
    fields: dict[str, FieldState]
    form: dict[str, bytes]
    catalog: dict[str, bytes]
    info: bytes
    dss: bytes
    streams: Mapping[int, int]  # for each rewritten stream's offset, that of its first copy


def take_snapshot(
    revision: Revision,
    previous: tuple[Revision, Snapshot] | None,
    apart: Iterable[tuple[int, int]] = (),
) -> Snapshot:
    """`apart` are embedded files whose data has been compared in another way."""
    pages = revision.pages
    owners = {w.objgen: field.name for field in revision.fields for w in field.widgets}
    owners.pop((0, 0), None)
    hasher = _Hasher(revision, previous)
    # A reference to one of these is a link, not content: each is hashed in its own place.
    hasher.name(revision.root, b"catalog")
    hasher.name(revision.form, b"form")
    for objgen in apart:
        stream = revision.pdf.get_object(objgen)
        hasher.name(stream, hasher.entries(stream, {*ENCODING_KEYS, "/Params"}))
    for number, (page, _) in enumerate(pages):
        hasher.name(page, b"page %d" % number)
    for field in revision.fields:
        for widget in field.widgets:
            hasher.name(widget, b"field " + field.name.encode())

    page_hashes = [hasher.entries({**inherited, **page}, _PAGE_APART) for page, inherited in pages]
    annotations: list[list[bytes]] = []
    widget_pages: dict[str, list[int]] = {}
    for number, on_page in enumerate(revision.annotations):
        annotations.append([])
        for annotation in on_page:
            if annotation.objgen in owners:
                widget_pages.setdefault(owners[annotation.objgen], []).append(number)
            else:
                annotations[-1].append(hasher.entries(annotation, {"/Parent", "/Popup", "/P"}))
    return Snapshot(
        page_hashes,
        annotations,
        widget_pages,
        _field_states(revision.fields, hasher),
        hasher.each(revision.form, _FORM_APART),
        hasher.each(revision.root, _CATALOG_APART),
        hasher.value(revision.pdf.trailer.get("/Info")),
        hasher.value(revision.root.get("/DSS")),
        hasher.first_copies,
    )


def _field_states(fields: list[Field], hasher: "_Hasher") -> dict[str, FieldState]:
    states: dict[str, FieldState] = {}
    for field in fields:
        name = field.name
        while name in states:  # a namesake must not hide a field
            name += "'"
        is_signature = field.kind == Name.Sig
        looks = [[widget.get("/AP"), widget.get("/AS")] for widget in field.widgets]
        states[name] = FieldState(
            value=hasher.value(field.value),
            looks=hasher.value(looks),
            definition=b"".join(hasher.entries(each, _FIELD_APART) for each in field.widgets),
            boxes=hasher.value([widget.get("/Rect") for widget in field.widgets]),
            is_signature=is_signature,
            is_timestamp=is_signed(field.value) and is_timestamp(field.value),
            is_filled=field.value is not None,
            is_visible=any(map(_has_area, field.widgets)),
        )
    return states


def _has_area(widget: Dictionary) -> bool:
    box = members(widget.get("/Rect"))
    return len(box) == 4 and box[0] != box[2] and box[1] != box[3]


class _Hasher:
    def __init__(self, revision: Revision, previous: tuple[Revision, Snapshot] | None) -> None:
        self._revision = revision
        self._previous = previous[0] if previous else None
        self.first_copies = dict(previous[1].streams) if previous else {}
        self._known: dict[tuple[int, int], bytes] = {}
        self._deferred: deque[Any] = deque()

    def name(self, node: Any, label: bytes) -> None:
        if node.is_indirect:
            self._known[node.objgen] = label

    def each(self, node: Dictionary, apart: set[str]) -> dict[str, bytes]:
        return {key: self.value(value) for key, value in _sorted_items(node) if key not in apart}

    def entries(self, node: Any, apart: set[str]) -> bytes:
        return self.value({key: value for key, value in node.items() if key not in apart})

    def value(self, value: Any) -> bytes:
        state = hashlib.sha256(self._encode(value, 0))
        while self._deferred:
            state.update(self._expand(self._deferred.popleft(), 0))
        return state.digest()

    def _encode(self, value: Any, depth: int) -> bytes:
        if isinstance(value, (Dictionary, Array, Stream)) and value.is_indirect:
            return self._reference(value, depth)
        return self._expand(value, depth)

    def _reference(self, value: Any, depth: int) -> bytes:
        number = value.objgen
        if number not in self._known:
            self._known[number] = b"cycle"
            if depth > _MAX_RECURSION:  # outlines are linked lists, thousands long
                self._deferred.append(value)
            else:
                self._known[number] = self._expand(value, depth)
        return self._known[number]

    def _expand(self, value: Any, depth: int) -> bytes:
        if isinstance(value, Name):
            return value.unparse()
        if isinstance(value, (int, Decimal)):
            return str(Decimal(value).normalize()).encode()
        if isinstance(value, String):
            return _joined(b"string", [bytes(value)])
        if isinstance(value, (Array, list)):
            return _joined(b"array", [self._encode(each, depth + 1) for each in value])
        if isinstance(value, Stream):
            return _joined(b"stream %d" % self._first_copy(value), self._pairs(value, depth))
        if isinstance(value, (Dictionary, dict)):
            return _joined(b"dictionary", self._pairs(value, depth))
        return b"null"

    def _pairs(self, node: Any, depth: int) -> list[bytes]:
        pairs = []
        for key, value in _sorted_items(node):
            if value is not None:
                pairs += [key.encode("utf-8", "surrogateescape"), self._encode(value, depth + 1)]
        return pairs

    def _first_copy(self, stream: Stream) -> int:
        """A stream is known by where it lies, so that its data need not be read.

        Some writers repeat a stream unchanged; that is the same stream.
        """
        offset, previous = self._revision.offset_of(stream), self._previous
        if previous and offset >= previous.end and offset not in self.first_copies:
            before = previous.pdf.get_object(stream.objgen)
            if (
                isinstance(before, Stream)
                and before.get("/Length") == stream.get("/Length")
                and int(stream.get("/Length", 0)) <= _MAX_COMPARED
                and before.read_raw_bytes() == stream.read_raw_bytes()
            ):
                earlier = previous.offset_of(before)
                self.first_copies[offset] = self.first_copies.get(earlier, earlier)
        return self.first_copies.get(offset, offset)


def _sorted_items(node: Any) -> list[tuple[str, Any]]:
    return sorted(node.items(), key=lambda pair: pair[0])


def _joined(kind: bytes, parts: Iterable[bytes]) -> bytes:
    framed = b"".join(b"%d:%b" % (len(part), part) for part in parts)
    return hashlib.sha256(kind + b":" + framed).digest()
