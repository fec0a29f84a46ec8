"""Finds a PDF's embedded files and its XFA form (EN 319 142-2, 6.2 and 6.3)."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from preservation.basics.errors import UnreadableError
from preservation.evidence.model import XmlPlace
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.budget import Budget
from preservation.formats.pdf.syntax.file import HEAD
from preservation.formats.pdf.syntax.objects import Stream
from preservation.formats.pdf.trees import name_tree_entries
from preservation.formats.xml_bytes import MAX_XML, may_be_xml


@dataclass(frozen=True)
class EmbeddedFile:
    """A form may lie in several streams."""

    revision: PdfRevision
    place: XmlPlace
    name: str
    streams: tuple[Stream, ...]

    @property
    def budget(self) -> Budget:
        return self.revision.file.budget.for_attachments

    @property
    def version(self) -> tuple[object, ...]:
        """The same in two revisions only if the data is, and told without reading that."""
        stored = ((each.start, repr(self.revision.filters(each))) for each in self.streams)
        return self.place, self.name, *stored

    def head(self) -> bytes:
        """Most attachments hold no signature, and need not be inflated to see that."""
        return self.revision.head(self.streams[0], HEAD) or self.data[:HEAD]

    def xml(self) -> bytes:
        """Empty if it is something else. Raises UnreadableError if it is XML that cannot be had."""
        try:
            if not may_be_xml(self.head()):
                return b""
        except UnreadableError:
            if self.claims_to_be_xml:
                raise
            return b""
        if sum(each.length for each in self.streams) > MAX_XML or len(self.data) > MAX_XML:
            raise UnreadableError(f"It is larger than {MAX_XML >> 20} MiB, the limit.")
        return self.data if may_be_xml(self.data) else b""

    @property
    def claims_to_be_xml(self) -> bool:
        kind = self.revision.text(self.streams[0].entries.get("/Subtype"))
        return self.place is XmlPlace.XFA or "xml" in f"{self.name} {kind}".lower()

    @cached_property
    def data(self) -> bytes:
        """Raises UnreadableError if it cannot be had, as does `head`."""
        parts = [self.revision.data(each, self.budget) for each in self.streams]
        return parts[0] if len(parts) == 1 else b"".join(parts)


def embedded_files(revision: PdfRevision) -> list[EmbeddedFile]:
    found: dict[Stream, EmbeddedFile] = {}
    for specification in map(revision.dictionary, _file_specifications(revision)):
        name = revision.text(specification.get("/UF")) or revision.text(specification.get("/F"))
        for stream in map(revision.resolve, revision.dictionary(specification.get("/EF")).values()):
            if isinstance(stream, Stream):
                file = EmbeddedFile(revision, XmlPlace.FILE, name or "embedded file", (stream,))
                found.setdefault(stream, file)
    files = list(found.values())
    form = revision.form.get("/XFA")
    packets = map(revision.resolve, revision.array(form) or [form])
    if streams := tuple(each for each in packets if isinstance(each, Stream)):
        files.append(EmbeddedFile(revision, XmlPlace.XFA, "XFA form", streams))
    return list(_told_apart(files))


def _told_apart(files: list[EmbeddedFile]) -> Iterator[EmbeddedFile]:
    """A signature in one file must not seem to be about another of the same name."""
    totals, seen = Counter(each.name for each in files), Counter[str]()
    for file in files:
        seen[file.name] += 1
        suffix = f" ({seen[file.name]} of {totals[file.name]})" if totals[file.name] > 1 else ""
        yield replace(file, name=file.name + suffix)


def _file_specifications(revision: PdfRevision) -> Iterator[Any]:
    yield from name_tree_entries(
        revision, revision.get(revision.catalog.get("/Names"), "/EmbeddedFiles")
    )
    yield from revision.array(revision.catalog.get("/AF"))
    for page in revision.page_tree.pages:
        yield from revision.array(revision.get(page.node, "/AF"))
    for annotation in revision.annotations():
        yield revision.get(annotation, "/FS")
