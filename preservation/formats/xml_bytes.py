"""What can be told of XML without a parser, which is slow to load and may need much memory."""

import re

from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError

MAX_XML = 32 << 20

_HEAD = 1028  # as far as a PDF's header may reach
_NODE_COST = 400  # bytes of memory for an element or attribute, once it is parsed
_VALUE_TAG = re.compile(rb"<(?:[^\s<>:]*+:)?SignatureValue")
_LEAD = re.compile(rb"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*")


def _first_mark(head: bytes) -> bytes:
    """The first byte after any byte order mark and white space. Empty if there is none."""
    lead = _LEAD.match(head)
    assert lead is not None
    return head[lead.end() : lead.end() + 1]


def is_signed_xml(content: Content) -> bool:
    """By its looks. What is too large to look at counts, so that it is refused for its size."""
    head = content.read(0, _HEAD)
    if _first_mark(head) != b"<" or b"%PDF-" in head:  # with that header, viewers see a PDF
        return False
    return content.size > MAX_XML or may_be_signed(content.read(0, content.size))


def require_xml(content: Content) -> None:
    if content.size > MAX_XML:
        raise UnreadableError(f"It is larger than {MAX_XML >> 20} MiB, the limit for XML.")


def may_be_xml(head: bytes) -> bool:
    return _first_mark(head) in (b"<", b"")


def may_be_signed(xml: bytes) -> bool:
    """Without NULs, UTF-16 matches too."""
    narrow = xml.replace(b"\0", b"")
    # The first test is much the quicker.
    return b"SignatureValue" in narrow and _VALUE_TAG.search(narrow) is not None


def memory_to_parse(xml: bytes) -> int:
    return _NODE_COST * (xml.count(b"<") + xml.count(b"="))
