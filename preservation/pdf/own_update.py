"""Reads back an update that we have just written, by comparing each rewritten object with its
predecessor. That spares parsing the rest of the document and its history.

It recognises only the plainest case: some arrays have grown, and nothing else has changed. Anything
else is left to the full comparison, which is also what adoption and `verify` use.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pikepdf import Array, Dictionary, Object, Stream

from preservation.pdf.fields import Entry, entry_of, is_timestamp
from preservation.pdf.revision import Revision, dictionary, text_of

_FREE = object()  # the entry may have any value
_GROWS = object()  # the entry is an array that may gain members at its end

_PAGE = {"/Annots": _GROWS}
_FORM = {"/Fields": _GROWS, "/SigFlags": _FREE}
_DSS = {"/Certs": _GROWS, "/OCSPs": _GROWS, "/CRLs": _GROWS}
_CATALOG = {"/AcroForm": _FORM, "/DSS": _DSS, "/Extensions": _FREE}


@dataclass(frozen=True)
class Additions:
    entry: Entry
    streams: list[tuple[str, Stream]]  # each with the key of its array in the DSS


def plain_additions(before: Revision, after: Revision) -> Additions | None:
    added = {number for number, _ in after.xref.keys() - before.xref.keys()}
    if before.referenced is None or added & before.referenced:
        return None  # an old object may point at a new one, and so change without being rewritten
    page = before.first_page
    holders = [before.root, before.form, dictionary(before.root.get("/DSS")), page]
    rewritten = {
        number
        for number, place in after.xref.items()
        if place.type == 1 and place.offset >= before.end - before.shift and number in before.xref
    }
    if page is None or not rewritten <= {each.objgen for each in holders if each is not None}:
        return None
    gains: dict[str, list[Any]] = {}
    is_plain = (
        _same(before.pdf.trailer, after.pdf.trailer, "/Root", "/Info", "/Encrypt", "/ID")
        and _has_only_grown(before.root, after.root, _CATALOG, gains)
        and _has_only_grown(page, after.pdf.get_object(page.objgen), _PAGE, gains)
    )
    fields, widgets = gains.pop("/Fields", []), gains.pop("/Annots", [])
    if not is_plain or len(fields) != 1 or [w.objgen for w in widgets] != [fields[0].objgen]:
        return None
    field = fields[0]
    streams = [(key, each) for key, gained in gains.items() for each in gained]
    if not _is_invisible_stamp(field) or not all(isinstance(each, Stream) for _, each in streams):
        return None
    return Additions(entry_of(text_of(field.T), field.V), streams)


def _has_only_grown(
    old: Any, new: Any, allowed: Mapping[str, Any], gains: dict[str, list[Any]]
) -> bool:
    old, new = dictionary(old), dictionary(new)
    for key in old.keys() | new.keys():
        rule = allowed.get(key)
        if rule is _GROWS:
            had, has = old.get(key, Array()), new.get(key)
            if not (isinstance(had, Array) and isinstance(has, Array)):
                return False
            if not has.unparse(resolved=True).startswith(had.unparse(resolved=True)[:-1]):
                return False
            gains[key] = [has[index] for index in range(len(had), len(has))]
        elif isinstance(rule, dict):
            if not _has_only_grown(old.get(key), new.get(key), rule, gains):
                return False
        elif rule is None and not _same(old, new, key):
            return False
    return True


def _same(old: Any, new: Any, *keys: str) -> bool:
    def written(value: Any) -> Any:
        return value.unparse() if isinstance(value, Object) else value

    return all(written(old.get(key)) == written(new.get(key)) for key in keys)


def _is_invisible_stamp(field: Any) -> bool:
    return (
        isinstance(field, Dictionary)
        and is_timestamp(dictionary(field.get("/V")))
        and field.get("/Rect") == Array([0, 0, 0, 0])
    )
