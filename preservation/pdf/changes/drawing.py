"""What content streams name, and whether a widget draws anything. In doubt, they do."""

import re
from collections.abc import Iterable
from typing import Any

from preservation.pdf.changes.difference import is_number
from preservation.pdf.revision import Revision
from preservation.pdf.syntax.filters import DecodeError
from preservation.pdf.syntax.objects import Stream
from preservation.pdf.syntax.parser import name_of

HIDDEN = 2  # in an annotation's /F

# Viewers look these colour spaces up though no page names them.
_IMPLICIT = re.compile(r"/(Default|Device).*|/(G|RGB|CMYK|Pattern)")
_PLAIN_NAME = re.compile(r"/[\w.+,#-]{1,100}", re.ASCII)
# Viewers disagree on which odd bytes end a name, so any of them does here.
_NAME = re.compile(rb"/[\w.+,#-]{1,400}")
_ONLY_FORMS = re.compile(
    rb"(?:[\0\s]++|%[^\r\n]*+|(?:[+-]?[\d.]++|/[\w.+-]++|q|Q|cm|Do)(?![^\0\s/%]))*+"
)
_FORM_DRAWN = re.compile(rb"(?:%[^\r\n]*+)|(/[\w.+-]+)")
_IN_FONTS = ("/CharProcs", "/Resources")
_NEVER_DRAWN = ("/Metadata", "/PieceInfo", "/Name")
_DEEPEST_FORM = 6


class UsedNames:
    """Each name in what some objects lead to, content streams included."""

    def __init__(self, revision: Revision) -> None:
        self._revision = revision
        self._in_stream: dict[Stream, frozenset[str] | None] = {}

    def any_of(self, names: Iterable[str], roots: Iterable[Any]) -> bool:
        names = set(names)
        if not all(_PLAIN_NAME.fullmatch(each) and not _IMPLICIT.fullmatch(each) for each in names):
            return True
        pending, seen = list(roots), set()
        while names and pending:
            value = self._revision.resolve(pending.pop())
            if isinstance(value, str) and value in names:
                return True
            if id(value) in seen or not isinstance(value, (dict, list, Stream)):
                continue
            seen.add(id(value))
            if isinstance(value, Stream):
                found = self._names_in(value)
                if found is None or not found.isdisjoint(names):
                    return True
                pending.append(value.entries)
            elif isinstance(value, dict):
                pending += _what_may_be_drawn(value)
            else:
                pending += value
        return False

    def _names_in(self, stream: Stream) -> frozenset[str] | None:
        """Those that its own resources lack. None if that cannot be told."""
        if stream not in self._in_stream:
            revision, entries = self._revision, stream.entries
            is_image = revision.get(entries, "/Subtype") == "/Image" and "/Width" in entries
            kinds = revision.dictionary(entries.get("/Resources")).values()
            own = {name for each in kinds for name in revision.dictionary(each)}
            try:
                self._in_stream[stream] = names_in(b"" if is_image else revision.data(stream)) - own
            except DecodeError:
                self._in_stream[stream] = None
        return self._in_stream[stream]


def names_in(content: bytes) -> frozenset[str]:
    spellings = {found[0] for found in _NAME.finditer(content)}
    return frozenset(name_of(each).partition("\0")[0] for each in spellings)


def _what_may_be_drawn(entries: dict[str, Any]) -> list[Any]:
    """This spares decoding font programs."""
    if isinstance(entries.get("/BaseFont"), str):
        return [entries.get(key) for key in _IN_FONTS]
    return [each for key, each in entries.items() if key not in _NEVER_DRAWN]


def has_area(revision: Revision, widget: Any) -> bool:
    box = [revision.resolve(each) for each in revision.array(revision.get(widget, "/Rect"))]
    if len(box) != 4 or not all(map(is_number, box)):
        return "/Rect" in revision.dictionary(widget)
    return bool(box[0] != box[2] and box[1] != box[3])


def draws_nothing(revision: Revision, widget: Any) -> bool:
    """An empty /Rect is not enough: viewers draw outside it by /InkList, or with no /BBox to clip."""
    if revision.get(widget, "/Subtype") not in (None, "/Widget"):
        return False
    flags = revision.get(widget, "/F")
    if type(flags) is int and 0 <= flags < 1 << 16 and flags & HIDDEN:
        return True
    appearances = revision.dictionary(revision.get(widget, "/AP"))
    if not all(_is_blank(revision, each) for each in appearances.values()):
        return False
    # A viewer may make up an appearance from these.
    has_colours = any(revision.get(revision.get(widget, "/MK"), key) for key in ("/BG", "/BC"))
    return not has_area(revision, widget) or ("/N" in appearances and not has_colours)


def _is_blank(revision: Revision, value: Any, depth: int = 0) -> bool:
    form = revision.resolve(value)
    if not isinstance(form, Stream) or depth > _DEEPEST_FORM:
        return False
    if revision.get(form.entries, "/Subtype") != "/Form" and (depth or "/Subtype" in form.entries):
        return False
    if not form.entries.keys().isdisjoint(("/F", "/DP", "/Ref", "/OPI")):
        return False
    try:
        content = revision.data(form, exactly=True)
    except DecodeError:
        return False
    if not _ONLY_FORMS.fullmatch(content):
        return False
    inner = revision.dictionary(revision.get(form.entries.get("/Resources"), "/XObject"))
    names = set(filter(None, _FORM_DRAWN.findall(content)))
    return len(names) < 10 and all(
        _is_blank(revision, inner.get(name_of(n)), depth + 1) for n in names
    )
