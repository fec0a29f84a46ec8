"""Signed XML as a file of its own. A revision is the whole file, with its signatures augmented."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import Evidence
from preservation.evidence.signatures.judgement import Judgement
from preservation.formats.file_types import XML
from preservation.formats.interface import InnerTimestamper, RevisionDraft
from preservation.formats.xades.comparison import is_augmentation
from preservation.formats.xades.reader import signatures_in
from preservation.formats.xades.tree import Tree
from preservation.formats.xades.upkeep import add_remaining, with_data_alone, with_stamps
from preservation.formats.xml_bytes import is_signed_xml, memory_to_parse, require_xml

MAX_MEMORY = 400 << 20  # for one parsed copy

_SUB_FILTER = "XML"


@dataclass(frozen=True)
class XmlDocument:
    content: Content
    evidence: Evidence
    file_type = XML

    def extended(self, update: bytes) -> "XmlDocument":
        """`update` is the whole new file, so nothing but this check ties it to the old one."""
        after = read_document(Content.of(update))
        may_follow = len(update) >= self._least_next_size and is_signed_xml(after.content)
        if not (may_follow and is_augmentation(self._data, update, needs_stamp=False)):
            raise UnreadableError(
                "it is not the same XML with only time-stamps and validation data added"
            )
        return after

    def prepare_revision(
        self, judgement: Judgement, timestamper: InnerTimestamper
    ) -> Callable[[int], RevisionDraft]:
        raise UnreadableError(
            "An XML file takes no document time-stamp; evidence records renew it."
        )

    def data_revision(self, judgement: Judgement, timestamper: InnerTimestamper | None) -> bytes:
        original = self._data
        stamped = with_stamps(original, judgement, timestamper) if timestamper else None
        result = stamped or with_data_alone(original, judgement)
        # There is no DSS for the data of signatures that must stay as they are.
        if not add_remaining(result, judgement.to_embed) or result.data == original:
            cause = next(iter(result.obstacles), "It lacks no validation data")
            raise UnreadableError(f"{cause}.")
        return result.data.ljust(self._least_next_size, b"\n")

    @property
    def _least_next_size(self) -> int:
        """Written anew, XML may shrink. But revisions are told apart by their size, and a record
        proves every position up to one beyond its own revision."""
        return self.content.size + 2

    @property
    def _data(self) -> bytes:
        return self.content.read(0, self.content.size)


def read_document(content: Content) -> XmlDocument:
    """Raises UnreadableError unless it is well-formed XML with a signature."""
    require_xml(content)
    data, size = content.read(0, content.size), content.size
    if memory_to_parse(data) > MAX_MEMORY:
        raise UnreadableError("It has over a million tags and attributes, the limit for XML.")
    try:
        found = signatures_in(Tree(data))
    except UnreadableError as error:
        raise UnreadableError(f"{error}; ask its sender for a file that can be checked.") from error
    if not found:
        raise UnreadableError("It has no XML signature; only PDFs and signed XML can be preserved.")
    signatures = tuple(
        replace(each, field_name=f"XML#{number}", sub_filter=_SUB_FILTER, end=size, vri_key="")
        for number, each in enumerate(found, 1)
    )
    positions = {item: size for each in signatures for item in each.validation_data}
    return XmlDocument(content, Evidence(size, signatures, positions))
