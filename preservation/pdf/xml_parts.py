"""Finds the XML in a PDF: its embedded files and its XFA form (EN 319 142-2, 6.2 and 6.3)."""

import re
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pikepdf
from pikepdf import Dictionary, Name, Stream

from preservation.errors import UnreadableError
from preservation.evidence.model import XmlPlace
from preservation.pdf.revision import Revision, dictionaries, dictionary, members, text_of

MAX_XML = 32 << 20

# How a stream's data is stored, as opposed to what it is.
ENCODING_KEYS = ("/Length", "/Filter", "/DecodeParms", "/DL")

_HEAD = 1024
_VALUE_TAG = re.compile(rb"<(?:[^\s<>:]*+:)?SignatureValue")
_STARTS_AS_XML = re.compile(rb"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*(?:<|\Z)")


@dataclass(frozen=True)
class XmlPart:
    """Something that may be an XML document. A form may lie in several streams."""

    place: XmlPlace
    name: str
    streams: tuple[Stream, ...]

    def version(self, revision: Revision) -> tuple[object, ...]:
        """The same in two revisions only if the data is, and told without reading that."""
        encodings = [repr(each.get(key)) for each in self.streams for key in ENCODING_KEYS]
        return self.place, self.name, *map(revision.offset_of, self.streams), *encodings

    def xml(self) -> bytes:
        """Empty if it is something else. Raises UnreadableError if it is XML that cannot be had."""
        try:
            data = self._read()
        except (pikepdf.PikepdfError, zlib.error, RuntimeError) as error:
            if self._claims_to_be_xml() or "memory limit" in str(error):
                raise UnreadableError("it cannot be decoded") from error
            return b""
        return data if _STARTS_AS_XML.match(data) else b""

    def _read(self) -> bytes:
        too_large = UnreadableError(f"it is larger than {MAX_XML >> 20} MiB, the limit")
        lengths: list[Any] = [each.get("/Length") for each in self.streams]
        if sum(each for each in lengths if isinstance(each, int)) > MAX_XML:
            if self._claims_to_be_xml():
                raise too_large
            return b""
        if not _STARTS_AS_XML.match(_head(self.streams[0])):
            return b""
        data = bytearray()
        for stream in self.streams:
            data += stream.read_bytes()
            if len(data) > MAX_XML:
                raise too_large
        return bytes(data)

    def _claims_to_be_xml(self) -> bool:
        words = f"{self.name} {text_of(self.streams[0].get('/Subtype'))}".lower()
        return self.place is XmlPlace.XFA or "xml" in words


def may_be_signed(xml: bytes) -> bool:
    """Told without a parser. Without NULs, UTF-16 matches too."""
    narrow = xml.replace(b"\0", b"")
    # The first test is much the quicker.
    return b"SignatureValue" in narrow and _VALUE_TAG.search(narrow) is not None


def xml_parts(revision: Revision) -> list[XmlPart]:
    found: dict[tuple[int, int], XmlPart] = {}
    for specification in _file_specifications(revision):
        for stream in dictionary(specification.get("/EF")).values():
            if isinstance(stream, Stream):
                name = text_of(specification.get("/UF")) or text_of(specification.get("/F"))
                part = XmlPart(XmlPlace.FILE, name or "embedded file", (stream,))
                found.setdefault(stream.objgen, part)
    parts = list(found.values())
    form = revision.form.get("/XFA")
    if packets := tuple(each for each in members(form) or [form] if isinstance(each, Stream)):
        parts.append(XmlPart(XmlPlace.XFA, "XFA form", packets))
    return list(_told_apart(parts))


def _told_apart(parts: list[XmlPart]) -> Iterator[XmlPart]:
    """A signature in one file must not seem to be about another of the same name."""
    totals, seen = Counter(each.name for each in parts), Counter[str]()
    for part in parts:
        seen[part.name] += 1
        suffix = f" ({seen[part.name]} of {totals[part.name]})" if totals[part.name] > 1 else ""
        yield replace(part, name=part.name + suffix)


def _file_specifications(revision: Revision) -> Iterator[Dictionary]:
    yield from _tree_values(dictionary(revision.root.get("/Names")).get("/EmbeddedFiles"))
    yield from dictionaries(revision.root.get("/AF"))
    for annotations in revision.annotations:
        for annotation in annotations:
            if "/FS" in annotation:
                yield dictionary(annotation["/FS"])


def _tree_values(root: Any) -> Iterator[Dictionary]:
    nodes = [root] if isinstance(root, Dictionary) else []
    seen: set[tuple[int, int]] = set()
    for node in nodes:  # grows
        yield from dictionaries(node.get("/Names"))
        kids: Any = node.get("/Kids")
        links = {each.objgen for each in (node, kids) if getattr(each, "is_indirect", False)}
        if seen.isdisjoint(links):
            nodes += dictionaries(kids)
        seen |= links


def _head(stream: Stream) -> bytes:
    """Most attachments are not XML, and need not be inflated to see that."""
    if stream.get("/Filter") == Name.FlateDecode and "/DecodeParms" not in stream:
        return zlib.decompressobj().decompress(stream.read_raw_bytes(), _HEAD)
    return stream.read_bytes()[:_HEAD]
