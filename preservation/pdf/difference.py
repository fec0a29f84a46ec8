"""Names what changed between two revisions."""

from collections import Counter
from collections.abc import Iterator

from preservation.evidence.model import Change, ChangeKind
from preservation.pdf.snapshot import FieldState, Snapshot
from preservation.text import counted, printable

_Found = Iterator[tuple[ChangeKind, str, str | None]]

STAMP_ADDED = "a document time-stamp was added"
DATA_ADDED = "validation data was added"

_METADATA = {"/Metadata", "/Version", "/PieceInfo", "/Lang", "/DR", "/DA", "/Q", "/NeedAppearances"}
# In a tagged PDF, a field that is signed or filled in is tagged too.
_TAGS = {"/StructTreeRoot", "/MarkInfo"}
_FIELD_CHANGES = {ChangeKind.SIGNATURE, ChangeKind.FORM_VALUE}


def changes_between(before: Snapshot, after: Snapshot, end: int) -> list[Change]:
    found = [*_pages(before, after), *_fields(before, after)]
    touched_fields = any(kind in _FIELD_CHANGES for kind, _, _ in found)
    found += _rest(before, after, touched_fields)
    return [Change(kind, end, description, name) for kind, description, name in found]


def _pages(before: Snapshot, after: Snapshot) -> _Found:
    if more := len(after.pages) - len(before.pages):
        verb = "gained" if more > 0 else "lost"
        yield ChangeKind.PAGES, f"the document {verb} {counted(abs(more), 'page')}", None
        return
    for index, (old, new) in enumerate(zip(before.pages, after.pages, strict=True)):
        if old != new:
            yield ChangeKind.PAGES, f"page {index + 1} was changed", None
        if Counter(before.annotations[index]) != Counter(after.annotations[index]):
            yield ChangeKind.ANNOTATION, f"annotations on page {index + 1} were changed", None


def _fields(before: Snapshot, after: Snapshot) -> _Found:
    for name, new in after.fields.items():
        old = before.fields.get(name)
        if old is None:
            yield from _added(name, new)
        elif old != new:
            yield from _altered(name, old, new)
        just_signed = old and new.is_signature and new.is_filled and not old.is_filled
        moved = before.widget_pages.get(name) != after.widget_pages.get(name)
        if old and moved and not just_signed:
            yield ChangeKind.FORM_STRUCTURE, f'the field "{name}" was moved or hidden', name
    for name in before.fields:
        if name not in after.fields:
            yield ChangeKind.FORM_STRUCTURE, f'the field "{name}" was removed', name


def _added(name: str, new: FieldState) -> _Found:
    if not new.is_signature:
        yield ChangeKind.FORM_STRUCTURE, f'the field "{name}" was added', None
    elif not new.is_timestamp:
        what = "signature" if new.is_filled else "empty signature field"
        yield ChangeKind.SIGNATURE, f'the {what} "{name}" was added', None
    else:
        yield ChangeKind.TIMESTAMP, STAMP_ADDED, None
        if new.is_visible:
            yield ChangeKind.ANNOTATION, f'the time-stamp "{name}" was drawn on a page', None


def _altered(name: str, old: FieldState, new: FieldState) -> _Found:
    """A widget is drawn over the page, so its box and look can change what the page seems to say."""
    if old.boxes != new.boxes and new.is_visible:
        yield ChangeKind.ANNOTATION, f'the field "{name}" was moved or resized', name
    is_redrawn = old.looks != new.looks and new.is_visible
    if old.value == new.value:
        yield ChangeKind.UNCLASSIFIED, f'the look or settings of the field "{name}" changed', None
        if is_redrawn:
            yield ChangeKind.FORM_VALUE, f'the field "{name}" was drawn anew', name
    elif not old.is_signature:
        yield ChangeKind.FORM_VALUE, f'the field "{name}" was filled in or changed', name
        if old.definition != new.definition:
            yield ChangeKind.UNCLASSIFIED, f'the settings of the field "{name}" changed', None
    elif old.is_filled:
        yield ChangeKind.FORM_STRUCTURE, f'the signature "{name}" was replaced', name
    elif not new.is_timestamp:
        yield ChangeKind.SIGNATURE, f'the signature "{name}" was added', name
    else:
        yield ChangeKind.TIMESTAMP, STAMP_ADDED, None
        if is_redrawn:
            yield ChangeKind.SIGNATURE, f'the field "{name}" was drawn anew', name


def _rest(before: Snapshot, after: Snapshot, touched_fields: bool) -> _Found:
    if before.dss != after.dss:
        yield ChangeKind.VALIDATION_DATA, DATA_ADDED, None
    keys = _differing(before.catalog, after.catalog) | _differing(before.form, after.form)
    harmless = _METADATA | _TAGS if touched_fields else _METADATA
    if before.info != after.info or keys & harmless:
        yield ChangeKind.METADATA, "metadata or form defaults were changed", None
    for key in sorted(keys - harmless - {"/Extensions"}):
        yield ChangeKind.UNCLASSIFIED, f"the document's {printable(key)} was changed", None


def _differing(before: dict[str, bytes], after: dict[str, bytes]) -> set[str]:
    return {key for key in before | after if before.get(key) != after.get(key)}
