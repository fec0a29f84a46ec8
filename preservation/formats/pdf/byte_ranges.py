"""Finds signatures in a file's bytes, since a later revision can hide one from every table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from preservation.content import Content
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import Signed
from preservation.formats.pdf.fields import (
    Ranges,
    SignatureEntry,
    entry_of,
    is_signed,
    revision_end,
)
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.file import PdfFile
from preservation.formats.pdf.syntax.objects import Stream
from preservation.formats.pdf.syntax.parser import SPACE

_BYTE_RANGE = re.compile(
    rb"/ByteRange%b*+\[((?:%b*+\+?\d{1,20}+){4})%b*+\]" % (SPACE, SPACE, SPACE)
)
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
        if start == 0 < length < rest:  # and so no placeholder
            ranges = (0, length), (rest, rest + rest_length)
            yield Claim(position, ranges, _revision_end(file.content, position, ranges))


def damaged_entry(revision: PdfRevision, claim: Claim) -> SignatureEntry | None:
    """For a claim that no field leads to. None if it is part of something else."""
    file, inside = revision.file, None
    rows = (row.place + file.shift for row in revision.table.found_rows.values())
    start = max((each for each in rows if each < claim.position), default=0)
    for offset in replace(file, end=claim.position).object_headers(start):
        if (found := file.object_at(offset)) and isinstance(found.value, Stream):
            if found.end > claim.position and found.damage is None and not claim.revision_end:
                return None
        elif found and is_signed(found.value):
            inside = found
    is_its_own = inside is not None and inside.end > claim.position
    entry = entry_of(revision, "", inside.value if inside and is_its_own else {})
    signature = replace(entry.signature, end=claim.ranges[-1][1], signed=Signed(None, _DAMAGED))
    return replace(entry, signature=signature, ranges=claim.ranges)


def _revision_end(content: Content, position: int, ranges: Ranges) -> int | None:
    (_, gap_start), (gap_end, end) = ranges
    if not position < end <= content.size:
        return None
    is_a_string = (
        content.read(gap_start, gap_start + 1) + content.read(gap_end - 1, gap_end) == b"<>"
    )
    return revision_end(content, end) if is_a_string else None
