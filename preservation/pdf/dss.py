"""Reads the Document Security Store (EN 319 142-1, 5.4.2), one entry at a time."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import pikepdf

from preservation.errors import UnreadableError
from preservation.evidence import der
from preservation.evidence.certificate import read_certificate
from preservation.evidence.model import ValidationItem
from preservation.evidence.revocation import read_crl, read_ocsp
from preservation.pdf.revision import MAX_DECODED, Revision, dictionary, members

_READERS: dict[str, Callable[[bytes], ValidationItem]] = {
    "/Cert": read_certificate,
    "/CRL": read_crl,
    "/OCSP": read_ocsp,
}


def read_dss(
    revision: Revision, previous: Revision | None
) -> tuple[list[ValidationItem], list[str]]:
    """The entries that the previous revision lacked, and a remark for each that cannot be read."""
    known = _streams(previous) if previous else {}
    return read_streams(each for offset, each in _streams(revision).items() if offset not in known)


def read_streams(
    streams: Iterable[tuple[str, pikepdf.Stream]],
) -> tuple[list[ValidationItem], list[str]]:
    """Each comes with the key of the array that lists it."""
    items: list[ValidationItem] = []
    remarks, room = [], MAX_DECODED
    for key, stream in streams:
        try:
            with der.reading("It"):
                room -= len(data := stream.read_bytes())
                items += map(_READERS[key.removesuffix("s")], der.unarmour(data))
        except UnreadableError as error:
            remarks.append(f"Object {stream.objgen[0]} of the DSS is left aside: {error}.")
            room = -1 if "memory limit" in str(error.__cause__) else room
        if room < 0:
            raise UnreadableError(
                f"Its validation data inflates to over {MAX_DECODED >> 20} MB, the limit."
            )
    return items, remarks


def stored_items(revision: Revision) -> dict[ValidationItem, pikepdf.Stream]:
    """What the store's own arrays hold, for a VRI to refer to."""
    dss = dictionary(revision.root.get("/DSS"))
    found = {}
    for key, read in _READERS.items():
        for stream in members(dss.get(key + "s")):
            with suppress(UnreadableError), der.reading("It"):
                found[read(stream.read_bytes())] = stream
    return found


def _streams(revision: Revision) -> dict[int, tuple[str, pikepdf.Stream]]:
    """By offset, which tells a stream from a later one under the same object number."""
    return {
        revision.offset_of(stream): (key, stream)
        for key, listing in _listings(dictionary(revision.root.get("/DSS")))
        for stream in members(listing) or [listing]
        if isinstance(stream, pikepdf.Stream)
    }


def _listings(dss: pikepdf.Dictionary) -> Iterator[tuple[str, Any]]:
    """The store's own arrays, then each VRI's. Writers mix up singular and plural keys."""
    holders = [dss, *map(dictionary, dictionary(dss.get("/VRI")).values())]
    for holder in holders:
        for key, listing in holder.items():
            if (singular := key.removesuffix("s")) in _READERS:
                yield singular, listing
