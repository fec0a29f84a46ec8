"""The formats that can be kept."""

from collections.abc import Sequence

from preservation.content import Content
from preservation.formats.interface import Format, SignedFile
from preservation.formats.pdf import locked, reader

PDF = Format(
    reader.is_pdf,
    reader.require_pdf,
    reader.read_document,
    reader.reopen_document,
    locked.visible_evidence,
)
FORMATS = [PDF]


def format_of(content: Content) -> Format:
    """What no format recognises is left to PDF's reader, which says why it cannot be kept."""
    return next((each for each in FORMATS if each.recognises(content)), PDF)


def read_file(content: Content, passwords: Sequence[str]) -> SignedFile:
    return format_of(content).read(content, passwords)
