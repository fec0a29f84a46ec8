"""The rules for form fields and their widgets."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import starmap
from types import NoneType
from typing import Any

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.changes.difference import Difference, is_number
from preservation.formats.pdf.changes.drawing import draws_nothing, is_clipped_to_its_rect
from preservation.formats.pdf.fields import byte_ranges, is_signed, is_timestamp
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.filters import DecodeError
from preservation.formats.pdf.syntax.objects import Dictionary, Reference, Stream
from preservation.formats.pdf.syntax.resolver import decoded_text
from preservation.formats.pdf.trees import Field

STAMP_ADDED = "a document time-stamp was added"

_READ_ONLY, _PASSWORD, _PUSH_BUTTON = 1, 1 << 13, 1 << 16  # in /Ff
_MOST_QUOTED = 300  # characters of a value

_NOT_SHOWN = frozenset({"/M", "/NM", "/StructParent"})
# What comes with a value: the value itself, its appearance, and the font that this is drawn in.
_FILLING = frozenset({"/V", "/RV", "/I", "/TI", "/AP", "/AS", "/DA", "/DR"})
_DRAWING = frozenset({"/AP", "/AS", "/F", "/MK", "/BS", "/Border", "/Rect"})
_SIGNING = _FILLING | (_DRAWING - {"/Rect"}) | {"/Ff", "/Lock", "/SV", "/H", "/Q", "/TU"}
_IN_SIGNATURE_FIELDS = (
    _SIGNING
    | _NOT_SHOWN
    | {"/P", "/Type", "/Subtype", "/FT", "/T", "/TM", "/Rect", "/Parent", "/Kids"}
)


class FormRules:
    def __init__(self, difference: Difference, old: list[Field], new: list[Field]) -> None:
        """The fields are those where something was touched, before and after."""
        self._difference = difference
        self._before, self._after = difference.before, difference.after
        self._old, self._new = _by_name(old), _by_name(new)
        self.placed: list[Any] = []  # the widgets of fields that are new or just signed
        self.signed: list[Field] = []  # by a signer, not by a time-stamp
        self.filled: set[str] = set()

    def changes(self) -> Iterator[Change]:
        for key, new in self._new.items():
            old = self._old.get(key)
            yield from self._altered(old, new) if old else self._added(new)
        for key, old in self._old.items():
            if key not in self._new:
                yield self._removed(old)

    def _removed(self, old: Field) -> Change:
        if is_signed(_value(self._before, old)):
            return self._change(ChangeKind.PAGES, 'the signature "{}" was removed', old)
        return self._change(ChangeKind.FIELD_LOOK, 'the field "{}" was removed', old)

    def _added(self, new: Field) -> Iterator[Change]:
        """No lock applies to a field that was not there, unless it has a namesake that was."""
        after, change = self._after, self._difference.change
        # Viewers take namesakes for one field, so a new one can take over an old one's value.
        namesakes = [each for each in self._before.field_tree if each.name == new.name]
        self.placed += new.widgets
        if not all(is_signature_field(after, each) for each in (new, *namesakes)):
            what = f'the field "{new.name}" was added'
            yield change(ChangeKind.NEW_FIELD, what, new.name if namesakes else None)
            return
        value = _value(after, new)
        if not is_signed(value):
            yield change(ChangeKind.EMPTY_SIGNATURE_FIELD, empty_field_added(new.name))
        elif not self._signs_this_revision(value):
            yield self._misplaced(new)
        elif not is_timestamp(after, value):
            self.signed.append(new)
            yield change(ChangeKind.SIGNATURE, signature_added(new.name))
        else:
            yield change(ChangeKind.TIMESTAMP, STAMP_ADDED)
            if not all(draws_nothing(after, each) for each in new.widgets):
                yield self._drawn_stamp(new)
        if not self._is_only_a_signature_field(new):
            what = f'the field "{new.name}" was added with more than a signature needs'
            yield change(ChangeKind.ANNOTATION, what)

    def _is_only_a_signature_field(self, field: Field) -> bool:
        after = self._after
        parents = [None, *field.lineage[:-1], *[field.node] * (len(field.widgets) - 1)]
        for node, parent in zip((*field.lineage, *field.widgets[1:]), parents, strict=True):
            entries = after.dictionary(node)
            if not entries.keys() <= _IN_SIGNATURE_FIELDS:
                return False
            if entries.get("/Parent") not in (None, parent):
                return False
            if after.get(entries, "/Subtype") not in (None, "/Widget"):
                return False
            if after.get(entries, "/FT") not in (None, "/Sig"):
                return False
        return True

    def _altered(self, old: Field, new: Field) -> Iterator[Change]:
        difference, before, after = self._difference, self._before, self._after
        keys = self._differing_keys(old, new)
        if "/Ff" in keys and (flags := self._added_flags(old, new)) in (0, _READ_ONLY):
            keys.remove("/Ff")
            if flags:
                what = f'the field "{new.name}" was made read-only'
                yield difference.change(ChangeKind.METADATA, what)
        was, now = _value(before, old), _value(after, new)
        if difference.same(was, now) or _is_push_button(before, old):
            pass
        elif self._has_same_value(old, new):
            keys.discard("/V")
        elif is_signed(was):
            yield self._change(ChangeKind.PAGES, 'the signature "{}" was changed or replaced', new)
            return
        elif not is_signature_field(before, old):
            self.filled.add(new.name)
            is_clipped = all(is_clipped_to_its_rect(after, each) for each in new.widgets)
            keys -= _FILLING if is_clipped else _FILLING - {"/AP"}
            yield self._value_change(old, new)
        elif is_signed(now):
            yield from self._signed(new, now, is_redrawn=not keys.isdisjoint(_DRAWING))
            keys -= _SIGNING
        if keys:
            yield self._change(ChangeKind.FIELD_LOOK, _look_change(keys), new)

    def _has_same_value(self, old: Field, new: Field) -> bool:
        """Though it is spelt in another way."""
        before, after = self._before, self._after
        is_read_only = _flags(before, old) & _READ_ONLY
        if is_read_only and _is_empty(before, old) and _is_empty(after, new):
            return True
        was, now = _choices(before, old), _choices(after, new)
        return len(was) == len(now) and all(map(_is_same_text, was, now))

    def _value_change(self, old: Field, new: Field) -> Change:
        before, after = self._before, self._after
        is_read_only = _flags(before, old) & _READ_ONLY
        if _is_empty(before, old):  # viewers take namesakes for one field, with one value
            old = self._with_values.get(old.name, old)
        if _is_empty(before, old) and not is_read_only:
            return self._change(
                ChangeKind.FORM_VALUE, 'the field "{}" was filled in or changed', new
            )
        what = f'the {"read-only " if is_read_only else ""}field "{new.name}" was changed'
        if not _flags(before, old) & _PASSWORD:
            was, now = _shown(before, _value(before, old)), _shown(after, _value(after, new))
            what += f' from "{was}" to "{now}"'
        return self._difference.change(ChangeKind.OVERWRITTEN, what, new.name)

    @cached_property
    def _with_values(self) -> dict[str, Field]:
        """By name, the fields that were filled in already."""
        before = self._before
        named = (each for each in before.field_tree if each.name)
        return {each.name: each for each in named if not _is_empty(before, each)}

    def _signed(self, field: Field, value: Dictionary, *, is_redrawn: bool) -> Iterator[Change]:
        before, after, change = self._before, self._after, self._difference.change
        if not self._signs_this_revision(value):
            yield self._misplaced(field)
        elif not is_timestamp(after, value):
            self.placed += field.widgets
            self.signed.append(field)
            yield change(ChangeKind.SIGNATURE, signature_added(field.name), field.name)
        else:
            yield change(ChangeKind.TIMESTAMP, STAMP_ADDED)
            views = ((each, widget) for each in (before, after) for widget in field.widgets)
            if is_redrawn and not all(starmap(draws_nothing, views)):
                yield self._drawn_stamp(field)

    def _differing_keys(self, old: Field, new: Field) -> set[str]:
        was, now = (*old.lineage, *old.widgets[1:]), (*new.lineage, *new.widgets[1:])
        if (len(old.lineage), len(was)) != (len(new.lineage), len(now)):
            return {"/Kids"}
        keys = set()
        for pair in zip(was, now, strict=True):
            if not self._difference.is_untouched(*pair):
                keys |= self._differing_in_node(*pair)
        return keys - _NOT_SHOWN

    def _differing_in_node(self, old: Any, new: Any) -> set[str]:
        """A field's kids are compared as fields and widgets, so of /Kids only the list counts."""
        difference = self._difference
        was, now = difference.before.dictionary(old), difference.after.dictionary(new)
        keys = difference.keys(
            *({"/Type": "/Annot"} | each | {"/Kids": None} for each in (was, now))
        )
        if type(now.get("/P")) in (Reference, NoneType) and not isinstance(was.get("/P"), str):
            keys.discard("/P")  # as a name, it would be part of a rule for layers
        return keys if self._only_gained_fields(was, now) else keys | {"/Kids"}

    def _only_gained_fields(self, old: Dictionary, new: Dictionary) -> bool:
        before, after = self._before, self._after
        was, now = before.array(old.get("/Kids")), after.array(new.get("/Kids"))
        if not was:
            return ("/Kids" in old, was) == ("/Kids" in new, now)
        added = [after.dictionary(each) for each in now[len(was) :]]
        return now[: len(was)] == was and all("/T" in each and each is not new for each in added)

    def _added_flags(self, old: Field, new: Field) -> int | None:
        """None if its flags changed in any other way."""
        before, after = self._before, self._after
        was = before.resolve(old.inherited(before, "/Ff")) or 0
        now = after.resolve(new.inherited(after, "/Ff"))
        in_widgets = (
            self._differing_in_node(*pair)
            for pair in zip(old.widgets[1:], new.widgets[1:], strict=True)
        )
        is_inherited = not any("/Ff" in keys for keys in in_widgets)
        is_added = type(was) is type(now) is int and now & was == was
        return now ^ was if is_added and is_inherited else None

    def _signs_this_revision(self, value: Dictionary) -> bool:
        """Or a copy of an earlier signature could bring an appearance that no one has signed."""
        ranges = byte_ranges(self._after, value)
        return bool(ranges) and ranges[-1][1] >= self._after.end

    def _misplaced(self, field: Field) -> Change:
        what = 'the field "{}" was given a signature that does not cover it'
        return self._change(ChangeKind.UNCLAIMED, what, field)

    def _drawn_stamp(self, field: Field) -> Change:
        what = f'the time-stamp "{field.name}" was drawn on a page'
        return self._difference.change(ChangeKind.ANNOTATION, what)

    def _change(self, kind: ChangeKind, template: str, field: Field) -> Change:
        return self._difference.change(kind, template.format(field.name), field.name)


