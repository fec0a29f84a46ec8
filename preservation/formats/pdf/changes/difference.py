"""Tells which entries differ between two revisions, looking only where the later one touched."""

from collections.abc import Set
from decimal import Decimal
from functools import cached_property
from typing import Any

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.filters import DecodeError
from preservation.formats.pdf.syntax.mentions import RESOURCE_MAPS
from preservation.formats.pdf.syntax.objects import (
    ENCODING_KEYS,
    Dictionary,
    Reference,
    Stream,
    Unknown,
    references_in,
)

# Writers round these, and write their whole numbers as reals. Elsewhere a viewer may want an integer.
_COORDINATES = frozenset(
    {"/Rect", "/BBox", "/Matrix", "/MediaBox", "/CropBox", "/BleedBox", "/TrimBox", "/ArtBox"}
    | {"/Border", "/BC", "/BG", "/C", "/IC", "/CA", "/RD", "/QuadPoints", "/Dest", "/OpenAction"}
)
_ROUNDING = Decimal("0.001")  # points, in a /Rect
_PRECISION = Decimal("1e-6")  # of any other real number
_MOST_ROUNDINGS = 50  # revisions, or many small steps would add up
_INTO_TAGS = ("/SE", "/SD")  # these link to the structure tree, which has its own rule
_IN_TAGS = frozenset(
    {"/Type", "/S", "/P", "/ID", "/Ref", "/Pg", "/K", "/A", "/C", "/R", "/T", "/Lang", "/Alt", "/E"}
    | {"/ActualText", "/AF", "/NS"}
)
# A viewer may take a null under these for a value, and so not inherit one or descend.
_IN_TREES = frozenset(
    {"/Kids", "/Resources", "/MediaBox", "/CropBox", "/Rotate", "/FT", "/Ff", "/V", "/DA", "/Q"}
)

_Pair = tuple[Any, Any, str]  # the old value, the new one, and the key that they stand under


