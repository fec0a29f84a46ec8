"""Reads a PDF's evidence, from the first revision that was signed to the last."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

from preservation.basics.content import MAX_SIZE, Content
from preservation.basics.errors import UnreadableError
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import Change, ChangeKind, Evidence, Kind, Signature
from preservation.evidence.signatures.judgement import Judgement
from preservation.formats import cms
from preservation.formats.containers import container_of
from preservation.formats.file_types import PDF
from preservation.formats.interface import InnerTimestamper, RevisionDraft
from preservation.formats.pdf.byte_ranges import Claim, damaged_entry, find_claims
from preservation.formats.pdf.embedded.augmentation import prepare_revision
from preservation.formats.pdf.embedded.files import embedded_files
from preservation.formats.pdf.fields import Ranges, find_entries, revision_end
from preservation.formats.pdf.history import MAX_SIGNATURES, History
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.stamping import data_revision
from preservation.formats.pdf.syntax.budget import Budget
from preservation.formats.pdf.syntax.file import (
    HEAD,
    DamagedFileError,
    PdfFile,
    header_offset,
    last_eof,
)
from preservation.formats.xml_bytes import may_be_signed

MAX_NESTING = 3  # of PDFs that are attached to one another

_CLAIM_COST = 400  # bytes of memory
_MOST_LOST = 50
_EOF = re.compile(rb"%%EOF")
_INCOMPARABLE = "bytes were added that cannot be compared with those before them"

_MOST_SIGNATURES = 100
_LARGEST_VALUE = 4 << 20


@dataclass(frozen=True)
class PdfDocument:
    """A PDF that has been read: its evidence, and what it takes to go on from its last revision."""

    evidence: Evidence
    revision: PdfRevision
    content: Content
    file_type = PDF

    def extended(self, update: bytes) -> "PdfDocument":
        """With one more revision. What was worked out from the old bytes still holds."""
        content, before = self.content.extended(update), self.revision
        budget = before.file.budget
        budget.renew(content.size)
        read = partial(_read_attachment, before.passwords, budget, 0)
        history = History(before, self.evidence, content, read)
        history.advance_to(last_eof(content))
        return PdfDocument(history.finish(), history.revision, content)

    def prepare_revision(
        self, judgement: Judgement, timestamper: InnerTimestamper
    ) -> Callable[[int], RevisionDraft]:
        return prepare_revision(self.revision, self.evidence, judgement, timestamper)

    def data_revision(self, judgement: Judgement, timestamper: InnerTimestamper | None) -> bytes:
        return data_revision(self.revision, judgement.to_embed)


def is_pdf(content: Content) -> bool:
    head = content.read(0, HEAD)
    return b"%PDF-" in head and container_of(head) is None


def require_pdf(content: Content) -> None:
    """What can be told without reading it all."""
    if content.size > MAX_SIZE:
        raise UnreadableError(f"It is larger than {MAX_SIZE >> 30} GiB, the limit.")
    if container := container_of(content.read(0, HEAD)):
        raise UnreadableError(container.sentence)
    header_offset(content)


def read_document(content: Content, passwords: Sequence[str] = ()) -> PdfDocument:
    """Raises UnreadableError if it is no whole PDF, and BlockedError if it needs a password.

    An archive may hold a container from before `require_pdf` refused those. It is read as far as
    it takes to keep it stamped, and never passes.
    """
    read = partial(_read, content, passwords, Budget.for_file(content.size), 0)
    if (container := container_of(content.read(0, HEAD))) is None:
        return read()
    try:
        document = read()
    except UnreadableError:
        raise UnreadableError(container.sentence) from None
    fault = Fault(Indication.GENERIC, container.sentence)
    return replace(document, evidence=replace(document.evidence, fault=fault))


def reopen_document(content: Content, evidence: Evidence, passwords: Sequence[str]) -> PdfDocument:
    """`evidence` is what was read from these very bytes before."""
    return PdfDocument(evidence, PdfRevision.open(content, last_eof(content), passwords), content)


def _read_attachment(passwords: Sequence[str], budget: Budget, depth: int, data: bytes) -> Evidence:
    if depth >= MAX_NESTING:
        raise UnreadableError(f"It lies more than {MAX_NESTING} attachments deep, the limit.")
    return _read(Content.of(data), passwords, budget.for_attachments, depth + 1).evidence


def _read(content: Content, passwords: Sequence[str], budget: Budget, depth: int) -> PdfDocument:
    claims = _claims(PdfFile(content, content.size, header_offset(content), budget))
    last = last_eof(content)
    ends = {last, *(each.revision_end for each in claims if each.revision_end)}
    first, damaged = _open_first(content, sorted(ends), passwords, budget)
    if earlier := _earlier_ends(first):
        ends |= earlier
        first, damaged = _open_first(content, sorted(ends), passwords, budget)

    changes = tuple(Change(ChangeKind.UNCLAIMED, first.end, _INCOMPARABLE) for _ in damaged[:1])
    read = partial(_read_attachment, passwords, budget, depth)
    history = History(first, Evidence(0, changes=changes), content, read)
    history.take_in_first()
    for end in sorted(ends):
        try:
            history.advance_to(end)
        except DamagedFileError:
            if end == last:
                raise
    _add_damaged_signatures(history, claims)
    return PdfDocument(history.finish(), history.revision, content)


def _claims(file: PdfFile) -> list[Claim]:
    claims: dict[object, Claim] = {}
    for claim in find_claims(file):
        claims.setdefault(claim.ranges, claim)
        file.budget.spend(_CLAIM_COST)
    if sum(each.revision_end is not None for each in claims.values()) > MAX_SIGNATURES:
        raise UnreadableError(f"It has more than {MAX_SIGNATURES} signatures, the limit.")
    return list(claims.values())


def _open_first(
    content: Content, ends: list[int], passwords: Sequence[str], budget: Budget
) -> tuple[PdfRevision, list[int]]:
    """The first of these revisions that opens, and those before it that do not."""
    for index, end in enumerate(ends[:-1]):
        with suppress(DamagedFileError):
            return PdfRevision.open(content, end, passwords, budget), ends[:index]
    return PdfRevision.open(content, ends[-1], passwords, budget), ends[:-1]


def _earlier_ends(first: PdfRevision) -> set[int]:
    """Those of the revisions before this one that may hold something signed."""
    entries = [each for each in find_entries(first) if not each.usage_rights]
    ends = {revision_end(first.content, each.signature.end) for each in entries}
    # Until a PDF signature is applied, a signed attachment may be all that there is.
    if not any(each.signature.kind is Kind.SIGNATURE for each in entries) or _has_signed_xml(first):
        for section in first.table.sections:
            previous = section.trailer.get("/Prev")
            # The first section of a linearized file points forward, and ends no revision.
            if not (type(previous) is int and previous + first.file.shift > section.start):
                found = next(first.file.search(_EOF, section.end), None)
                ends.add(found and found[0] + len(found[1]))
    return {each for each in ends if each and each < first.end}


def _has_signed_xml(revision: PdfRevision) -> bool:
    for file in embedded_files(revision) if len(revision.table.sections) > 1 else ():
        with suppress(UnreadableError):
            if may_be_signed(file.xml()):
                return True
    return False


def _add_damaged_signatures(history: History, claims: list[Claim]) -> None:
    """Signatures that are in the bytes, though no revision leads to them."""
    found = {each.ranges for each in history.entries}
    is_signed = any(each.signature.kind is Kind.SIGNATURE for each in history.entries)
    # One that does not fit this file is left over from another, and matters only if it is alone.
    lost = [
        each for each in claims if each.ranges not in found and (each.revision_end or not is_signed)
    ]
    for claim in lost[:_MOST_LOST]:
        if entry := damaged_entry(history.revision, claim):
            history.add_entry(entry)


def visible_evidence(content: Content) -> Evidence:
    """What can be seen of a PDF that cannot be opened, since signatures are never encrypted.

    That tells how soon the file must be opened. It lacks the DSS, and is no ground for a verdict.
    """
    claims = find_claims(PdfFile(content, content.size, 0, Budget.for_file(content.size)))
    fitting = (each.ranges for each in claims if each.revision_end)
    found = dict.fromkeys(islice(fitting, _MOST_SIGNATURES))
    signatures = sorted(
        (_visible_signature(content, each) for each in found), key=lambda each: each.end
    )
    positions = {
        item: each.position for each in reversed(signatures) for item in each.validation_data
    }
    return Evidence(content.size, tuple(signatures), positions)


def _visible_signature(content: Content, ranges: Ranges) -> Signature:
    (_, start), (stop, end) = ranges
    digits = re.sub(rb"[^0-9A-Fa-f]", b"", content.read(start, min(stop, start + _LARGEST_VALUE)))
    value = bytes.fromhex(digits.decode() + "0" * (len(digits) % 2))
    digester = partial(content.digest, ranges=ranges)
    token = cms.read_token(value, digester)
    if token.time:
        return Signature(Kind.DOCUMENT_TIMESTAMP, "", "", end, token.signed, token)
    read = cms.read_signature(value, digester, (), cades=False)
    return Signature(Kind.SIGNATURE, "", "", end, read.signed, None, read.signature_stamps)
