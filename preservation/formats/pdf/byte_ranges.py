"""Finds signatures in a file's bytes, since a later revision can hide one from every table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from preservation.basics.content import Content
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import Signed
from preservation.formats.pdf.fields import (
    Ranges,
    SignatureEntry,
    entry_of,
    is_usage_rights,
    revision_end,
)
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.file import PdfFile
from preservation.formats.pdf.syntax.objects import Dictionary, IndirectObject, Stream
from preservation.formats.pdf.syntax.parser import SPACE, WHITE

_BYTE_RANGE = re.compile(
    rb"/ByteRange%b*+\[((?:%b*+\+?\d{1,20}+){4})%b*+\]" % (SPACE, SPACE, SPACE)
)
_MAC_KEY = re.compile(rb"/MAC%b*\Z" % WHITE)
_NUMBER = re.compile(rb"%[^\r\n]*|(\d+)")

_DAMAGED = Fault(
    Indication.FORMAT_FAILURE,
    "The file was signed, but its signed revision is damaged: nothing in it leads to the signature "
    "any more. Get a sound copy from its source.",
)


@dataclass(frozen=True)
class Claim:
    """A /ByteRange somewhere in the file."""

    position: int
    ranges: Ranges
    revision_end: int | None  # if it fits this file, and not an attachment's bytes


def find_claims(file: PdfFile) -> Iterator[Claim]:
    for position, text in file.search(_BYTE_RANGE):
        start, length, rest, rest_length = map(int, filter(None, _NUMBER.findall(text)))
        is_placeholder = not start == 0 < length < rest
        if not is_placeholder and not _leaves_out_a_mac(file.content, length):
            ranges = (0, length), (rest, rest + rest_length)
            yield Claim(position, ranges, _revision_end(file.content, position, ranges))


def damaged_entry(revision: PdfRevision, claim: Claim) -> SignatureEntry | None:
    """For a claim that no field leads to. None if it is part of something else."""
    holder = _object_around(revision, claim.position)
    dictionary = _signature_in(holder.value) if holder else None
    if not claim.revision_end:
        is_signature = dictionary is not None and not is_usage_rights(revision, dictionary)
        if not (is_signature or (holder and holder.source)):
            return None
    entry = entry_of(revision, "", dictionary or {})
    signature = replace(entry.signature, end=claim.ranges[-1][1], signed=Signed(None, _DAMAGED))
    return replace(entry, signature=signature, ranges=claim.ranges)


def _object_around(revision: PdfRevision, position: int) -> IndirectObject | None:
    file, holder = revision.file, None
    rows = (row.place + file.shift for row in revision.table.found_rows.values())
    start = max((each for each in rows if each < position), default=0)
    for offset in replace(file, end=position).object_headers(start):
        if (found := file.object_at(offset)) and found.end > position:
            holder = found
            if isinstance(found.value, Stream) and found.damage is None:
                break  # any object in its data is an attachment's
    return holder


def _signature_in(value: Any) -> Dictionary | None:
    """A signature dictionary may stand in its field, or in the catalog, and not by itself."""
    pending = [value]
    for member in pending:  # it grows
        if isinstance(member, dict) and "/ByteRange" in member and "/MAC" not in member:
            return member
        if isinstance(member, (dict, list)):
            pending += member.values() if isinstance(member, dict) else member
    return None


def _leaves_out_a_mac(content: Content, gap_start: int) -> bool:
    """A PDF MAC (ISO/TS 32004) has a byte range too, and is no signature."""
    if gap_start > content.size:
        return False
    return _MAC_KEY.search(content.read(max(0, gap_start - 64), gap_start)) is not None


def _revision_end(content: Content, position: int, ranges: Ranges) -> int | None:
    (_, gap_start), (gap_end, end) = ranges
    if not position < end <= content.size:
        return None
    is_a_string = (
        content.read(gap_start, gap_start + 1) + content.read(gap_end - 1, gap_end) == b"<>"
    )
    return revision_end(content, end) if is_a_string else None