class Difference:
    """The catalog, the form, pages and fields each have a rule. A reference to one is only a link.

    An object is `affected` if it was touched, or leads to such an object by anything but a link.
    """

    def __init__(self, before: PdfRevision, after: PdfRevision, touched: Set[int]) -> None:
        self.before = before
        self.after = after
        self.touched = touched
        self.has_reencoded = False  # a stream with the same data in another encoding was met
        tops = references_in([before.trailer.get("/Root"), before.catalog.get("/AcroForm")])
        self._tops = {each.number for each in tops}
        self._proved_same: set[tuple[Any, Any]] = set()
        self.affected = set(touched)
        pending = list(touched)
        while pending:
            if not self._has_own_rule(number := pending.pop()):
                referrers = set(before.mentions.referrers(number)) - self.affected
                self.affected |= referrers
                pending += referrers

    def change(self, kind: ChangeKind, description: str, field_name: str | None = None) -> Change:
        return Change(kind, self.after.end, description, field_name)

    def keys(self, old: Any, new: Any) -> set[str]:
        """Those whose values differ, in two dictionaries or references to them."""
        old, new = self.before.dictionary(old), self.after.dictionary(new)
        keys = {key for key in old | new if not self.same(old.get(key), new.get(key), key)}
        return keys | _changed_nulls(old, new)

    def names(self, old: Any, new: Any) -> set[str]:
        """The same for resources, whose names mean nothing."""
        old, new = self.before.dictionary(old), self.after.dictionary(new)
        return {name for name in old | new if not self.same(old.get(name), new.get(name))}

    def is_untouched(self, old: Any, new: Any) -> bool:
        """A quick test. False proves nothing."""
        return type(old) is Reference and old == new and old.number not in self.affected

    def same(self, old: Any, new: Any, key: str = "") -> bool:
        pending: list[_Pair] = [(old, new, key)]
        met: set[tuple[Any, Any]] = set()
        had_reencoded = self.has_reencoded
        while pending:
            inside = self._compare(*pending.pop(), met)
            if inside is None:
                self.has_reencoded = had_reencoded
                return False
            pending += inside
        self._proved_same |= met
        return True

    def _compare(
        self, old: Any, new: Any, key: str, met: set[tuple[Any, Any]]
    ) -> list[_Pair] | None:
        """None if they differ. Otherwise what is left to compare inside them."""
        if self.is_untouched(old, new) or (key in _INTO_TAGS and self._is_link_to_tag(old, new)):
            return []
        references = references_in([old, new])
        if any(self._has_own_rule(each.number) for each in references):
            return [] if old == new else None
        was, now = self.before.resolve(old), self.after.resolve(new)
        if references and old != new and not self._may_move(was, references):
            return None
        if references and isinstance(was, (dict, list, Stream)):
            if (pair := (id(was), id(now))) in met or pair in self._proved_same:
                return []
            met.add(pair)
        if now is None:  # a new reference to nothing hides an inherited entry from some viewers
            return [] if was is None and new in (None, old) else None
        if isinstance(was, dict) and isinstance(now, dict):
            return None if _changed_nulls(was, now) else _pairs(was, now, key=key)
        if isinstance(was, list) and isinstance(now, list):
            if len(was) != len(now):
                return None
            return [(a, b, key) for a, b in zip(was, now, strict=True)]
        if isinstance(was, Stream) and isinstance(now, Stream):
            return self._compare_streams(was, now)
        if not _same_scalar(was, now, key):
            return None
        if was != now:
            self.after.roundings = self.before.roundings + 1
        return [] if was == now or self.before.roundings < _MOST_ROUNDINGS else None

    def _is_link_to_tag(self, old: Any, new: Any) -> bool:
        target, *view = old if isinstance(old, list) and old else [old]  # as in a destination
        tags = [each.dictionary(target) for each in (self.before, self.after)]
        is_tag = all("/S" in each and each.keys() <= _IN_TAGS for each in tags)
        return is_tag and old == new and not references_in(view)

    def _may_move(self, value: Any, references: list[Reference]) -> bool:
        """Whether it means the same under another number, or written in its place."""
        if isinstance(value, dict):  # a layer is known by its number
            is_listed = any(each.number in self._layers for each in references)
            return not is_listed and self.before.get(value, "/Type") != "/OCG"
        if isinstance(value, Stream) or len(references) == 2:
            return True
        # Viewers do not follow a reference wherever they expect a name, a number or a colour.
        return isinstance(value, list) and not (value and all(map(is_number, value)))

    @cached_property
    def _layers(self) -> set[int]:
        before = self.before
        listed = before.array(before.get(before.catalog.get("/OCProperties"), "/OCGs"))
        return {each.number for each in references_in(listed)}

    def _compare_streams(self, old: Stream, new: Stream) -> list[_Pair] | None:
        if _changed_nulls(old.entries, new.entries):
            return None
        if old.start == new.start:  # something that its dictionary refers to was touched
            return _pairs(old.entries, new.entries)
        encodings = _pairs(old.entries, new.entries, {"/Filter", "/DecodeParms"})
        try:
            if not (all(self.same(*each) for each in encodings) and self._same_bytes(old, new)):
                if self.before.data(old, exactly=True) != self.after.data(new, exactly=True):
                    return None
                self.has_reencoded = True
        except DecodeError:
            return None
        return _pairs(old.entries, new.entries, (old.entries | new.entries).keys() - ENCODING_KEYS)

    def _same_bytes(self, old: Stream, new: Stream) -> bool:
        if self.before.encryption:
            return self.before.encoded_data(old) == self.after.encoded_data(new)
        ranges = ([(each.start, each.start + each.length)] for each in (old, new))
        hashes = (self.after.content.digest("sha256", each) for each in ranges)
        return old.length == new.length and len(set(hashes)) == 1

    def _has_own_rule(self, number: int) -> bool:
        before = self.before
        pages, fields = before.page_tree, before.field_tree
        holders = (self._tops, pages.index_of, pages.branches, fields.roots_over)
        return any(number in each for each in holders) and not before.mentions.is_name_map(number)


def is_number(value: Any) -> bool:
    return type(value) in (int, Decimal)


def _pairs(
    old: Dictionary, new: Dictionary, keys: Set[str] | None = None, key: str = ""
) -> list[_Pair]:
    """`key` is the one that the dictionaries stand under."""
    keys = old.keys() | new.keys() if keys is None else keys
    return [(old.get(each), new.get(each), "" if key in RESOURCE_MAPS else each) for each in keys]


def _changed_nulls(old: Dictionary, new: Dictionary) -> set[str]:
    """Writers drop null entries, but have no cause to add one."""
    added = {key for key in new.keys() - old.keys() if new[key] is None}
    return added | {key for key in (old.keys() - new.keys()) & _IN_TREES if old[key] is None}


def _same_scalar(old: Any, new: Any, key: str) -> bool:
    if not (is_number(old) and is_number(new)):
        return type(old) is type(new) and old == new and old is not Unknown.VALUE
    if type(old) is int and key not in _COORDINATES:
        return type(new) is int and old == new
    return bool(abs(old - new) <= (_ROUNDING if key == "/Rect" else _PRECISION * abs(old)))
