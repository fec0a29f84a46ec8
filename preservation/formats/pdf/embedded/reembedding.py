"""Embeds an augmented XML file again under its object number (EN 319 142-2, 6.2.1), and knows
such a replacement when it sees one."""

import hashlib
import zlib
from contextlib import suppress
from dataclasses import replace

from preservation.basics.errors import UnreadableError
from preservation.evidence.model import Evidence, Kind, XmlPlace
from preservation.formats.pdf.embedded import xades
from preservation.formats.pdf.embedded.files import EmbeddedFile, embedded_files
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.objects import ENCODING_KEYS, Dictionary, NewStream, Stream
from preservation.formats.xml_bytes import may_be_signed


def augmentable_files(
    evidence: Evidence, revision: PdfRevision
) -> list[tuple[EmbeddedFile, bytes]]:
    """The signed XML files, with their data. None once a PDF signature is applied (6.2.2.8)."""
    kinds = {each.kind for each in (*evidence.signatures, *evidence.usage_rights)}
    if kinds != {Kind.XADES} or _files_have_own_cipher(revision):
        return []
    found = []
    for file in embedded_files(revision):
        with suppress(UnreadableError):  # the evidence has a remark on it
            if file.place is XmlPlace.FILE and may_be_signed(data := file.xml()):
                found.append((file, data))
    return found


def replacement(revision: PdfRevision, old: Stream, data: bytes) -> NewStream:
    entries = _description(revision, old, data) | {"/Filter": "/FlateDecode"}
    return NewStream(entries, zlib.compress(data))


def augmented_streams(evidence: Evidence, before: PdfRevision, after: PdfRevision) -> set[int]:
    """The embedded files that `after` augments, as it may, and changes in no other way."""
    found = set()
    for file, old_data in augmentable_files(evidence, before):
        [old] = file.streams
        new = after.resolve(old.owner)
        if not isinstance(new, Stream) or new.start == old.start:
            continue
        with suppress(UnreadableError):
            data = replace(file, revision=after, streams=(new,)).xml()
            described = _description(before, old, data) == _entries(after, new)
            if described and xades.is_augmentation(old_data, data):
                found.add(old.owner.number)
    return found


def _description(revision: PdfRevision, old: Stream, data: bytes) -> Dictionary:
    """The old stream's entries, with the size and checksum of the new data."""
    entries = _entries(revision, old)
    if "/Params" in entries:
        facts = {"/Size": len(data), "/CheckSum": hashlib.md5(data).digest()}
        entries["/Params"] = {key: facts.get(key, each) for key, each in entries["/Params"].items()}
    return entries


def _entries(revision: PdfRevision, stream: Stream) -> Dictionary:
    entries = {key: each for key, each in stream.entries.items() if key not in ENCODING_KEYS}
    if "/Params" in entries:
        entries["/Params"] = revision.dictionary(entries["/Params"])
    return entries


def _files_have_own_cipher(revision: PdfRevision) -> bool:
    """We encrypt a stream as all streams are, so a viewer could not open such a file again."""
    settings = revision.encryption.settings if revision.encryption else {}
    return "/EFF" in settings and settings["/EFF"] != settings.get("/StmF")
