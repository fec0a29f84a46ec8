"""The rule for a later signature's picture: it may stand anywhere, but not over what was signed."""

from collections.abc import Iterator, Sequence
from typing import Any

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.changes.difference import Difference
from preservation.formats.pdf.changes.drawing import draws_nothing
from preservation.formats.pdf.coverage_process import Coverage, Placement, coverage_of
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.objects import Stream
from preservation.formats.pdf.trees import Field
from preservation.text import printable

_MOST_QUOTED = 300  # characters
_MOST_PLACES = 500  # of one signature; some programs put it on every page


def hidden_text(difference: Difference, signatures: Sequence[Field]) -> Iterator[Change]:
    """`signatures` are the fields that the later revision signed."""
    after = difference.after
    content = after.content.prefix(after.end)
    for field in signatures:
        for count, widget in enumerate(_placements(after, field)):
            coverage = (
                coverage_of(content, after.passwords, widget) if count < _MOST_PLACES else None
            )
            if effect := _effect(coverage):
                what = f'the signature "{field.name}" was drawn on page {widget.page + 1}{effect}'
                yield difference.change(ChangeKind.HIDDEN_TEXT, what)
            if coverage is None:
                break


def _placements(revision: PdfRevision, field: Field) -> Iterator[Placement]:
    visible = [widget for widget in field.widgets if not draws_nothing(revision, widget)]
    for page, leaf in enumerate(revision.page_tree.pages if visible else ()):
        for index, annotation in enumerate(revision.array(revision.get(leaf.node, "/Annots"))):
            if annotation in visible:
                yield Placement(page, index, is_filled=_has_only_a_background(revision, annotation))


def _has_only_a_background(revision: PdfRevision, widget: Any) -> bool:
    """PDFium then draws nothing, but other viewers make up an appearance."""
    appearance = revision.get(revision.get(widget, "/AP"), "/N")
    if isinstance(appearance, dict):  # one for each state
        state = revision.get(widget, "/AS")
        appearance = revision.get(appearance, state) if isinstance(state, str) else None
    has_background = bool(revision.get(revision.get(widget, "/MK"), "/BG"))
    return has_background and not isinstance(appearance, Stream)


def _effect(coverage: Coverage | None) -> str:
    """Empty if the picture hides nothing."""
    if coverage is None:
        return ", and what it hides there could not be checked"
    if coverage.passages:
        quoted = " ... ".join(coverage.passages)
        ending = "..." if len(quoted) > _MOST_QUOTED else ""
        return f' and hides "{printable(quoted[:_MOST_QUOTED])}{ending}"'
    return f" and hides {coverage.share:.0%} of it" if coverage.share else ""
