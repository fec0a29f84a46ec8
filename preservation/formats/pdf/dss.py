"""Reads the Document Security Store (EN 319 142-1, 5.4.2), one entry at a time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from preservation.basics.errors import UnreadableError
from preservation.evidence.model import ValidationItem
from preservation.formats.pdf.changes.difference import Difference
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.budget import BudgetError
from preservation.formats.pdf.syntax.objects import Reference, Stream, references_in
from preservation.x509 import der
from preservation.x509.certificate import read_certificate
from preservation.x509.revocation import read_crl, read_ocsp

_READERS: dict[str, Callable[[bytes], ValidationItem]] = {
    "/Cert": read_certificate,
    "/CRL": read_crl,
    "/OCSP": read_ocsp,
}
_LARGEST_BUT_FOR_CRLS = 2 << 20


def read_dss(
    revision: PdfRevision, difference: Difference | None
) -> tuple[list[ValidationItem], list[str]]:
    """The entries that the previous revision lacked, and a remark for each that cannot be read."""
    items: list[ValidationItem] = []
    remarks = []
    for reference, key in dict(_new_entries(revision, difference)).items():
        stream = revision.resolve(reference)
        try:
            with der.reading("It"):
                data = revision.data(stream) if isinstance(stream, Stream) else None
                if key != "/CRL" and len(data or b"") > _LARGEST_BUT_FOR_CRLS:
                    raise UnreadableError("It is too large to be what it is listed as.")
                items += map(_READERS[key], der.unarmour(data)) if data is not None else ()
        except BudgetError:
            raise
        except UnreadableError as error:
            remarks.append(
                f"Object {reference.number} of the DSS is left aside: {str(error).rstrip('.')}."
            )
    return items, remarks


def may_have_lost_entries(difference: Difference) -> bool:
    old, new = (
        each.dictionary(each.catalog.get("/DSS")) for each in (difference.before, difference.after)
    )
    for key in old:
        was = set(_listed(difference.before, old[key]))
        if key.removesuffix("s") in _READERS and (
            not was.issubset(_listed(difference.after, new.get(key)))
            or not difference.affected.isdisjoint(each.number for each in was)
        ):
            return True
    return bool(old.keys() - new.keys())


def stored_items(revision: PdfRevision) -> dict[ValidationItem, Reference]:
    """What the store's own arrays hold, for a VRI to refer to."""
    found, dss = {}, revision.dictionary(revision.catalog.get("/DSS"))
    for key, read in _READERS.items():
        for reference in _listed(revision, dss.get(key + "s")):
            with suppress(UnreadableError), der.reading("It"):
                found[read(revision.data(revision.resolve(reference)))] = reference
    return found


def _new_entries(
    revision: PdfRevision, difference: Difference | None
) -> Iterator[tuple[Reference, str]]:
    """From the store's own arrays, then each VRI's. Writers mix up singular and plural keys."""
    before = difference.before if difference else revision
    old, new = difference and before.catalog.get("/DSS"), revision.catalog.get("/DSS")
    holders, earlier = [(old, new)], before.dictionary(before.get(old, "/VRI"))
    holders += [
        (earlier.get(key), each)
        for key, each in revision.dictionary(revision.get(new, "/VRI")).items()
    ]
    for was, now in holders:
        if difference and difference.is_untouched(was, now):
            continue
        for key, listing in revision.dictionary(now).items():
            if (singular := key.removesuffix("s")) in _READERS:
                known = set(_listed(before, before.dictionary(was).get(key)))
                for each in _listed(revision, listing):
                    if each not in known or (difference and each.number in difference.affected):
                        yield each, singular


def _listed(revision: PdfRevision, listing: Any) -> list[Reference]:
    """Some writers put a lone entry where an array belongs."""
    return references_in(revision.array(listing) or [listing])
