"""The rules for the form's own entries, which decide how viewers draw the values in it."""

from collections.abc import Iterator, Set

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.changes.difference import Difference
from preservation.formats.pdf.changes.drawing import UsedNames, draws_nothing, has_area, names_in
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.trees import Field, Leaf

DEFAULTS = frozenset({"/DR", "/DA", "/Q", "/NeedAppearances"})

_XFA_VALUES = (b"datasets", b"form", b"xmpmeta", b"xfdf")


def default_changes(difference: Difference, keys: Set[str], filled: Set[str]) -> Iterator[Change]:
    """`keys` are the defaults that differ. The fields in `filled` are drawn anew in any case."""
    before, defaults = difference.before, _Defaults(difference, keys)
    yield difference.change(ChangeKind.METADATA, "the form's defaults were changed")
    for field in before.field_tree:
        if field.name not in filled and defaults.affect_field(field):
            what = f'form defaults were changed that decide how the field "{field.name}" looks'
            yield difference.change(ChangeKind.FIELD_LOOK, what, field.name)
    texts = (each for each in before.annotations() if before.get(each, "/Subtype") == "/FreeText")
    if keys - {"/NeedAppearances"} and any(defaults.affect(Leaf((each,)), True) for each in texts):
        what = "form defaults were changed that decide how an annotation looks"
        yield difference.change(ChangeKind.ANNOTATION, what)


def is_only_xfa_data(difference: Difference) -> bool:
    """An XFA form is an array of names and packets, and some packets hold only its values."""
    old, new = (each.array(each.form.get("/XFA")) for each in (difference.before, difference.after))
    if not old or len(old) != len(new):
        return False
    return all(
        (index % 2 and old[index - 1] in _XFA_VALUES) or difference.same(was, now)
        for index, (was, now) in enumerate(zip(old, new, strict=True))
    )


class _Defaults:
    def __init__(self, difference: Difference, keys: Set[str]) -> None:
        before, after = difference.before, difference.after
        self._revision, self._keys, self._used = before, keys, UsedNames(before)
        old, new = before.form.get("/DR"), after.form.get("/DR")
        self._fonts = before.dictionary(before.get(old, "/Font"))
        self._by_kind = {
            kind: difference.names(before.get(old, kind), after.get(new, kind))
            for kind in difference.keys(old, new)
        }
        self._changed = {name for names in self._by_kind.values() for name in names}
        flags = [each.get(each.form, "/NeedAppearances") is True for each in (before, after)]
        self._all_are_redrawn, self._redrawing_is_switched = any(flags), flags[0] != flags[1]

    def affect_field(self, field: Field) -> bool:
        revision = self._revision
        kind = revision.resolve(field.inherited(revision, "/FT"))
        for widget in field.widgets:
            if not has_area(revision, widget) or (
                kind == "/Sig" and draws_nothing(revision, widget)
            ):
                continue
            leaf = Leaf((*field.lineage, widget))
            shows_text = kind != "/Sig" and _shows_text(revision, leaf)
            if self._redrawing_is_switched or self.affect(leaf, shows_text):
                return True
        return False

    def affect(self, annotation: Leaf, shows_text: bool) -> bool:
        revision = self._revision
        appearances = revision.get(annotation.node, "/AP")
        if any(self._used.any_of(*each, [("/AP", appearances)]) for each in self._by_kind.items()):
            return True
        if not shows_text or (revision.get(appearances, "/N") and not self._all_are_redrawn):
            return False
        if any(annotation.inherited(revision, key) is None for key in self._keys & {"/DA", "/Q"}):
            return True
        style = revision.resolve(annotation.inherited(revision, "/DA") or revision.form.get("/DA"))
        fonts = names_in(style, revision.file.budget) if isinstance(style, bytes) else frozenset()
        has_its_font = bool(fonts) and fonts <= self._fonts.keys()  # or a viewer picks any
        return bool(fonts & self._changed if has_its_font else self._changed)


def _shows_text(revision: PdfRevision, widget: Leaf) -> bool:
    value = revision.resolve(widget.inherited(revision, "/V"))
    caption = revision.get(revision.get(widget.node, "/MK"), "/CA")
    is_list = revision.resolve(widget.inherited(revision, "/FT")) == "/Ch"
    return value not in (None, b"", b"\xfe\xff") or bool(caption) or is_list
