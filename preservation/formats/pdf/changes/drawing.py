"""What content streams name, and whether a widget draws anything. In doubt, they do."""

import re
from collections.abc import Iterable, Set
from typing import Any

from preservation.formats.pdf.changes.difference import is_number
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.budget import Budget
from preservation.formats.pdf.syntax.filters import DecodeError
from preservation.formats.pdf.syntax.mentions import RESOURCE_MAPS
from preservation.formats.pdf.syntax.objects import Reference, Stream, references_in
from preservation.formats.pdf.syntax.parser import name_of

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
# Of a page, an annotation or a field: entries that lead to others like it, and ones that show nothing.
_TO_ITS_KIND = ("/Annots", "/Parent", "/Kids", "/Popup", "/IRT")
_ACTIONS = ("/A", "/AA", "/PA")
_LINKS = ("/P", "/Dest", "/B", "/V", "/PieceInfo", "/SeparationInfo", "/DPart", *_ACTIONS)
# Of the catalog: what a viewer runs, obeys or offers, without drawing it on a page.
_OBEYED = frozenset(
    {"/Names", "/OpenAction", "/AA", "/Outlines", "/ViewerPreferences", "/URI", "/Collection"}
    | {"/AF", "/OutputIntents"}
)
# In those and in actions: entries that only point to a page, a field or a tag.
_TARGETS = frozenset(
    {"/P", "/Dest", "/Dests", "/SD", "/SE", "/Pages", "/Templates", "/T", "/Fields", "/AN", "/TA"}
)
_IMAGE_ROLES = ("XObject", "/SMask", "/Mask", "/Image")
_NAME_COST = 300  # bytes of memory
_MOST_BLANK_FORMS = 30
_MOST_BLANK_BYTES = 400  # thousands of q stop some viewers


class UsedNames:
    """Each name in what some objects lead to, content streams included."""

    def __init__(self, revision: PdfRevision) -> None:
        self._revision = revision
        self._in_stream: dict[Stream, frozenset[str] | None] = {}

    def any_of(self, kind: str, names: Set[str], roots: Iterable[tuple[str, Any]]) -> bool:
        """The names are of one kind of resource. Each root comes with the key that it stands under."""
        if not all(_PLAIN_NAME.fullmatch(each) and not _IMPLICIT.fullmatch(each) for each in names):
            return True
        pending, seen = list(roots), set()
        while names and pending:
            role, value = pending.pop()
            value = self._revision.resolve(value)
            if isinstance(value, str) and value in names:
                return True
            if (role, id(value)) in seen or not isinstance(value, (dict, list, Stream)):
                continue
            seen.add((role, id(value)))
            if isinstance(value, Stream):
                if self._names_any(value, role, kind, names):
                    return True
                pending += _what_may_be_drawn(value.entries, "")
            elif isinstance(value, dict):
                pending += _what_may_be_drawn(value, role)
            else:
                pending += [(role, each) for each in value]
        return False

    def _names_any(self, stream: Stream, role: str, kind: str, names: Set[str]) -> bool:
        """What a stream says of itself counts only where viewers look at that."""
        revision, entries = self._revision, stream.entries
        if role in _IMAGE_ROLES and revision.get(entries, "/Subtype") == "/Image":
            return False
        if role != "/Contents":
            own = revision.get(entries.get("/Resources"), kind)
            names = {each for each in names if revision.get(own, each) is None}
        if stream not in self._in_stream:
            try:
                self._in_stream[stream] = names_in(revision.data(stream), revision.file.budget)
            except DecodeError:
                self._in_stream[stream] = None
        found = self._in_stream[stream]
        return found is None or not found.isdisjoint(names)


def names_in(content: bytes, budget: Budget) -> frozenset[str]:
    spellings = set()
    for found in _NAME.finditer(content):
        if found[0] not in spellings:
            budget.spend(_NAME_COST)
            spellings.add(found[0])
    return frozenset(name_of(each).partition("\0")[0] for each in spellings)


def _what_may_be_drawn(entries: dict[str, Any], role: str) -> list[tuple[str, Any]]:
    """Each with its role: its key, or for a resource its kind. This spares decoding font programs."""
    if role in RESOURCE_MAPS:
        return [(role.removeprefix("/"), each) for each in entries.values()]
    if role == "Font":
        return [(key, entries.get(key)) for key in _IN_FONTS]
    return [(key, each) for key, each in entries.items() if key not in _NEVER_DRAWN]


