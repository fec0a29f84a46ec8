"""The rules for the page tree and its pages."""

import re
from collections.abc import Iterator, Set
from decimal import Decimal
from functools import cached_property
from typing import Any

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.changes.difference import Difference, is_number
from preservation.formats.pdf.changes.drawing import UsedNames, heeded_objects
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.filters import DecodeError
from preservation.formats.pdf.syntax.objects import ENCODING_KEYS, Reference, Stream
from preservation.formats.pdf.syntax.resolver import Resolver
from preservation.formats.pdf.trees import Leaf
from preservation.text import counted

BOX_TOLERANCE = Decimal("0.01")  # points
METADATA_CHANGED = "metadata was changed"

_INHERITED = frozenset({"/Resources", "/MediaBox", "/CropBox", "/Rotate"})
_BOX_DEFAULTS = {"/CropBox": "/MediaBox"} | dict.fromkeys(
    ("/BleedBox", "/TrimBox", "/ArtBox"), "/CropBox"
)
_DEFAULTS = {"/Rotate": 0, "/UserUnit": 1, "/Type": "/Page"}
_NOT_SHOWN = frozenset({"/Tabs", "/StructParents", "/ITXT"})
_METADATA = frozenset({"/Metadata", "/PieceInfo", "/LastModified"})
# The other keys that ISO 32000 gives to pages and to the nodes above them (7.7.3).
_STANDARD = frozenset(
    {"/Type", "/Parent", "/Kids", "/Count", "/Contents", "/Annots", "/Group", "/UserUnit", "/AA"}
    | {"/BoxColorInfo", "/Thumb", "/B", "/Dur", "/Trans", "/Hid", "/ID", "/PZ", "/SeparationInfo"}
    | {"/TemplateInstantiated", "/PresSteps", "/VP", "/AF", "/OutputIntents", "/DPart"}
    | {*_INHERITED, *_BOX_DEFAULTS}
    | {"/P"}  # not standard, but PDFBox inherits from it where there is no /Parent
)
_PLAIN_KEY = re.compile(r"/[\w.:-]{1,100}", re.ASCII)
_MOST_ROTATION = 3600  # degrees; viewers differ over numbers that overflow
_RESOURCE_KINDS = frozenset(
    {"/Font", "/XObject", "/ExtGState", "/Pattern", "/Shading", "/ColorSpace", "/Properties"}
    | {"/Encoding"}  # a form's defaults have it, and LibreOffice shares those with its pages
)


def affected_pages(difference: Difference) -> list[int]:
    tree = difference.before.page_tree
    for number in difference.affected & tree.branches.keys():
        if difference.keys(tree.branches[number], tree.branches[number]) & _INHERITED:
            return list(range(len(tree.pages)))
    return sorted(tree.index_of[number] for number in difference.affected & tree.index_of.keys())


