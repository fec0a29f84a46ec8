"""What can be seen of a PDF that cannot be opened: signatures' values are never encrypted."""

import re
from functools import partial
from itertools import islice

from preservation.basics.content import Content
from preservation.evidence.model import Evidence, Kind, Signature
from preservation.formats import cms
from preservation.formats.pdf.byte_ranges import find_claims
from preservation.formats.pdf.fields import Ranges
from preservation.formats.pdf.syntax.budget import Budget
from preservation.formats.pdf.syntax.file import PdfFile

_MOST_SIGNATURES = 100
_LARGEST_VALUE = 4 << 20


def visible_evidence(content: Content) -> Evidence:
    """Enough to tell how soon it must be opened. It lacks the DSS, and is no ground for a verdict."""
    claims = find_claims(PdfFile(content, content.size, 0, Budget.for_file(content.size)))
    fitting = (each.ranges for each in claims if each.revision_end)
    found = dict.fromkeys(islice(fitting, _MOST_SIGNATURES))
    signatures = sorted((_read(content, each) for each in found), key=lambda each: each.end)
    positions = {item: each.position for each in reversed(signatures) for item in each.carried}
    return Evidence(content.size, tuple(signatures), positions)


def _read(content: Content, ranges: Ranges) -> Signature:
    (_, start), (stop, end) = ranges
    digits = re.sub(rb"[^0-9A-Fa-f]", b"", content.read(start, min(stop, start + _LARGEST_VALUE)))
    value = bytes.fromhex(digits.decode() + "0" * (len(digits) % 2))
    digester = partial(content.digest, ranges=ranges)
    token = cms.read_token(value, digester)
    if token.time:
        return Signature(Kind.DOCUMENT_TIMESTAMP, "", "", end, token.signed, token)
    read = cms.read_signature(value, digester, (), cades=False)
    return Signature(Kind.SIGNATURE, "", "", end, read.signed, None, read.signature_stamps)
