"""Reads the time-stamps inside an XML signature, each with exactly what it covers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from preservation.errors import UnreadableError
from preservation.evidence import cms, crypto
from preservation.evidence.certificate import Certificate
from preservation.evidence.model import Token
from preservation.xades.structure import Structure, unsigned_properties
from preservation.xades.tree import Element, decoded, xades_name, xades_path
from preservation.xades.values import items_in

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
    signature: list[Token] = []
    archive: list[tuple[Element, Token]] = []
    for element in unsigned_properties(structure.element):
        if xades_name(element) == "SignatureTimeStamp":
            signature += _tokens(element, structure, known)
        elif xades_name(element) == "ArchiveTimeStamp":
            earlier = [*content, *signature, *(token for _, token in archive)]
            items = items_in(structure.archived_elements(element))
            items += [item for token in earlier for item in token.signed.carried]
            # Tokens of one property stand side by side, and none of them covers another.
            archive += [
                (element, replace(token, covers=frozenset(items), stamps_covered=len(earlier)))
                for token in _tokens(element, structure, known)
            ]
    return Stamps(tuple(content), tuple(signature), tuple(archive))


def _tokens(stamp: Element, structure: Structure, known: Sequence[Certificate]) -> list[Token]:
    holders = xades_path([stamp], "EncapsulatedTimeStamp")
    try:
        if not holders:
            raise UnreadableError("The time-stamp holds no RFC 3161 token")
        stamped, encoded = structure.stamped_bytes(stamp), [decoded(each) for each in holders]
    except UnreadableError as error:
        return [Token(cms.unreadable(error))]
    return [
        cms.read_token(each, lambda name: crypto.digest(name, stamped), known) for each in encoded
    ]
