"""Finds every signature dictionary of a PDF, and reads each one on its own."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import pikepdf
from pikepdf import Dictionary, Name
from pikepdf.models.metadata import decode_pdf_date

from preservation.errors import UnreadableError
from preservation.evidence import cms
from preservation.evidence.certificate import Certificate, read_certificate
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.levels import CADES
from preservation.evidence.model import FieldLock, Kind, Signature, Signed, Token
from preservation.pdf.content import Content
from preservation.pdf.revision import (
    Revision,
    dictionaries,
    dictionary,
    header_offset,
    members,
    text_of,
)
from preservation.text import in_utc

MAX_SIGNATURES = 1000
MAX_CONTENTS = 64 << 20

_ENDS_REVISION = re.compile(rb"%%EOF[\s\0]*\Z")


@dataclass(frozen=True)
class Entry:
    """A signature dictionary, found but not yet read."""

    name: str
    value: Dictionary
    lock: Any
    ranges: tuple[tuple[int, int], ...]  # each with its start and end
    usage_rights: bool = False

    @property
    def end(self) -> int:
        return self.ranges[-1][1] if self.ranges else 0


def entry_of(name: str, value: Any, lock: Any = None, usage_rights: bool = False) -> Entry:
    return Entry(name, value, lock, _ranges(value), usage_rights)


def find_entries(revision: Revision) -> list[Entry]:
    """By where their byte ranges end. The form's fields come first, then those outside it."""
    found: dict[object, Entry] = {}

    def note(name: str, value: Any, lock: Any = None, usage_rights: bool = False) -> None:
        if is_signed(value):
            entry = entry_of(name, value, lock, usage_rights)
            found.setdefault(value.objgen if value.is_indirect else (name, entry.ranges), entry)

    for field in revision.fields:
        note(field.name, field.value, field.node.get("/Lock"))
    in_form = {widget.objgen for field in revision.fields for widget in field.widgets}
    for annotations in revision.annotations:
        for widget in annotations:
            if widget.objgen not in in_form and widget.get("/FT") == Name.Sig:
                note(text_of(widget.get("/T")), widget.get("/V"), widget.get("/Lock"))
    for key, value in dictionary(revision.root.get("/Perms")).items():
        note(key[1:], value, usage_rights=key in ("/UR", "/UR3"))
    if len(found) > MAX_SIGNATURES:
        raise UnreadableError(f"It has more than {MAX_SIGNATURES} signatures, the limit.")
    return sorted(found.values(), key=lambda entry: entry.end)


def is_signed(value: Any) -> bool:
    """Whether a field's value claims to be a signature or time-stamp at all."""
    return isinstance(value, Dictionary) and ("/Contents" in value or "/ByteRange" in value)


def is_timestamp(value: Dictionary) -> bool:
    """Some writers leave out /Type, so the SubFilter decides."""
    return value.get("/SubFilter") == "/ETSI.RFC3161" or value.get("/Type") == "/DocTimeStamp"


def ends_revision(content: Content, end: int) -> bool:
    return end <= content.size and bool(_ENDS_REVISION.search(content.read(end - 4096, end)))


def read_entry(entry: Entry, revision: Revision, known: Sequence[Certificate]) -> Signature:
    value, content = entry.value, revision.content
    data, bad_range = _contents(entry, revision)
    permission, locks = _restrictions(entry)
    keys = {key for key in ("/M", "/Reason", "/Filter", "/Cert") if key in value}
    signature = Signature(
        Kind.DOCUMENT_TIMESTAMP if is_timestamp(value) else Kind.SIGNATURE,
        entry.name,
        text_of(value.get("/SubFilter")),
        entry.end,
        Signed(None),
        claimed_time=_claimed_time(value),
        traits=frozenset(keys | {"bad-range"} if bad_range else keys),
        certifies=bool(_transforms(value, "/DocMDP")),
        permission=permission,
        locks=locks,
    )

    def digester(name: str) -> bytes:
        return content.digest(name, entry.ranges)

    def with_range_fault(signed: Signed) -> Signed:
        return replace(signed, fault=bad_range) if bad_range else signed

    if signature.kind is Kind.DOCUMENT_TIMESTAMP:
        token: Token = cms.read_token(data, digester, known)
        token = replace(token, signed=with_range_fault(token.signed))
        return replace(signature, signed=token.signed, token=token)
    if signature.sub_filter == "adbe.x509.rsa_sha1":
        signed = cms.read_pkcs1(data, digester, _chain(value.get("/Cert")))
        return replace(signature, signed=with_range_fault(signed))
    # Most unknown SubFilters are CMS under a national name, so they are tried as that.
    read = cms.read_signature(data, digester, known, cades=signature.sub_filter == CADES)
    return replace(
        signature,
        signed=with_range_fault(read.signed),
        traits=signature.traits | read.traits,
        signature_stamps=read.signature_stamps,
        content_stamps=read.content_stamps,
        attribute_certificates=read.attribute_certificates,
    )