def heeded_objects(revision: PdfRevision) -> set[int]:
    """The numbers of all that a viewer draws, runs or obeys, apart from the page tree itself."""
    tree = revision.page_tree
    nodes = {*tree.branches.values(), *references_in([page.node for page in tree.pages])}
    pending: list[tuple[Any, bool]] = [(revision.form.get("/Fields"), True)]
    pending += [(revision.form.get("/DR"), False), (revision.catalog.get("/OCProperties"), False)]
    direct_pages = (page.node for page in tree.pages if type(page.node) is dict)
    for node in map(revision.dictionary, (*nodes, *direct_pages)):
        pending.append((node | {"/Parent": None, "/Kids": None}, True))
    obeyed = [(key, revision.catalog.get(key)) for key in _OBEYED]
    seen = set()
    while pending:
        value, has_links = pending.pop()
        if type(value) is Reference:
            if (value.number, has_links) in seen:
                continue
            seen.add((value.number, has_links))
        pending += [(member, has_links) for member in revision.array(value)]
        entries = revision.dictionary(value) if type(value) is not Stream else {}
        pending += [
            (member, has_links and key in _TO_ITS_KIND)
            for key, member in entries.items()
            if not (has_links and key in _LINKS)
        ]
        obeyed += [(key, entries[key]) for key in _ACTIONS if has_links and key in entries]
    return {number for number, _ in seen} | _obeyed_objects(revision, obeyed)


def _obeyed_objects(revision: PdfRevision, pending: list[tuple[str, Any]]) -> set[int]:
    """Each value comes with the key that it stands under."""
    seen = set()
    while pending:
        key, value = pending.pop()
        is_destination = key in ("/D", "/OpenAction") and isinstance(revision.resolve(value), list)
        if key in _TARGETS or is_destination:
            continue
        if type(value) is Reference:
            if value.number in seen:
                continue
            seen.add(value.number)
        pending += [("", member) for member in revision.array(value)]
        if type(value) is not Stream:  # whose entries came with it, from its reference
            pending += revision.dictionary(value).items()
    return seen


def has_area(revision: PdfRevision, widget: Any) -> bool:
    box = _box(revision, widget, "/Rect")
    if box is None:
        return "/Rect" in revision.dictionary(widget)
    return bool(box[0] != box[2] and box[1] != box[3])


def is_clipped_to_its_rect(revision: PdfRevision, widget: Any) -> bool:
    """Viewers let an appearance with no /BBox draw all over the page."""
    appearances = revision.dictionary(revision.get(widget, "/AP")).values()
    states = (each for each in map(revision.resolve, appearances) if isinstance(each, dict))
    by_state = [form for each in states for form in each.values()]
    forms = map(revision.resolve, [*appearances, *by_state])
    return all(_box(revision, each.entries, "/BBox") for each in forms if isinstance(each, Stream))


def _box(revision: PdfRevision, holder: Any, key: str) -> list[Any] | None:
    box = [revision.resolve(each) for each in revision.array(revision.get(holder, key))]
    return box if len(box) == 4 and all(map(is_number, box)) else None


def draws_nothing(revision: PdfRevision, widget: Any) -> bool:
    """An empty /Rect is not enough: viewers draw outside it by /InkList, or with no /BBox to clip."""
    if revision.get(widget, "/Subtype") not in (None, "/Widget"):
        return False
    flags = revision.get(widget, "/F")
    if type(flags) is int and 0 <= flags < 1 << 16 and flags & HIDDEN:
        return True
    appearances = revision.dictionary(revision.get(widget, "/AP"))
    if not _are_blank(revision, list(appearances.values())):
        return False
    # A viewer may make up an appearance from these.
    has_colours = any(revision.get(revision.get(widget, "/MK"), key) for key in ("/BG", "/BC"))
    return not has_area(revision, widget) or ("/N" in appearances and not has_colours)


def _are_blank(revision: PdfRevision, appearances: list[Any]) -> bool:
    pending = list(appearances)
    for index, value in enumerate(pending):  # it grows
        inner = _inner_forms(revision, value, is_outermost=index < len(appearances))
        if inner is None or index >= _MOST_BLANK_FORMS:
            return False
        pending += inner
    return True


def _is_invertible(matrix: Any) -> bool:
    is_matrix = isinstance(matrix, list) and len(matrix) == 6 and all(map(is_number, matrix))
    return bool(is_matrix and matrix[0] * matrix[3] != matrix[1] * matrix[2])


def _inner_forms(revision: PdfRevision, value: Any, *, is_outermost: bool) -> list[Any] | None:
    """Those that a form draws. None if it may draw anything else."""
    form = revision.resolve(value)
    if not isinstance(form, Stream) or form.entries.keys() & {"/F", "/DP", "/Ref", "/OPI"}:
        return None
    is_implied = is_outermost and "/Subtype" not in form.entries
    if not (is_implied or revision.get(form.entries, "/Subtype") == "/Form"):
        return None
    if not _is_invertible(revision.resolve(form.entries.get("/Matrix", [1, 0, 0, 1, 0, 0]))):
        return None  # PDFBox then fails to draw the page
    try:
        content = revision.data(form, exactly=True)
    except DecodeError:
        return None
    if len(content) > _MOST_BLANK_BYTES or not _ONLY_FORMS.fullmatch(content):
        return None
    inner = revision.dictionary(revision.get(form.entries.get("/Resources"), "/XObject"))
    return [inner.get(name_of(each)) for each in set(_FORM_DRAWN.findall(content)) if each]