def empty_field_added(name: str) -> str:
    return f'the empty signature field "{name}" was added'


def signature_added(name: str) -> str:
    return f'the signature "{name}" was added'


def is_signature_field(revision: PdfRevision, field: Field) -> bool:
    return bool(revision.resolve(field.inherited(revision, "/FT")) == "/Sig")


def _is_push_button(revision: PdfRevision, field: Field) -> bool:
    """It has no value to be filled in."""
    return _is_button(revision, field) and bool(_flags(revision, field) & _PUSH_BUTTON)


def _is_button(revision: PdfRevision, field: Field) -> bool:
    return bool(revision.resolve(field.inherited(revision, "/FT")) == "/Btn")


def _flags(revision: PdfRevision, field: Field) -> int:
    flags = revision.resolve(field.inherited(revision, "/Ff"))
    return flags if type(flags) is int else 0


def _is_empty(revision: PdfRevision, field: Field) -> bool:
    if _is_button(revision, field) and revision.text(_value(revision, field)) == "Off":
        return True
    return all(
        choice in (None, "/") or (isinstance(choice, bytes) and not decoded_text(choice).strip())
        for choice in _choices(revision, field)
    )


def _choices(revision: PdfRevision, field: Field) -> list[Any]:
    """Its value as a list, which only a list box needs."""
    value = _value(revision, field)
    if isinstance(value, list):
        return [revision.resolve(choice) for choice in value]
    return [_without_stream(revision, value)]


