"""Embeds an augmented XML file again under its object number (EN 319 142-2, 6.2.1), and knows
such a replacement when it sees one."""

import hashlib
import zlib
from contextlib import suppress
from typing import Any

from pikepdf import Stream, String

from preservation.errors import UnreadableError
from preservation.evidence.model import Evidence, Kind, XmlPlace
from preservation.pdf.revision import Revision, dictionary
from preservation.pdf.syntax import NewStream, serialise
from preservation.pdf.xml_parts import ENCODING_KEYS, XmlPart, may_be_signed, xml_parts


def augmentable_files(evidence: Evidence, revision: Revision) -> list[tuple[XmlPart, bytes]]:
    """The signed XML files, with their data. None once a PDF signature is applied (6.2.2.8)."""
    kinds = {each.kind for each in (*evidence.signatures, *evidence.usage_rights)}
    if kinds != {Kind.XADES} or _files_have_own_cipher(revision):
        return []
    found = []
    for part in xml_parts(revision):
        with suppress(UnreadableError):  # the evidence has a remark on it
            if part.place is XmlPlace.FILE and may_be_signed(data := part.xml()):
                found.append((part, data))
    return found


def replacement(old: Stream, data: bytes) -> NewStream:
    entries = _description(old, data) | {"/Filter": "/FlateDecode"}
    return NewStream(entries, zlib.compress(data))


def augmented_streams(
    evidence: Evidence, before: Revision, after: Revision
) -> frozenset[tuple[int, int]]:
    """The embedded files that `after` augments, as it may, and changes in no other way."""
    found = set()
    for part, old_data in augmentable_files(evidence, before):
        from preservation.xades.comparison import is_augmentation  # slow to import

        [old] = part.streams
        new = after.pdf.get_object(old.objgen)
        if not isinstance(new, Stream) or after.offset_of(new) == before.offset_of(old):
            continue
        with suppress(UnreadableError):
            data = XmlPart(part.place, part.name, (new,)).xml()
            described = _spelt(_description(old, data)) == _spelt(_entries(new))
            if described and is_augmentation(old_data, data):
                found.add(old.objgen)
    return frozenset(found)


def _description(old: Stream, data: bytes) -> dict[str, Any]:
    """The old stream's entries, with the size and checksum of the new data."""
    entries = _entries(old)
    if "/Params" in entries:
        facts = {"/Size": len(data), "/CheckSum": String(hashlib.md5(data).digest())}
        entries["/Params"] = {key: facts.get(key, each) for key, each in entries["/Params"].items()}
    return entries


def _entries(stream: Stream) -> dict[str, Any]:
    entries: dict[str, Any] = {k: v for k, v in stream.items() if k not in ENCODING_KEYS}
    if "/Params" in entries:
        entries["/Params"] = dict(sorted(dictionary(entries["/Params"]).items()))
    return entries


def _spelt(entries: dict[str, Any]) -> dict[str, bytes]:
    return {key: serialise(value) for key, value in entries.items()}


def _files_have_own_cipher(revision: Revision) -> bool:
    """We encrypt a stream as all streams are, so a viewer could not open such a file again."""
    settings = dictionary(revision.pdf.trailer.get("/Encrypt"))
    return "/EFF" in settings and settings["/EFF"] != settings.get("/StmF")
