"""Finds the signature dictionaries of a revision, and reads each one on its own."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from pikepdf.models.metadata import decode_pdf_date

from preservation.basics.content import Content
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import FieldLock, Kind, Signature, Signed, Token
from preservation.evidence.signatures.levels import CADES
from preservation.formats import cms
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.file import header_offset
from preservation.formats.pdf.syntax.objects import Dictionary, Reference
from preservation.formats.pdf.syntax.resolver import Resolver
from preservation.formats.pdf.trees import Field
from preservation.text import in_utc
from preservation.x509.certificate import Certificate

MAX_CONTENTS = 64 << 20

Ranges = tuple[tuple[int, int], ...]  # each with its start and end

_ENDS_REVISION = re.compile(rb"%%EOF[\s\0]*\Z")
_TRAITS = ("/M", "/Reason", "/Filter", "/Cert")


@dataclass(frozen=True)
class SignatureEntry:
    """A signature dictionary as it stood in the revision that brought it, not yet verified."""

    signature: Signature
    ranges: Ranges
    contents: bytes
    certificates: tuple[bytes, ...]
    reference: Reference | None
    usage_rights: bool = False

    @property
    def keys(self) -> set[object]:
        """By either of these it is known again in later revisions."""
        places = [self.signature.field_name, *filter(None, [self.reference])]
        return {(place, self.signature.kind, self.ranges) for place in places}


def entry_of(revision: Resolver, name: str, value: Any, lock: Any = None) -> SignatureEntry:
    entries, ranges = revision.dictionary(value), byte_ranges(revision, value)
    permission, locks = _restrictions(revision, entries, lock)
    signature = Signature(
        Kind.DOCUMENT_TIMESTAMP if is_timestamp(revision, entries) else Kind.SIGNATURE,
        name,
        revision.text(entries.get("/SubFilter")),
        ranges[-1][1] if ranges else 0,
        Signed(None),
        claimed_time=_claimed_time(revision.text(entries.get("/M"))),
        traits=frozenset(key for key in _TRAITS if entries.get(key) is not None),
        certifies=bool(_transforms(revision, entries, "/DocMDP")),
        permission=permission,
        locks=locks,
    )
    contents, chain = revision.get(entries, "/Contents"), entries.get("/Cert")
    certificates = map(revision.resolve, revision.array(chain) or [chain])
    return SignatureEntry(
        signature,
        ranges,
        contents if isinstance(contents, bytes) else b"",
        tuple(each for each in certificates if isinstance(each, bytes)),
        value if isinstance(value, Reference) else None,
    )


def find_entries(
    revision: PdfRevision, fields: Iterable[Field] | None = None
) -> Iterator[SignatureEntry]:
    """In these fields, or else in the form and on the pages; and then in the catalog."""
    for field in revision.field_tree if fields is None else fields:
        if is_signed(revision.resolve(value := field.inherited(revision, "/V"))):
            yield entry_of(revision, field.name, value, revision.get(field.node, "/Lock"))
    for annotation in revision.annotations() if fields is None else ():
        if is_unlisted_signature(revision, annotation):
            widget = revision.dictionary(annotation)
            name = revision.text(widget.get("/T"))
            yield entry_of(revision, name, widget["/V"], widget.get("/Lock"))
    for key, value in revision.dictionary(revision.catalog.get("/Perms")).items():
        if is_signed(revision.resolve(value)):
            entry = entry_of(revision, revision.text(key), value)
            yield replace(entry, usage_rights=key in ("/UR", "/UR3"))


def is_unlisted_signature(revision: PdfRevision, annotation: Any) -> bool:
    """Viewers show one on a page even if the form does not list it."""
    widget = revision.dictionary(annotation)
    is_signature = widget.get("/FT") == "/Sig" and is_signed(revision.get(widget, "/V"))
    return is_signature and revision.field_tree.owner_of(annotation) is None


def is_signed(value: Any) -> bool:
    """Whether a field's value claims to be a signature or time-stamp at all."""
    keys = ("/Contents", "/ByteRange")
    return isinstance(value, dict) and any(value.get(key) is not None for key in keys)


def is_timestamp(revision: Resolver, value: Dictionary) -> bool:
    """Some writers leave out /Type, so the SubFilter decides."""
    kinds = revision.get(value, "/SubFilter"), revision.get(value, "/Type")
    return bool(kinds[0] == "/ETSI.RFC3161" or kinds[1] == "/DocTimeStamp")


def is_usage_rights(revision: Resolver, value: Dictionary) -> bool:
    """By what the dictionary says of itself, for one that the catalog no longer leads to."""
    return any(_transforms(revision, value, method) for method in ("/UR", "/UR3"))


def byte_ranges(revision: Resolver, value: Any) -> Ranges:
    stated = revision.array(revision.get(value, "/ByteRange"))
    numbers = [revision.resolve(each) for each in stated[:64]]
    if len(numbers) % 2 or not all(type(each) is int and each >= 0 for each in numbers):
        return ()
    pairs = zip(numbers[::2], numbers[1::2], strict=True)
    return tuple((start, start + length) for start, length in pairs)


