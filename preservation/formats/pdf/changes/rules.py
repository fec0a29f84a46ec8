"""The rules for the trailer and the catalog, which hand each entry on to its own."""

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass
from typing import Any

from preservation.evidence.model import Change, ChangeKind
from preservation.formats.pdf.changes.annotations import annotation_changes, unlisted_signatures
from preservation.formats.pdf.changes.difference import Difference
from preservation.formats.pdf.changes.form import FormRules
from preservation.formats.pdf.changes.form_defaults import (
    DEFAULTS,
    default_changes,
    is_only_xfa_data,
)
from preservation.formats.pdf.changes.pages import METADATA_CHANGED, PageRules, affected_pages
from preservation.formats.pdf.changes.window import window_changes, window_keys
from preservation.formats.pdf.fields import is_signed
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.objects import Stream
from preservation.formats.pdf.syntax.table import first_id
from preservation.formats.pdf.syntax.xref import SECTION_KEYS
from preservation.formats.pdf.trees import Field
from preservation.text import printable

_METADATA = frozenset({"/Metadata", "/Version", "/Lang", "/PieceInfo"})
_OWN_RULES = frozenset({"/Pages", "/AcroForm", "/DSS", "/Perms"})
_TAGS = frozenset({"/StructTreeRoot", "/MarkInfo"})
_SPOKEN = ("/ActualText", "/Alt", "/E")
_NEVER_CHANGE = {"/OCProperties": "its optional content", "/OutputIntents": "its colours"}
_MAY_BE_TAGGED = {
    *(ChangeKind.TIMESTAMP, ChangeKind.SIGNATURE, ChangeKind.FORM_VALUE, ChangeKind.OVERWRITTEN),
    *(ChangeKind.ANNOTATION, ChangeKind.EMPTY_SIGNATURE_FIELD, ChangeKind.NEW_FIELD),
}


@dataclass(frozen=True)
class Comparison:
    changes: list[Change]
    fields: list[Field]  # those that may have changed, as they are now
    signed: list[Field]  # those that have gained a signature


def compare(difference: Difference) -> Comparison:
    """It also hands the trees of pages and fields on to the later revision, as far as they hold."""
    before, after = difference.before, difference.after
    roots = after.array(after.form.get("/Fields"))
    after.field_tree, old, new = before.field_tree.updated(after, roots, difference.affected)
    pages = affected_pages(difference)
    new += unlisted_signatures(difference, pages)
    form = FormRules(difference, old, new)
    changes = [*form.changes(), *_form_changes(difference, form.filled)]
    changes += _page_changes(difference, pages, form.placed)
    changes += _catalog_changes(difference, {each.kind for each in changes})
    changes += _trailer_changes(difference)
    changes += _object_changes(difference)
    if difference.has_reencoded:
        changes.append(difference.change(ChangeKind.RESAVED, "data was saved in another encoding"))
    return Comparison(list(dict.fromkeys(changes)), new, form.signed)


def has_other_encryption(before: PdfRevision, after: PdfRevision) -> bool:
    def terms(revision: PdfRevision) -> object:
        if "/Encrypt" not in revision.trailer:
            return None
        return revision.inlined(revision.trailer["/Encrypt"]), first_id(revision, revision.trailer)

    return terms(before) != terms(after)


def _page_changes(
    difference: Difference, pages: list[int], placed: Sequence[Any]
) -> Iterator[Change]:
    rules, changes = PageRules(difference), list[Change]()
    if change := rules.tree_change():
        yield change
        if change.kind is ChangeKind.PAGES:
            return
    for index in pages:
        changes += [*rules.changes(index), *annotation_changes(difference, index, placed)]
    if not any(each.kind is ChangeKind.PAGES for each in changes):
        difference.after.page_tree = difference.before.page_tree
    yield from changes


def _form_changes(difference: Difference, filled: Set[str]) -> Iterator[Change]:
    old, new = (each.form | {"/Fields": None} for each in (difference.before, difference.after))
    keys = difference.keys(old, new) - {"/SigFlags", "/Type"}
    if keys & DEFAULTS:
        yield from default_changes(difference, keys & DEFAULTS, filled)
    if "/XFA" in keys and is_only_xfa_data(difference):
        keys.remove("/XFA")
        yield difference.change(
            ChangeKind.FIELD_LOOK, "the values of its XFA form were changed", ""
        )
    yield from _unclaimed(difference, "the form's", keys - DEFAULTS)


