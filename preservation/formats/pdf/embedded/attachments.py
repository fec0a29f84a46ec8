"""Follows the signed PDFs among a file's attachments, and tells of signatures that we cannot judge.

As with any signature, one that a later revision takes away stays listed, and fails.
"""

import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace

from preservation.basics.errors import BlockedError, UnreadableError
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import Attachment, Evidence, Kind, Signature, Signed, XmlPlace
from preservation.formats.containers import ZIP, container_of
from preservation.formats.pdf.embedded.files import EmbeddedFile
from preservation.text import as_clause
from preservation.x509.certificate import fingerprint

_PDF_COST = 64 << 10  # charged for each, which bounds their number
_MEMBER_COST = 600  # bytes of memory for an entry of a ZIP archive
_MAY_BE_SIGNED = re.compile(
    r"\.(pdf|p7[ms]|asic[es]|sc[es]|[ab]doc|edoc|zip)$|signature", re.IGNORECASE
)
_ONLY_CERTIFICATES = re.compile(r"\.p7[bc]\b", re.IGNORECASE)

_REMOVED = Fault(
    Indication.FORMAT_FAILURE,
    "A later revision of the outer file removed or replaced it; get a copy from before then.",
)

Reader = Callable[[bytes], Evidence]


def follow_attachments(
    evidence: Evidence, files: list[EmbeddedFile], end: int, read: Reader
) -> Evidence:
    """The evidence with the signed PDFs as they stand in the revision that has these files."""
    earlier, current, warnings = list(evidence.attachments), [], list(evidence.warnings)
    for file in files:
        try:
            data = _pdf_in(file, warnings)
        except UnreadableError as error:
            if not file.claims_to_be_xml:  # or else that has been said
                warnings.append(
                    f'The attachment "{file.name}" was not searched for signatures: '
                    f"{as_clause(str(error))}."
                )
            continue
        if not data:
            continue
        sha256 = fingerprint(data)
        if same := next((each for each in earlier if _is_same(each, sha256)), None):
            earlier.remove(same)
            current.append(replace(same, name=file.name))
            continue
        inner = _evidence_in(data, read)
        if inner.is_signed:
            earlier = [each for each in earlier if not _is_extended(each, data)]
            current.append(Attachment(file.name, end, sha256, inner))
        else:
            warnings += [f'In the attachment "{file.name}": {each}' for each in inner.warnings]
    attachments = _with_unique_names([*current, *map(_removed, earlier)])
    return replace(evidence, attachments=attachments, warnings=tuple(dict.fromkeys(warnings)))


def _pdf_in(file: EmbeddedFile, warnings: list[str]) -> bytes | None:
    if file.place is not XmlPlace.FILE:
        return None
    container = container_of(head := file.head())
    if container is None and b"%PDF-" in head:
        file.budget.spend(_PDF_COST)
        return file.data
    if container and container.is_signed and not _ONLY_CERTIFICATES.search(file.name):
        warnings.append(
            f'The attachment "{file.name}" is {container.name}, whose signature is neither judged '
            "nor renewed."
        )
    elif container is ZIP and _has_signed_members(file):
        warnings.append(
            f'The attachment "{file.name}" is {ZIP.name} that may hold signatures, which are '
            "neither judged nor renewed."
        )
    return None


def _has_signed_members(file: EmbeddedFile) -> bool:
    data = file.data
    file.budget.require(_MEMBER_COST * data.count(b"PK\x01\x02"))
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return any(map(_MAY_BE_SIGNED.search, archive.namelist()))
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
        raise UnreadableError("It is a damaged ZIP archive.") from None


def _evidence_in(data: bytes, read: Reader) -> Evidence:
    try:
        return read(data)
    except (UnreadableError, BlockedError) as error:
        cause = as_clause(str(error))
    if b"/ByteRange" not in data:  # which is never compressed or encrypted
        return Evidence(len(data), warnings=(f"It was not searched for signatures: {cause}.",))
    sentence = f"It holds a signature that cannot be judged: {cause}."
    unread = Signature(Kind.SIGNATURE, "", "", 0, Signed(None, Fault(Indication.GENERIC, sentence)))
    return Evidence(len(data), (unread,), warnings=(sentence,))


def _is_same(attachment: Attachment, sha256: str) -> bool:
    return attachment.sha256 == sha256 and attachment.evidence.fault != _REMOVED


def _is_extended(attachment: Attachment, data: bytes) -> bool:
    """By a countersignature, say. Then the longer file holds all its signatures."""
    return fingerprint(data[: attachment.evidence.size]) == attachment.sha256


def _removed(attachment: Attachment) -> Attachment:
    return replace(attachment, evidence=replace(attachment.evidence, fault=_REMOVED))


def _with_unique_names(attachments: list[Attachment]) -> tuple[Attachment, ...]:
    named: dict[str, Attachment] = {}
    for attachment in attachments:
        name = attachment.name
        while name in named:
            name += " (earlier)"
        named[name] = replace(attachment, name=name)
    return tuple(named.values())
