"""Follows a PDF's XML signatures from revision to revision.

A signature dates from the revision since which it has been there unchanged; stamps and data that
were added to it date from their own. One that a revision takes away stays listed, with a fault.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from preservation.basics.errors import UnreadableError
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import Evidence, Kind, Signature, Token, XmlPlace
from preservation.formats.pdf.embedded import xades
from preservation.formats.pdf.embedded.files import EmbeddedFile
from preservation.formats.xml_bytes import may_be_signed, memory_to_parse
from preservation.text import as_clause
from preservation.x509.certificate import Certificate


def follow_xml(evidence: Evidence, files: list[EmbeddedFile], end: int) -> Evidence:
    """The evidence with the XML signatures as they stand in the revision that has these files."""
    known = [item for item in evidence.positions if isinstance(item, Certificate)]
    found, remarks = _read_files(files, known)
    warnings = tuple(dict.fromkeys([*evidence.warnings, *remarks]))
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
        for item in signature.validation_data:
            positions[item] = min(end, positions.get(item, end))
    return replace(
        evidence,
        signatures=(*signatures, *map(_removed, earlier)),
        positions=positions,
        remarks=tuple(dict.fromkeys([*evidence.remarks, *remarks])),
        warnings=warnings,
    )


def _read_files(
    files: list[EmbeddedFile], known: Sequence[Certificate]
) -> tuple[list[Signature], list[str]]:
    """Their signatures, and a remark for each file that could not be searched."""
    found: list[Signature] = []
    remarks = []
    for file in files:
        try:
            if may_be_signed(data := file.xml()):
                file.budget.require(memory_to_parse(data))
                found += _read_file(file, data, known)
        except UnreadableError as error:
            remarks.append(
                f'"{file.name}" was not searched for XML signatures: {as_clause(str(error))}.'
            )
    return found, remarks


def _read_file(file: EmbeddedFile, data: bytes, known: Sequence[Certificate]) -> list[Signature]:
    return [
        replace(
            signature,
            field_name=f"{file.name}#{number}",
            sub_filter=file.place.value,
            vri_key=signature.vri_key if file.place is XmlPlace.XFA else "",
        )
        for number, signature in enumerate(xades.read_signatures(data, known), 1)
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
