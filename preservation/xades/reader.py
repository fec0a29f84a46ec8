"""Reads every signature of an XML document.

Nothing here raises on bad input: what cannot be read comes back with a fault that says so.
"""

import hashlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from preservation.errors import UnreadableError
from preservation.evidence.certificate import Certificate
from preservation.evidence.model import Kind, Signature, Signed, Token, XmlTrait
from preservation.xades.canonical import EXCLUSIVE, Method
from preservation.xades.integrity import check_integrity, fault_for
from preservation.xades.stamps import Stamps, read_stamps
from preservation.xades.structure import Structure
from preservation.xades.tree import Element, Tree, decoded, is_within, text_in
from preservation.xades.values import certificates_in


def read_signatures(data: bytes, known: Sequence[Certificate] = ()) -> list[Signature]:
    """In document order. Their names and ends are left to whoever knows where the XML lies."""
    try:
        tree = Tree(data)
        elements = tree.signatures
    except UnreadableError as error:
        return [unreadable(error)]
    known = [*certificates_in(elements), *known]
    holders: dict[Element, Stamps] = {}
    signatures = []
    for element in elements:
        try:
            structure = Structure(element, tree)
            stamps = holders[element] = read_stamps(structure, known)
            signatures.append(_signature(structure, stamps, holders, known))
        except UnreadableError as error:
            signatures.append(unreadable(error))
    return signatures


def unreadable(error: UnreadableError) -> Signature:
    return Signature(Kind.XADES, "", "", 0, Signed(None, fault_for(error)))


def _signature(
    structure: Structure,
    stamps: Stamps,
    holders: dict[Element, Stamps],
    known: Sequence[Certificate],
) -> Signature:
    signed = check_integrity(structure, known)
    outer = next((each for each in structure.element.iterancestors() if each in holders), None)
    archive = [token for _, token in stamps.archive]
    if outer is not None:
        own = len(stamps.content) + len(stamps.signature) + len(archive)
        over_it = _stamps_over(structure, outer, holders[outer])
        archive += [replace(token, stamps_covered=own + below) for token, below in over_it]
    whole = structure.canonical([structure.element], Method(EXCLUSIVE))
    data = (each.octets(Method()) for each in structure.all_references)
    return Signature(
        Kind.XADES,
        "",
        "",
        0,
        signed,
        signature_stamps=stamps.signature,
        content_stamps=stamps.content,
        archive_stamps=tuple(archive),
        claimed_time=_claimed_time(structure),
        traits=_traits(structure, is_nested=outer is not None),
        identity=_hash([decoded(structure.value)]),
        data_hash=_hash([structure.signed_bytes(), *data]) if signed.intact else "",
        # EN 319 142-1, 5.4.2.2 c
        vri_key=hashlib.sha1(whole).hexdigest().upper(),
    )


def _stamps_over(inner: Structure, outer: Element, stamps: Stamps) -> list[tuple[Token, int]]:
    """The archive stamps that cover a countersignature, each with how many of them it covers."""
    targets = [each.target for each in inner.references]
    found: list[tuple[Element, Token]] = []
    for element, token in stamps.archive:
        covered = [*element.itersiblings(preceding=True), *outer.findall("{*}SignatureValue")]
        if all(
            part is not None and any(is_within(part, each) for each in covered)
            for part in (inner.element, *targets)
        ):
            found.append((element, token))
    elements = [element for element, _ in found]
    return [(token, elements.index(element)) for element, token in found]


def _traits(structure: Structure, is_nested: bool) -> frozenset[str]:
    root = structure.tree.root
    targets = [each.target for each in structure.all_references]
    applies = {
        XmlTrait.QUALIFIED: bool(structure.signed_properties),
        XmlTrait.NESTED: is_nested,
        XmlTrait.MANIFEST: bool(structure.manifest_references),
        XmlTrait.PARTIAL: not (is_nested or structure.element is root or root in targets),
    }
    return frozenset(trait.value for trait, holds in applies.items() if holds)


def _claimed_time(structure: Structure) -> datetime | None:
    stated = structure.signed_property("SignedSignatureProperties", "SigningTime")
    # EN 319 142-2, 6.3.2.4: XFA has it in a signed property of its own.
    for reference in structure.references:
        if reference.target is not None and is_within(reference.target, structure.element):
            stated += reference.target.iter("{http://ns.adobe.com/xap/1.0/}CreateDate")
    for element in stated:
        with suppress(ValueError, OverflowError):
            claimed = datetime.fromisoformat(text_in(element).strip())
            return claimed.astimezone(UTC) if claimed.tzinfo else claimed.replace(tzinfo=UTC)
    return None


def _hash(parts: Iterable[bytes]) -> str:
    return hashlib.sha512(b"".join(hashlib.sha512(each).digest() for each in parts)).hexdigest()