def _ranges(value: Dictionary) -> tuple[tuple[int, int], ...]:
    numbers = members(value.get("/ByteRange"))
    if len(numbers) % 2 or not all(type(each) is int and each >= 0 for each in numbers):
        return ()
    pairs = zip(numbers[:64:2], numbers[1:64:2], strict=True)
    return tuple((start, start + length) for start, length in pairs)


def _contents(entry: Entry, revision: Revision) -> tuple[bytes, Fault | None]:
    """The signature's bytes, and a fault unless they are all that the byte range leaves out."""
    content, string = revision.content, entry.value.get("/Contents")
    stated = bytes(string) if isinstance(string, pikepdf.String) else b""
    if len(entry.ranges) != 2 or entry.ranges[0][0] != 0:
        return stated, _range_fault("does not run from the file's start around the signature")
    if entry.end > content.size:
        return stated, _range_fault("runs past the end of the file")
    start, end = entry.ranges[0][1], entry.ranges[1][0]
    gap = _unhex(content.read(start, end)) if 0 < end - start <= MAX_CONTENTS else None
    if gap is None and (shift := header_offset(content)):
        return stated, Fault(
            Indication.FORMAT_FAILURE,
            f"{shift} bytes stand before %PDF, probably from a download, and shift the byte range; "
            "remove them from a copy and add that.",
        )
    # /Contents is never encrypted, but qpdf decrypts it in a dictionary that lacks /Type /Sig.
    garbled = revision.pdf.is_encrypted and entry.value.get("/Type") != Name.Sig
    if gap is None or not (gap == stated or garbled):
        return stated, _range_fault("leaves out something other than the signature itself")
    if not ends_revision(content, entry.end):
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


def _chain(value: Any) -> list[Certificate]:
    chain = []
    for each in members(value) or [value]:
        with suppress(UnreadableError):
            if isinstance(each, pikepdf.String):
                chain.append(read_certificate(bytes(each)))
    return chain


def _claimed_time(value: Dictionary) -> datetime | None:
    try:
        return in_utc(decode_pdf_date(text_of(value.get("/M"))))
    except (ValueError, OverflowError):
        return None


def _transforms(value: Dictionary, method: str) -> list[Dictionary]:
    return [
        dictionary(reference.get("/TransformParams"))
        for reference in dictionaries(value.get("/Reference"))
        if reference.get("/TransformMethod") == method
    ]


def _restrictions(entry: Entry) -> tuple[int | None, tuple[FieldLock, ...]]:
    """DocMDP and FieldMDP. PDF 2.0 lets a field's lock tighten the document's permission too."""
    rules = [*_transforms(entry.value, "/FieldMDP"), dictionary(entry.lock)]
    permissions: list[Any] = [each.get("/P", 2) for each in _transforms(entry.value, "/DocMDP")]
    permissions += [each.get("/P") for each in rules]
    locks = []
    for rule in rules:
        action = text_of(rule.get("/Action"))
        names = () if action == "All" else tuple(map(text_of, members(rule.get("/Fields"))))
        if action:
            locks.append(FieldLock(names, all_but=action != "Include"))
    permission = min(
        (each for each in permissions if type(each) is int and 0 < each < 4), default=None
    )
    return permission, tuple(dict.fromkeys(locks))