def revision_end(content: Content, end: int) -> int | None:
    """Where the %%EOF ends that stands just before `end`, with nothing but padding between."""
    start = max(0, end - 4096)
    found = _ENDS_REVISION.search(content.read(start, end)) if end <= content.size else None
    return start + found.start() + len(b"%%EOF") if found else None


def read_entry(entry: SignatureEntry, content: Content, known: Sequence[Certificate]) -> Signature:
    data, bad_range = _contents(entry, content)
    signature = entry.signature
    if bad_range:
        signature = replace(signature, traits=signature.traits | {"bad-range"})

    def digester(name: str) -> bytes:
        return content.digest(name, entry.ranges)

    def with_fault(signed: Signed) -> Signed:
        fault = entry.signature.signed.fault or bad_range
        return replace(signed, fault=fault) if fault else signed

    if signature.kind is Kind.DOCUMENT_TIMESTAMP:
        token: Token = cms.read_token(data, digester, known)
        token = replace(token, signed=with_fault(token.signed))
        return replace(signature, signed=token.signed, token=token)
    if signature.sub_filter == "adbe.x509.rsa_sha1":
        signed = cms.read_pkcs1(data, digester, entry.certificates)
        return replace(signature, signed=with_fault(signed))
    # Most unknown SubFilters are CMS under a national name, so they are tried as that.
    read = cms.read_signature(data, digester, known, cades=signature.sub_filter == CADES)
    return replace(
        signature,
        signed=with_fault(read.signed),
        traits=signature.traits | read.traits,
        signature_stamps=read.signature_stamps,
        content_stamps=read.content_stamps,
        attribute_certificates=read.attribute_certificates,
    )


def _contents(entry: SignatureEntry, content: Content) -> tuple[bytes, Fault | None]:
    """The signature's bytes, and a fault unless they are all that the byte range leaves out."""
    stated = entry.contents
    if len(entry.ranges) != 2 or entry.ranges[0][0] != 0:
        return stated, _range_fault("does not run from the file's start around the signature")
    if entry.signature.end > content.size:
        return stated, _range_fault("runs past the end of the file")
    start, end = entry.ranges[0][1], entry.ranges[1][0]
    gap = _unhex(content.read(start, end)) if 0 < end - start <= MAX_CONTENTS else None
    if gap is None and (shift := header_offset(content)):
        return stated, Fault(
            Indication.FORMAT_FAILURE,
            f"{shift} bytes stand before %PDF, probably from a download, and shift the byte range; "
            "remove them from a copy and add that.",
        )
    if gap is None or gap != stated:
        return stated, _range_fault("leaves out something other than the signature itself")
    if revision_end(content, entry.signature.end) is None:
        return gap, _range_fault("stops short of the end of its revision")
    return gap, None


def _unhex(gap: bytes) -> bytes | None:
    if gap[:1] + gap[-1:] != b"<>":
        return None
    digits = b"".join(gap[1:-1].split())
    try:
        return bytes.fromhex(digits.decode("ascii") + "0" * (len(digits) % 2))
    except ValueError:
        return None


def _range_fault(problem: str) -> Fault:
    sentence = f"The byte range {problem}, so it does not protect the file; get a sound copy."
    return Fault(Indication.FORMAT_FAILURE, sentence)


def _claimed_time(written: str) -> datetime | None:
    try:
        return in_utc(decode_pdf_date(written))
    except (ValueError, OverflowError):
        return None


def _transforms(revision: Resolver, value: Dictionary, method: str) -> list[Dictionary]:
    return [
        revision.dictionary(revision.get(reference, "/TransformParams"))
        for reference in revision.array(value.get("/Reference"))
        if revision.get(reference, "/TransformMethod") == method
    ]


def _restrictions(
    revision: Resolver, value: Dictionary, lock: Any
) -> tuple[int | None, tuple[FieldLock, ...]]:
    """DocMDP and FieldMDP. PDF 2.0 lets a field's lock tighten the document's permission too."""

    def permission(rule: Dictionary) -> int | None:
        stated = revision.get(rule, "/P")
        return int(stated) if stated in (1, 2, 3) else None

    rules = [*_transforms(revision, value, "/FieldMDP"), revision.dictionary(lock)]
    certified = [permission(each) or 2 for each in _transforms(revision, value, "/DocMDP")]
    locks = []
    for rule in rules:
        action = revision.text(rule.get("/Action"))
        names = () if action == "All" else map(revision.text, revision.array(rule.get("/Fields")))
        if action:
            locks.append(FieldLock(tuple(names), all_but=action != "Include"))
    strictest = min(filter(None, [*certified, *map(permission, rules)]), default=None)
    return strictest, tuple(dict.fromkeys(locks))
