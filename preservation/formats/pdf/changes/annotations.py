"""The rules for what a page lists in /Annots. A widget's own entries are the form's business."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.changes.difference import Difference
from preservation.formats.pdf.changes.drawing import draws_nothing
from preservation.formats.pdf.changes.form import is_signature_field
from preservation.formats.pdf.fields import is_signed, is_unlisted_signature
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.objects import references_in
from preservation.formats.pdf.trees import Field


class _Widget(NamedTuple):
    field_name: str
    number: int  # among the field's widgets


def annotation_changes(
    difference: Difference, index: int, placed: Sequence[Any]
) -> Iterator[Change]:
    """`placed` are the widgets that the form's rules have answered for."""
    before, after = difference.before, difference.after
    page = before.page_tree.pages[index].node
    old, new = _without_common_start(
        difference, *(each.get(page, "/Annots") for each in (before, after))
    )

    def matters(annotation: Any) -> bool:
        is_blank = all(_is_blank_signature(each, annotation) for each in (before, after))
        is_null = all(each.resolve(annotation) is None for each in (before, after))
        return not (is_null or annotation in placed or is_blank)

    was = [_identified(before, each) for each in filter(matters, old)]
    now = [_identified(after, each) for each in filter(matters, new)]
    if len(was) == len(now) and all(
        _is_same(difference, *pair) for pair in zip(was, now, strict=True)
    ):
        return

    had, has = (Counter(each for each in listed if type(each) is _Widget) for listed in (was, now))
    for name in sorted({each.field_name for each in (had - has) + (has - had)}):
        yield difference.change(
            ChangeKind.FIELD_LOOK, f'the field "{name}" was moved or hidden', name
        )
    was, now = ([each for each in listed if type(each) is not _Widget] for listed in (was, now))
    if had == has or len(was) != len(now) or not all(map(difference.same, was, now)):
        yield difference.change(
            ChangeKind.ANNOTATION, f"annotations on page {index + 1} were changed"
        )
        yield from _outside_the_form(difference, was, now)


def unlisted_signatures(difference: Difference, pages: Iterable[int]) -> Iterator[Field]:
    """New ones on these pages that the form lacks. poppler forgets to list some there."""
    before, after = difference.before, difference.after
    for index in pages:
        listed = after.array(after.get(before.page_tree.pages[index].node, "/Annots"))
        for widget in references_in(listed):
            is_new = widget.number in difference.touched and before.lookup(widget.number) is None
            if is_new and is_unlisted_signature(after, widget):
                yield Field((widget,), after.text(after.get(widget, "/T")), (widget,))


def _without_common_start(
    difference: Difference, old: Any, new: Any
) -> tuple[list[Any], list[Any]]:
    """A page that has been stamped for years lists many widgets, and gains one."""
    if type(new) is not list:
        new = [] if new is None or difference.same(old, new) else [new]
    old = old if type(old) is list else []
    if new[: len(old)] == old and all(map(difference.is_untouched, old, new)):
        return [], new[len(old) :]
    return old, new


def _is_blank_signature(revision: PdfRevision, annotation: Any) -> bool:
    field = revision.field_tree.owner_of(annotation)
    is_signature = field is not None and is_signature_field(revision, field)
    return is_signature and draws_nothing(revision, annotation)


def _identified(revision: PdfRevision, annotation: Any) -> Any:
    """A widget by its field, and any other annotation by itself."""
    field = revision.field_tree.owner_of(annotation)
    return annotation if field is None else _Widget(field.name, field.widgets.index(annotation))


def _is_same(difference: Difference, old: Any, new: Any) -> bool:
    if _Widget in (type(old), type(new)):
        return type(old) is type(new) and old == new
    return difference.same(old, new)


def _outside_the_form(difference: Difference, old: list[Any], new: list[Any]) -> Iterator[Change]:
    """Viewers take a widget for a field even if the form does not list it."""
    before, after = difference.before, difference.after
    values = [after.get(each, "/V") for each in new]
    for annotation in old:
        value = before.get(annotation, "/V")
        if is_signed(value) and not any(difference.same(value, each) for each in values):
            yield difference.change(ChangeKind.PAGES, "an earlier signature was changed or removed")

    def widgets(revision: PdfRevision, annotations: list[Any]) -> int:
        kinds = (
            (revision.get(each, "/Subtype"), revision.get(each, "/FT")) for each in annotations
        )
        return sum(subtype == "/Widget" and kind != "/Sig" for subtype, kind in kinds)

    if widgets(after, new) > widgets(before, old):
        yield difference.change(ChangeKind.NEW_FIELD, "a field was added outside the form")