class PageRules:
    def __init__(self, difference: Difference) -> None:
        self._difference = difference
        self._used = UsedNames(difference.before)

    def tree_change(self) -> Change | None:
        """To the nodes above the pages, apart from what the pages inherit."""
        difference = self._difference
        before, after = difference.before, difference.after
        branches = before.page_tree.branches
        keys, metadata = set[str](), set[str]()
        for node in map(branches.get, difference.affected & branches.keys()):
            differing = difference.keys(node, node) - _INHERITED - _NOT_SHOWN
            metadata |= (harmless := self._metadata_among(differing, node))
            keys |= differing - harmless
        if not keys and difference.same(before.catalog.get("/Pages"), after.catalog.get("/Pages")):
            return difference.change(ChangeKind.METADATA, METADATA_CHANGED) if metadata else None
        if more := len(after.page_tree.pages) - len(before.page_tree.pages):
            what = f"the document {'gained' if more > 0 else 'lost'} {counted(abs(more), 'page')}"
            return difference.change(ChangeKind.PAGES, what)
        return difference.change(ChangeKind.PAGES, "the page tree was changed")

    def changes(self, index: int) -> Iterator[Change]:
        """All but those to its annotations."""
        difference, page = self._difference, self._difference.before.page_tree.pages[index]
        keys = difference.keys(page.node, page.node) - _NOT_SHOWN - {"/Annots"}
        keys |= {key for key in _INHERITED if not difference.same(*self._values(page, key), key)}
        if metadata := self._metadata_among(keys, page.node):
            yield difference.change(ChangeKind.METADATA, METADATA_CHANGED)
        if not all(self._means_the_same(page, key) for key in keys - metadata):
            yield difference.change(ChangeKind.PAGES, f"page {index + 1} was changed")
        elif keys - metadata:
            yield difference.change(
                ChangeKind.RESAVED, f"page {index + 1} was saved in another form"
            )

    def _metadata_among(self, keys: Set[str], node: Any) -> Set[str]:
        """A program's own key means nothing to a viewer, unless the node is also an action, say."""
        private = {key for key in keys - _STANDARD - _METADATA if _PLAIN_KEY.fullmatch(key)}
        if private and not (isinstance(node, Reference) and node.number not in self._heeded):
            private = set()
        return private | (keys & _METADATA)

    @cached_property
    def _heeded(self) -> set[int]:
        return heeded_objects(self._difference.before) | heeded_objects(self._difference.after)

    def _values(self, page: Leaf, key: str) -> tuple[Any, Any]:
        difference = self._difference
        return _entry(difference.before, page, key), _entry(difference.after, page, key)

    def _means_the_same(self, page: Leaf, key: str) -> bool:
        difference, (old, new) = self._difference, self._values(page, key)
        if _is_null(difference.after, page, key) or (
            key in _INHERITED and old is not None and _is_null(difference.before, page, key)
        ):
            return False  # some viewers then inherit the entry, and some do not
        if key == "/Rotate" and self._has_same_rotation(old, new):
            return True
        if key in _DEFAULTS:
            default = _DEFAULTS[key]
            is_spelt_out = key != "/Type" or new is not None
            return is_spelt_out and difference.same(
                default if old is None else old, default if new is None else new, key
            )
        if key in _BOX_DEFAULTS or key == "/MediaBox":
            return self._has_same_box(page, key)
        if key == "/Contents":
            return self._has_same_content(old, new)
        return key == "/Resources" and self._has_same_resources(page, old, new)

    def _has_same_rotation(self, old: Any, new: Any) -> bool:
        was, now = _degrees(self._difference.before, old), _degrees(self._difference.after, new)
        return was is not None and was == now

    def _has_same_box(self, page: Leaf, key: str) -> bool:
        """Also against the first revision that was read, or small steps would add up."""
        before, after = self._difference.before, self._difference.after
        new = _box(after, page, key)
        first = before.table if before.table.dictionary(page.node) else before
        return new is not None and all(
            old is not None
            and all(abs(a - b) <= BOX_TOLERANCE for a, b in zip(old, new, strict=True))
            for old in (_box(before, page, key), _box(first, page, key))
        )

    def _has_same_content(self, old: Any, new: Any) -> bool:
        """Streams may be joined, but not split: viewers differ in what they put between them."""
        before, after = self._difference.before, self._difference.after
        was, now = _streams(before, old), _streams(after, new)
        if len(was) == len(now):
            return all(map(self._difference.same, was, now))
        parts = [before.resolve(each) for each in was]
        joined = after.resolve(now[0]) if len(now) == 1 else None
        if not isinstance(joined, Stream) or not all(isinstance(each, Stream) for each in parts):
            return False
        try:
            data = after.data(joined, exactly=True).rstrip(b"\n")
            expected = b"\n".join(before.data(each, exactly=True) for each in parts).rstrip(b"\n")
        except DecodeError:
            return False
        return data == expected and joined.entries.keys() <= ENCODING_KEYS

    def _has_same_resources(self, page: Leaf, old: Any, new: Any) -> bool:
        difference, before = self._difference, self._difference.before
        kinds = difference.keys(old, new) - {"/ProcSet"}
        if not kinds <= _RESOURCE_KINDS or not isinstance(difference.after.resolve(new), dict):
            return False
        names = {}
        for kind in kinds:
            was, now = before.get(old, kind), difference.after.get(new, kind)
            if not all(each is None or isinstance(each, dict) for each in (was, now)):
                return False
            names[kind] = difference.names(was, now)
        # Forms, patterns and appearances fall back on the page's resources.
        annotations = before.array(before.get(page.node, "/Annots"))
        drawn = [("/Contents", before.get(page.node, "/Contents")), ("/Resources", old)]
        drawn += [("/AP", before.get(each, "/AP")) for each in annotations]
        return not any(self._used.any_of(kind, names[kind], drawn) for kind in kinds)


def _degrees(revision: Resolver, rotation: Any) -> int | None:
    """From 0 to 270. None for a /Rotate that viewers may not agree on."""
    rotation = 0 if rotation is None else revision.resolve(rotation)
    is_sound = type(rotation) is int and rotation % 90 == 0 and abs(rotation) <= _MOST_ROTATION
    return rotation % 360 if is_sound else None


def _is_null(revision: Resolver, page: Leaf, key: str) -> bool:
    return key in revision.dictionary(page.node) and revision.get(page.node, key) is None


def _entry(revision: Resolver, page: Leaf, key: str) -> Any:
    if key in _INHERITED:
        return page.inherited(revision, key)
    return revision.dictionary(page.node).get(key)


def _box(revision: Resolver, page: Leaf, key: str) -> list[Any] | None:
    box = revision.resolve(_entry(revision, page, key))
    if box is None and key in _BOX_DEFAULTS:
        return _box(revision, page, _BOX_DEFAULTS[key])
    corners = [revision.resolve(each) for each in revision.array(box)]
    return corners if len(corners) == 4 and all(map(is_number, corners)) else None


def _streams(revision: PdfRevision, contents: Any) -> list[Any]:
    resolved = revision.resolve(contents)
    if isinstance(resolved, list):
        return resolved
    return [] if resolved is None else [contents]
