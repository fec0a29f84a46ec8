"""Adds validation data and an archive time-stamp to one signature (EN 319 132-1, 5.4 and 5.5)."""

import base64
from collections.abc import Sequence

from lxml import etree

from preservation import hashing
from preservation.errors import UnreadableError
from preservation.evidence.model import ValidationItem
from preservation.formats.xades.canonical import EXCLUSIVE
from preservation.formats.xades.comparison import leaves_all_as_it_was
from preservation.formats.xades.imprints import stamped_bytes
from preservation.formats.xades.names import DS, XADES, XADES_141
from preservation.formats.xades.structure import Structure
from preservation.formats.xades.tree import Element, Tree
from preservation.x509.certificate import Certificate
from preservation.x509.revocation import Crl, OcspResponse

_PREFIXES = {DS: "ds", XADES: "xades", XADES_141: "xades141"}


class Augmentation:
    """A signature with its new validation data, and an archive time-stamp that lacks its token."""

    def __init__(self, data: bytes, index: int, items: Sequence[ValidationItem]) -> None:
        """`index` counts the XML's signatures. Raises UnreadableError if it must stay as it is."""
        self._tree = Tree(data)
        structure = Structure(self._tree.signatures[index], self._tree)
        if [each.tag for each in structure.qualifying] != [XADES + "QualifyingProperties"]:
            raise UnreadableError("Only XAdES of version 1.3.2 or later can be augmented")
        unsigned = _child(structure.qualifying[0], "UnsignedProperties", first=False)
        self._properties = _child(unsigned, "UnsignedSignatureProperties", first=True)
        self._add_signer_data(items)
        self._stamp = _add(self._properties, XADES_141, "ArchiveTimeStamp")
        _add(self._stamp, DS, "CanonicalizationMethod").set("Algorithm", EXCLUSIVE)
        self._stamped = stamped_bytes(structure, self._stamp)
        # Found out now, before a token is paid for.
        if not leaves_all_as_it_was(data, self._written()):
            raise UnreadableError("Another signature covers it, and would break")

    def imprint(self, name: str) -> bytes:
        return hashing.digest(name, self._stamped)

    def complete(self, token: bytes, items: Sequence[ValidationItem]) -> bytes:
        """The whole XML document. `items` are the token's own validation data."""
        _add(self._stamp, XADES, "EncapsulatedTimeStamp", token)
        if items:
            _add_values(_add(self._properties, XADES_141, "TimeStampValidationData"), items)
        return self._written()

    def _add_signer_data(self, items: Sequence[ValidationItem]) -> None:
        """There may be only one of each list, and an earlier stamp may cover the one there is."""

        def has_list(item: ValidationItem) -> bool:
            name = "CertificateValues" if isinstance(item, Certificate) else "RevocationValues"
            return self._properties.find(XADES + name) is not None

        further = [item for item in items if has_list(item)]
        _add_values(self._properties, [item for item in items if item not in further])
        if further:
            _add_values(_add(self._properties, XADES_141, "TimeStampValidationData"), further)

    def _written(self) -> bytes:
        document = self._tree.root.getroottree()
        return etree.tostring(document, encoding="UTF-8", xml_declaration=True)


def _add_values(parent: Element, items: Sequence[ValidationItem]) -> None:
    if certificates := [item for item in items if isinstance(item, Certificate)]:
        listing = _add(parent, XADES, "CertificateValues")
        for certificate in certificates:
            _add(listing, XADES, "EncapsulatedX509Certificate", certificate.der)
    if len(certificates) == len(items):
        return
    values = _add(parent, XADES, "RevocationValues")
    for kind, name in ((Crl, "CRL"), (OcspResponse, "OCSP")):
        if of_kind := [item for item in items if isinstance(item, kind)]:
            listing = _add(values, XADES, f"{name}Values")
            for item in of_kind:
                _add(listing, XADES, f"Encapsulated{name}Value", item.der)


def _child(parent: Element, name: str, *, first: bool) -> Element:
    """Made if it is absent, where the schema wants it."""
    child = parent.find(XADES + name)
    if child is None:
        child = _add(parent, XADES, name)
        if first:
            parent.insert(0, child)
    return child


def _add(parent: Element, namespace: str, name: str, value: bytes | None = None) -> Element:
    uri = namespace.strip("{}")
    declared = None if uri in parent.nsmap.values() else {_PREFIXES[namespace]: uri}
    element = etree.SubElement(parent, namespace + name, nsmap=declared)
    if value is not None:
        element.text = base64.b64encode(value).decode()
    return element