def _without_stream(revision: PdfRevision, value: Any) -> Any:
    """A long text may stand in a stream."""
    if isinstance(value, Stream):
        with suppress(DecodeError):
            return revision.data(value)
    return value


def _shown(revision: PdfRevision, value: Any) -> str:
    """A field's value as text that is safe to show and to store."""
    if isinstance(value, list):
        return ", ".join(map(revision.text, value[:_MOST_QUOTED]))[:_MOST_QUOTED]
    value = _without_stream(revision, value)
    return str(value) if is_number(value) else revision.text(value)


def _is_same_text(old: Any, new: Any) -> bool:
    return type(old) is type(new) is bytes and decoded_text(old) == decoded_text(new)


def _value(revision: PdfRevision, field: Field) -> Any:
    return revision.resolve(field.inherited(revision, "/V"))


def _look_change(keys: set[str]) -> str:
    if "/Rect" in keys:
        return 'the field "{}" was moved or resized'
    if keys & {"/AP", "/AS"}:
        return 'the field "{}" was drawn anew'
    return 'the look or settings of the field "{}" were changed'


def _by_name(fields: list[Field]) -> dict[tuple[str, int], Field]:
    """A namesake must not hide a field."""
    seen = Counter[str]()
    found = {}
    for field in fields:
        seen[field.name] += 1
        found[field.name, seen[field.name]] = field
    return found
