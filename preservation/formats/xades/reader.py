"""Reads every signature of an XML document.

A signature that cannot be read comes back with a fault that says so.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime

from preservation.basics.errors import UnreadableError
from preservation.evidence.model import Kind, Signature, Signed, XmlTrait
from preservation.formats.xades.canonical import EXCLUSIVE, Method
from preservation.formats.xades.integrity import check_integrity, fault_for
from preservation.formats.xades.names import DS
from preservation.formats.xades.stamps import Stamps, read_stamps, with_outer_stamps
from preservation.formats.xades.structure import Structure, is_nested
from preservation.formats.xades.tree import Element, Tree, decoded, has_words, is_within, text_in
from preservation.formats.xades.values import certificates_in
from preservation.text import in_utc
from preservation.x509.certificate import Certificate

# Adding a like element after the first, or another signature anywhere, moves nothing.
_IDLE_INDEX = re.compile(r"\[1]|(?<=xmldsig#}Signature)\[\d+]")


def read_signatures(data: bytes, known: Sequence[Certificate] = ()) -> list[Signature]:
    """In document order. Their names and ends are left to whoever knows where the XML lies."""
    try:
        return signatures_in(Tree(data), known)
    except UnreadableError as error:
        return [_unreadable(error)]


def signatures_in(tree: Tree, known: Sequence[Certificate] = ()) -> list[Signature]:
    """Raises UnreadableError only if there are too many."""
    elements = tree.signatures
    known = [*certificates_in(elements), *known]
    stamps_in: dict[Element, Stamps] = {}
    signatures = []
    for element in elements:
        try:
            structure = Structure(element, tree)
            stamps = stamps_in[element] = read_stamps(structure, known)
            outer = next((each for each in element.iterancestors() if each in stamps_in), None)
            if outer is not None:
                stamps = with_outer_stamps(structure, stamps, outer, stamps_in[outer])
            signatures.append(_signature(structure, stamps, check_integrity(structure, known)))
        except UnreadableError as error:
            signatures.append(_unreadable(error))
    return signatures


def _unreadable(error: UnreadableError) -> Signature:
    return Signature(Kind.XADES, "", "", 0, Signed(None, fault_for(error)))


def _signature(structure: Structure, stamps: Stamps, signed: Signed) -> Signature:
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
        archive_stamps=tuple(token for _, token in stamps.archive),
        claimed_time=_claimed_time(structure),
        traits=_traits(structure, signed),
        # With its data moved elsewhere, it is not the signature that it was.
        identity=_hash([decoded(structure.value), *map(str.encode, signed_places(structure))]),
        data_hash=_hash([structure.signed_bytes(), *data]) if signed.intact else "",
        # EN 319 142-1, 5.4.2.2 c
        vri_key=hashlib.sha1(whole).hexdigest().upper(),
    )


def _traits(structure: Structure, signed: Signed) -> frozenset[str]:
    applies = {
        XmlTrait.QUALIFIED: bool(structure.signed_properties),
        XmlTrait.NESTED: is_nested(structure.element),
        XmlTrait.MANIFEST: bool(structure.manifest_references),
        XmlTrait.PARTIAL: bool(signed.intact) and leaves_content_unsigned(structure),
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
            return in_utc(datetime.fromisoformat(text_in(element).strip()))
    return None


def _hash(parts: Iterable[bytes]) -> str:
    return hashlib.sha512(b"".join(hashlib.sha512(each).digest() for each in parts)).hexdigest()


def leaves_content_unsigned(structure: Structure) -> bool:
    """A countersignature signs a signature, and is not meant to sign the rest."""
    references = structure.all_references
    targets = [each.target for each in references if each.target is not None]
    if any(each.tag == DS + "SignatureValue" for each in targets):
        return False
    return bool(_content(structure).difference(*(each.signed_elements for each in references)))


def signed_places(structure: Structure) -> list[str]:
    """The path from the root to each piece of signed data.

    A reference finds its element by Id wherever it is. So a signature still verifies if that element
    is moved out of sight and another is put in its place.
    """
    root = structure.tree.root
    targets = [each.target for each in (*structure.data_references, *structure.manifest_references)]
    paths = [root.getroottree().getelementpath(each) for each in targets if each is not None]
    return [_IDLE_INDEX.sub("", f"{root.tag}/{path}") for path in paths]


def _content(structure: Structure) -> set[Element]:
    """All that stands outside the signatures, and what this one holds in its objects."""
    tree = structure.tree
    content = set(tree.root.iter("*")).difference(*(each.iter() for each in tree.signatures))
    for holder in structure.objects:
        content.update(holder.iter("*") if has_words(holder.text) else holder.iterdescendants("*"))
    return content.difference(*(each.iter() for each in structure.qualifying))
