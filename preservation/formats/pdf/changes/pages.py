"""The rules for the page tree and its pages."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.changes.difference import Difference, is_number
from preservation.formats.pdf.changes.drawing import UsedNames
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.filters import DecodeError
from preservation.formats.pdf.syntax.objects import ENCODING_KEYS, Stream
from preservation.formats.pdf.syntax.resolver import Resolver
from preservation.formats.pdf.trees import Leaf
from preservation.text import counted

BOX_TOLERANCE = Decimal("0.01")  # points

_INHERITED = frozenset({"/Resources", "/MediaBox", "/CropBox", "/Rotate"})
_BOX_DEFAULTS = {"/CropBox": "/MediaBox"} | dict.fromkeys(
    ("/BleedBox", "/TrimBox", "/ArtBox"), "/CropBox"
)
_DEFAULTS = {"/Rotate": 0, "/UserUnit": 1, "/Type": "/Page"}
_NOT_SHOWN = frozenset({"/Tabs", "/StructParents", "/ITXT"})
_METADATA = frozenset({"/Metadata", "/PieceInfo", "/LastModified"})
_RESOURCE_KINDS = frozenset(
    {"/Font", "/XObject", "/ExtGState", "/Pattern", "/Shading", "/ColorSpace", "/Properties"}
    | {"/Encoding"}  # a form's defaults have it, and LibreOffice shares those with its pages
)


def tree_change(difference: Difference) -> Change | None:
    before, after = difference.before, difference.after
    branches = before.page_tree.branches
    keys = {
        key
        for number in difference.affected & branches.keys()
        for key in difference.keys(branches[number], branches[number])
    }
    is_same_root = difference.same(before.catalog.get("/Pages"), after.catalog.get("/Pages"))
    if is_same_root and keys <= _INHERITED | _NOT_SHOWN:
        return None
    more = len(after.page_tree.pages) - len(before.page_tree.pages)
    verb = "gained" if more > 0 else "lost"
    what = (
        f"the document {verb} {counted(abs(more), 'page')}" if more else "the page tree was changed"
    )
    return difference.change(ChangeKind.PAGES, what)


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

    def changes(self, index: int) -> Iterator[Change]:
        """All but those to its annotations."""
        difference, page = self._difference, self._difference.before.page_tree.pages[index]
        keys = difference.keys(page.node, page.node) - _NOT_SHOWN - {"/Annots"}
        keys |= {key for key in _INHERITED if not difference.same(*self._values(page, key), key)}
        if keys & _METADATA:
            yield difference.change(ChangeKind.METADATA, "metadata was changed")
        if not all(self._means_the_same(page, key) for key in keys - _METADATA):
            yield difference.change(ChangeKind.PAGES, f"page {index + 1} was changed")
        elif keys - _METADATA:
            yield difference.change(
                ChangeKind.RESAVED, f"page {index + 1} was saved in another form"
            )

    def _values(self, page: Leaf, key: str) -> tuple[Any, Any]:
        difference = self._difference
        return _entry(difference.before, page, key), _entry(difference.after, page, key)

    def _means_the_same(self, page: Leaf, key: str) -> bool:
        difference, (old, new) = self._difference, self._values(page, key)
        if _is_null(difference.after, page, key) or (
            key in _INHERITED and old is not None and _is_null(difference.before, page, key)
        ):
            return False  # some viewers then inherit the entry, and some do not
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
