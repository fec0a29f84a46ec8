"""The formats that can be kept."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from preservation.basics.content import Content
from preservation.basics.lazy import LazyModule
from preservation.formats import file_types
from preservation.formats.file_types import TypedContent
from preservation.formats.interface import Format, SignedFile
from preservation.formats.pdf import reader
from preservation.formats.xml_bytes import is_signed_xml, require_xml

if TYPE_CHECKING:
    from preservation.formats.xades import document as xml
else:
    xml = LazyModule("preservation.formats.xades.document")

PDF = Format(
    reader.is_pdf,
    reader.require_pdf,
    reader.read_document,
    reader.reopen_document,
    reader.visible_evidence,
    file_types.PDF,
)
XADES = Format(
    is_signed_xml,
    require_xml,
    lambda content, _passwords: xml.read_document(content),
    lambda content, evidence, _passwords: xml.XmlDocument(content, evidence),
    lambda content: xml.read_document(content).evidence,
    file_types.XML,
)
FORMATS = [PDF, XADES]


def identify(content: Content) -> TypedContent:
    """For a file from outside. What no format recognises is left to PDF's reader to refuse."""
    found = next((each for each in FORMATS if each.recognises(content)), PDF)
    return TypedContent(content, found.file_type)


def format_of(content: TypedContent) -> Format:
    return next(each for each in FORMATS if each.file_type is content.file_type)


def read_document(content: TypedContent, passwords: Sequence[str]) -> SignedFile:
    return format_of(content).read(content, passwords)


def read_file(content: Content, passwords: Sequence[str]) -> SignedFile:
    """One from outside, whose format is yet to be told."""
    return read_document(identify(content), passwords)
