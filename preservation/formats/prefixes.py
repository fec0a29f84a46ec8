"""The earlier files that a file may have been made from, by appending to them."""

import re
from collections import deque
from collections.abc import Iterator

from preservation.basics.content import Content
from preservation.evidence.model import Evidence
from preservation.formats.file_types import TypedContent

_MOST_REVISIONS = 500  # the newest
_WHITE_SPACE = b"\0\t\n\f\r "
_LONGEST_PADDING = 1 << 16


def prefix_hashes(content: TypedContent) -> dict[int, str]:
    """By size, the SHA-256 of each start of the file that could be a whole file itself."""
    marker = content.file_type.end_marker
    sizes: set[int] = set()
    for end in deque(ends_of(marker, content), _MOST_REVISIONS) if marker else ():
        last = _end_of_padding(content, end)
        # A line break may be the earlier file's last, or the first of what was appended.
        near = (end, end + 1, end + 2, last - 2, last - 1, last)
        sizes.update(size for size in near if end <= size <= last and size < content.size)
    return {size: content.sha256(size) for size in sorted(sizes)}


def proper_end(content: Content, evidence: Evidence) -> int:
    """Of its last revision that signs or changes anything, or 0 if more than white space follows.

    The evidence may be that of a later revision.
    """
    ends = [each.end for each in evidence.changes] + [each.end for each in evidence.signatures]
    end = max((each for each in ends if each <= content.size), default=0)
    return end if _end_of_padding(content, end) == content.size else 0


def _end_of_padding(content: Content, start: int) -> int:
    after = content.read(start, min(start + _LONGEST_PADDING, content.size))
    return start + len(after) - len(after.lstrip(_WHITE_SPACE))


def ends_of(marker: bytes, content: Content) -> Iterator[int]:
    start, tail, pattern = 0, b"", re.compile(re.escape(marker))
    for chunk in content.chunks():
        data = tail + chunk  # a marker may lie across two chunks
        yield from (start - len(tail) + found.end() for found in pattern.finditer(data))
        start, tail = start + len(chunk), data[1 - len(marker) :]
