"""Reads the time-stamps inside an XML signature, each with exactly what it covers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from preservation.basics import hashing
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import Token
from preservation.formats import cms
from preservation.formats.xades.imprints import archived_elements, stamped_bytes
from preservation.formats.xades.names import DS
from preservation.formats.xades.structure import Structure, unsigned_properties
from preservation.formats.xades.tree import Element, decoded, is_within, xades_name, xades_path
from preservation.formats.xades.values import items_in
from preservation.x509.certificate import Certificate

MAX_STAMPS = 200

_OVER_CONTENT = ("AllDataObjectsTimeStamp", "IndividualDataObjectsTimeStamp")


@dataclass(frozen=True)
class Stamps:
    content: tuple[Token, ...]
    signature: tuple[Token, ...]
    archive: tuple[tuple[Element, Token], ...]  # oldest first, each with its property


def read_stamps(structure: Structure, known: Sequence[Certificate]) -> Stamps:
    if len(structure.element.findall(".//{*}EncapsulatedTimeStamp")) > MAX_STAMPS:
        raise UnreadableError(f"The signature has more than {MAX_STAMPS} time-stamps, the limit")
    content = [
        token
        for name in _OVER_CONTENT
        for element in structure.signed_property("SignedDataObjectProperties", name)
        for token in _tokens(element, structure, known)
    ]
    properties = unsigned_properties(structure.element)
    over_value = [each for each in properties if xades_name(each) == "SignatureTimeStamp"]
    signature: list[Token] = []
    archive: list[tuple[Element, Token]] = []
    for element in properties:
        if element in over_value:
            signature += _tokens(element, structure, known)
            over_value.remove(element)
        elif xades_name(element) == "ArchiveTimeStamp":
            earlier = [*content, *signature, *(token for _, token in archive)]
            items = items_in(archived_elements(structure, element))
            items += [item for token in earlier for item in token.signed.validation_data]
            # The count runs through all signature stamps before it reaches an archive stamp, so it
            # must stop short if one of them is still to come.
            covered = len(content) + len(signature) if over_value else len(earlier)
            # Tokens of one property stand side by side, and none of them covers another.
            archive += [
                (element, replace(token, covers=frozenset(items), stamps_covered=covered))
                for token in _tokens(element, structure, known)
            ]
    return Stamps(tuple(content), tuple(signature), tuple(archive))


def with_outer_stamps(inner: Structure, own: Stamps, outer: Element, stamps: Stamps) -> Stamps:
    """A countersignature's stamps, and the archive stamps of `outer` that cover it and its data."""
    parts = [inner.element, *(each.target for each in inner.references)]

    def covers_it(stamp: Element) -> bool:
        covered = [*stamp.itersiblings(preceding=True), *outer.findall(DS + "SignatureValue")]
        return all(
            part is not None and any(is_within(part, each) for each in covered) for part in parts
        )

    over_it = [(element, token) for element, token in stamps.archive if covers_it(element)]
    elements = [element for element, _ in over_it]
    count = len(own.content) + len(own.signature) + len(own.archive)
    added = [
        (element, replace(token, stamps_covered=count + elements.index(element)))
        for element, token in over_it
    ]
    return replace(own, archive=(*own.archive, *added))


def _tokens(stamp: Element, structure: Structure, known: Sequence[Certificate]) -> list[Token]:
    holders = xades_path([stamp], "EncapsulatedTimeStamp")
    try:
        if not holders:
            raise UnreadableError("The time-stamp holds no RFC 3161 token")
        stamped, encoded = stamped_bytes(structure, stamp), [decoded(each) for each in holders]
    except UnreadableError as error:
        return [Token(cms.unreadable(error))]
    return [
        cms.read_token(each, lambda name: hashing.digest(name, stamped), known) for each in encoded
    ]
