"""What can be seen of a PDF that cannot be opened: signatures' values are never encrypted."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice

from preservation.evidence import cms
from preservation.evidence.model import Evidence, Kind, Signature
from preservation.pdf.content import CHUNK, Content

_MOST_SIGNATURES = 100
_LARGEST_VALUE = 4 << 20
_OVERLAP = 256
_BYTE_RANGE = re.compile(rb"/ByteRange\s*\[\s*0\s+(\d{1,15})\s+(\d{1,15})\s+(\d{1,15})\s*\]")


def visible_evidence(content: Content) -> Evidence:
    """Enough to tell how soon it must be opened. It lacks the DSS, and is no ground for a verdict."""
    found = dict.fromkeys(islice(_byte_ranges(content), _MOST_SIGNATURES))
    signatures = sorted((_read(content, *each) for each in found), key=lambda each: each.end)
    positions = {item: each.position for each in reversed(signatures) for item in each.carried}
    return Evidence(content.size, tuple(signatures), positions)


def _byte_ranges(content: Content) -> Iterator[tuple[int, int, int]]:
    """Where each signature's value starts and ends, and where its signed bytes end."""
    for offset in range(0, content.size, CHUNK):
        for found in _BYTE_RANGE.finditer(content.read(offset, offset + CHUNK + _OVERLAP)):
            start, stop, length = map(int, found.groups())
            if 0 < stop - start <= _LARGEST_VALUE and stop + length <= content.size:
                yield start, stop, stop + length


def _read(content: Content, start: int, stop: int, end: int) -> Signature:
    digits = re.sub(rb"[^0-9A-Fa-f]", b"", content.read(start, stop))
    value = bytes.fromhex(digits.decode() + "0" * (len(digits) % 2))
    digester = partial(content.digest, ranges=[(0, start), (stop, end)])
    token = cms.read_token(value, digester)
    if token.time:
        return Signature(Kind.DOCUMENT_TIMESTAMP, "", "", end, token.signed, token)
    read = cms.read_signature(value, digester, (), cades=False)
    return Signature(Kind.SIGNATURE, "", "", end, read.signed, None, read.signature_stamps)