def _catalog_changes(difference: Difference, kinds: Set[ChangeKind]) -> Iterator[Change]:
    before, after = difference.before, difference.after
    old, new = (each.catalog | dict.fromkeys(_OWN_RULES) for each in (before, after))
    keys = {key for key in difference.keys(old, new) if not _is_empty_in_both(difference, key)}
    keys.discard("/Extensions")
    if not difference.same(before.catalog.get("/DSS"), after.catalog.get("/DSS")):
        yield difference.change(ChangeKind.VALIDATION_DATA, "validation data was added")
    yield from _permission_changes(difference, kinds)
    if keys & _METADATA:
        yield difference.change(ChangeKind.METADATA, METADATA_CHANGED)
    if keys & _TAGS and kinds & _MAY_BE_TAGGED and not _changes_spoken_text(difference):
        keys -= _TAGS
        yield difference.change(ChangeKind.METADATA, "what was added was tagged")
    if steering := window_keys(difference, keys):
        keys -= steering
        yield from window_changes(difference, steering)
    for key in sorted(keys & _NEVER_CHANGE.keys()):
        yield difference.change(
            ChangeKind.PAGES, f"the settings for {_NEVER_CHANGE[key]} were changed"
        )
    yield from _unclaimed(difference, "the document's", keys - _METADATA - _NEVER_CHANGE.keys())


def _is_empty_in_both(difference: Difference, key: str) -> bool:
    values = (each.get(each.catalog, key) for each in (difference.before, difference.after))
    return key != "/OCProperties" and all(value in (None, {}, []) for value in values)


def _permission_changes(difference: Difference, kinds: Set[ChangeKind]) -> Iterator[Change]:
    before, after = difference.before, difference.after
    old, new = before.catalog.get("/Perms"), after.catalog.get("/Perms")
    for key in sorted(difference.keys(old, new)):
        if key in ("/UR", "/UR3"):
            yield difference.change(ChangeKind.METADATA, "its usage rights were changed")
        elif is_signed(before.get(old, key)):
            yield difference.change(ChangeKind.PAGES, "its certification was changed or removed")
        elif not (key == "/DocMDP" and ChangeKind.SIGNATURE in kinds):
            yield from _unclaimed(difference, "the permission", {key})


def _changes_spoken_text(difference: Difference) -> bool:
    """Tags may say what is read aloud or copied in place of what a page shows."""
    before, after = difference.before, difference.after
    for number in difference.touched:
        old, new = (getattr(each.lookup(number), "value", None) for each in (before, after))
        was, now = before.dictionary(old), after.dictionary(new)
        keys = _SPOKEN if was else _SPOKEN[:1]  # a new widget's tag may describe it
        if "/S" in was | now and not all(difference.same(was.get(k), now.get(k)) for k in keys):
            return True
    return False


def _trailer_changes(difference: Difference) -> Iterator[Change]:
    apart = dict.fromkeys([*SECTION_KEYS, "/Root", "/Encrypt", "/ID", "/DocChecksum"])
    old, new = difference.before.trailer | apart, difference.after.trailer | apart
    keys = difference.keys(old, new)
    if "/DocChecksum" not in difference.after.trailer:
        keys.discard("/AdditionalStreams")  # LibreOffice opens those only with their checksum
    keys -= {key for key in keys - old.keys() if _is_brought_back(difference, key)}
    if "/Info" in keys:
        yield difference.change(ChangeKind.METADATA, METADATA_CHANGED)
    yield from _unclaimed(difference, "the trailer's", (keys & new.keys()) - {"/Info"})


def _is_brought_back(difference: Difference, key: str) -> bool:
    """One writer drops a trailer's entry, and the next merges all earlier trailers."""
    value = difference.after.trailer[key]
    earlier = (each.trailer.get(key) for each in difference.before.table.sections)
    return value in earlier and difference.same(value, value)


def _object_changes(difference: Difference) -> Iterator[Change]:
    """For objects that no rule reaches. Most do nothing, and writers leave many such behind."""
    before, after = difference.before, difference.after
    for number in sorted(difference.affected):
        old, new = before.lookup(number), after.lookup(number)
        if old is None and before.mentions.is_in_damaged_object(number):
            what = f"object {number} was added, which a damaged object may refer to"
            yield difference.change(ChangeKind.UNCLAIMED, what)
        elif old and old is new and isinstance(old.value, Stream) and "/First" in old.value.entries:
            what = f"the way to read object stream {number} was changed"
            yield difference.change(ChangeKind.UNCLAIMED, what)


def _unclaimed(difference: Difference, owner: str, keys: Set[str]) -> Iterator[Change]:
    for key in sorted(keys):
        yield difference.change(ChangeKind.UNCLAIMED, f"{owner} {printable(key[:100])} was changed")
