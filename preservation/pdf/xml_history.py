"""Follows a PDF's XML signatures from revision to revision.

A signature dates from the revision since which it has been there unchanged; stamps and data that
were added to it date from their own. One that a revision takes away stays listed, with a fault.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import pikepdf

from preservation.errors import BlockedError, UnreadableError
from preservation.evidence.certificate import Certificate
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import Evidence, Kind, Signature, Token, XmlPlace
from preservation.pdf.revision import MAX_DECODED, Revision
from preservation.pdf.xml_parts import MAX_XML, XmlPart, may_be_signed, xml_parts

MAX_BETWEEN = 200  # revisions looked at between two PDF signatures


def follow_xml(
    evidence: Evidence, previous: Revision | None, revision: Revision, *, thorough: bool
) -> Evidence:
    """The evidence with the XML signatures as they stand in `revision`.

    Revisions in between have no PDF signature to mark them. They are opened only if signed XML is
    seen at either end, or if `thorough`.
    """
    direct = _step(evidence, previous, revision)
    if not thorough and not any(each.kind is Kind.XADES for each in direct.signatures):
        return direct
    between = _revisions_between(previous, revision)
    if not between:
        return direct
    if len(between) == MAX_BETWEEN:
        remark = f"Only {MAX_BETWEEN} revisions in a row are searched for XML signatures."
        evidence = replace(evidence, remarks=(*evidence.remarks, remark))
    for each in [*between, revision]:
        evidence, previous = _step(evidence, previous, each), each
    return evidence


def _revisions_between(previous: Revision | None, revision: Revision) -> list[Revision]:
    """Oldest first, and as far back as they can be opened."""
    found: list[Revision] = []
    with suppress(UnreadableError, BlockedError, pikepdf.PikepdfError):
        while len(found) < MAX_BETWEEN:
            end = revision.end_of_predecessor(previous.end if previous else 0)
            if end is None:
                break
            revision = Revision(revision.content, end, [revision.password])
            found.insert(0, revision)
    return found


def _step(evidence: Evidence, previous: Revision | None, revision: Revision) -> Evidence:
    parts = xml_parts(revision)
    before = [each.version(previous) for each in xml_parts(previous)] if previous else []
    if before == [each.version(revision) for each in parts]:
        return evidence
    known = [item for item in evidence.positions if isinstance(item, Certificate)]
    found, remarks = _read_parts(parts, known)
    # Not `revision.end`, which may take in a line end, depending on how the revision was found.
    end = revision.end_of_marker()
    earlier = [each for each in evidence.signatures if each.kind is Kind.XADES]
    signatures = [each for each in evidence.signatures if each.kind is not Kind.XADES]
    positions = dict(evidence.positions)
    for signature in found:
        old = next((each for each in earlier if _is_same(each, signature)), None)
        signatures.append(_dated(signature, old, end))
        if old:
            earlier.remove(old)
            if not _tokens_in(old) <= _tokens_in(signature):
                remarks.append(f'A later revision took time-stamps out of "{old.field_name}".')
        for item in signature.carried:
            positions[item] = min(end, positions.get(item, end))
    return replace(
        evidence,
        signatures=(*signatures, *map(_removed, earlier)),
        positions=positions,
        remarks=tuple(dict.fromkeys([*evidence.remarks, *remarks])),
    )


def _read_parts(
    parts: list[XmlPart], known: Sequence[Certificate]
) -> tuple[list[Signature], list[str]]:
    """Their signatures, and a remark for each part that could not be searched."""
    found: list[Signature] = []
    remarks, room = [], MAX_DECODED
    for part in parts:
        try:
            if room < 0:
                raise UnreadableError(
                    f"the file has over {MAX_DECODED >> 20} MiB of XML, the limit"
                )
            data = part.xml()
        except UnreadableError as error:
            remarks.append(f'"{part.name}" was not searched for XML signatures: {error}.')
            room -= MAX_XML
            continue
        room -= len(data)
        if may_be_signed(data):
            found += _read_part(part, data, known)
    return found, remarks


def _read_part(part: XmlPart, data: bytes, known: Sequence[Certificate]) -> list[Signature]:
    from preservation.xades.reader import read_signatures  # slow to import, and rarely needed

    return [
        replace(
            signature,
            field_name=f"{part.name}#{number}",
            sub_filter=part.place.value,
            vri_key=signature.vri_key if part.place is XmlPlace.XFA else "",
        )
        for number, signature in enumerate(read_signatures(data, known), 1)
    ]


def _is_same(old: Signature, new: Signature) -> bool:
    """In a file of the same name, or else that name now stands for something it does not sign."""
    if not old.identity:  # one that could not be read is known only by its place
        return old.field_name == new.field_name
    old_file, new_file = (each.field_name.rpartition("#")[0] for each in (old, new))
    return (old_file, old.identity) == (new_file, new.identity)


def _tokens_in(signature: Signature) -> set[tuple[datetime | None, int]]:
    return {(each.time, each.serial) for each in signature.inner_stamps}


def _dated(new: Signature, old: Signature | None, end: int) -> Signature:
    facts = new.data_hash, new.signed.signer, new.signed.fault
    if old is None or facts != (old.data_hash, old.signed.signer, old.signed.fault):
        return replace(new, end=end)
    since = {replace(each, position=0): each.position for each in old.inner_stamps}

    def dated(tokens: tuple[Token, ...]) -> tuple[Token, ...]:
        return tuple(replace(each, position=since.get(each, end)) for each in tokens)

    return replace(
        new,
        end=old.end,
        signature_stamps=dated(new.signature_stamps),
        archive_stamps=dated(new.archive_stamps),
    )


def _removed(signature: Signature) -> Signature:
    sentence = (
        "A later revision removed or replaced this XML signature; "
        f"rely only on the file's first {signature.end} bytes."
    )
    signed = replace(signature.signed, fault=Fault(Indication.FORMAT_FAILURE, sentence))
    return replace(signature, signed=signed, vri_key="")
