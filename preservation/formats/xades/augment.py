"""Adds time-stamps and validation data to one signature (EN 319 132-1, 5.3 to 5.5).

Each of these takes a whole XML document and the signature's number in it, and gives a whole one.
"""

import base64
from collections.abc import Sequence

from lxml import etree

from preservation.basics import hashing
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import ValidationItem
from preservation.formats.xades.canonical import EXCLUSIVE, INCLUSIVE
from preservation.formats.xades.comparison import leaves_all_as_it_was
from preservation.formats.xades.imprints import stamped_bytes
from preservation.formats.xades.names import DS, XADES, XADES_141, XML
from preservation.formats.xades.structure import Structure
from preservation.formats.xades.tree import Element, Tree
from preservation.x509.certificate import Certificate
from preservation.x509.revocation import Crl, OcspResponse

_PREFIXES = {DS: "ds", XADES: "xades", XADES_141: "xades141"}


class _UnsignedProperties:
    """Those of one signature, to add to. Raises UnreadableError if it must stay as it is."""

    def __init__(self, data: bytes, index: int) -> None:
        self._data, self._tree = data, Tree(data)
        self.structure = Structure(self._tree.signatures[index], self._tree)
        if [each.tag for each in self.structure.qualifying] != [XADES + "QualifyingProperties"]:
            raise UnreadableError("Only XAdES of version 1.3.2 or later can be augmented")
        unsigned = _child(self.structure.qualifying[0], "UnsignedProperties", first=False)
        self._element = _child(unsigned, "UnsignedSignatureProperties", first=True)

    def add_data(self, items: Sequence[ValidationItem]) -> None:
        """There may be only one of each list, and an earlier stamp may cover the one there is."""

        def has_list(item: ValidationItem) -> bool:
            name = "CertificateValues" if isinstance(item, Certificate) else "RevocationValues"
            return self._element.find(XADES + name) is not None

        further = [item for item in items if has_list(item)]
        _add_values(self._element, [item for item in items if item not in further])
        self.add_stamp_data(further)

    def add_stamp_data(self, items: Sequence[ValidationItem]) -> None:
        if items:
            _add_values(_add(self._element, XADES_141, "TimeStampValidationData"), items)

    def add_stamp(self, namespace: str, name: str) -> Element:
        stamp = _add(self._element, namespace, name)
        _add(stamp, DS, "CanonicalizationMethod").set("Algorithm", _method_for(stamp))
        return stamp

    def written(self) -> bytes:
        document = self._tree.root.getroottree()
        return etree.tostring(document, encoding="UTF-8", xml_declaration=True)

    def require_harmless(self) -> None:
        if not leaves_all_as_it_was(self._data, self.written()):
            raise UnreadableError("Another signature covers it, and would break")


class _StampDraft:
    """A signature with a new time-stamp that lacks its token."""

    def __init__(self, properties: _UnsignedProperties, namespace: str, name: str) -> None:
        self._properties = properties
        self._stamp = properties.add_stamp(namespace, name)
        self._stamped = stamped_bytes(properties.structure, self._stamp)
        properties.require_harmless()  # found out now, before a token is paid for

    def imprint(self, name: str) -> bytes:
        return hashing.digest(name, self._stamped)

    def complete(self, token: bytes, items: Sequence[ValidationItem]) -> bytes:
        """`items` are the token's own validation data."""
        _add(self._stamp, XADES, "EncapsulatedTimeStamp", token)
        self._properties.add_stamp_data(items)
        return self._properties.written()


class SignatureStampDraft(_StampDraft):
    def __init__(self, data: bytes, index: int) -> None:
        super().__init__(_UnsignedProperties(data, index), XADES, "SignatureTimeStamp")


class ArchiveStampDraft(_StampDraft):
    def __init__(self, data: bytes, index: int, items: Sequence[ValidationItem]) -> None:
        """`items` go under the stamp."""
        properties = _UnsignedProperties(data, index)
        properties.add_data(items)
        super().__init__(properties, XADES_141, "ArchiveTimeStamp")


def with_data(data: bytes, index: int, items: Sequence[ValidationItem]) -> bytes:
    properties = _UnsignedProperties(data, index)
    properties.add_data(items)
    properties.require_harmless()
    return properties.written()


def _method_for(stamp: Element) -> str:
    """Exclusive, as the NemLog-in profile asks, unless an element inherits an xml: attribute.

    A validator may write a reference's nodes in Canonical XML 1.0 before it applies the stamp's
    method. That copies xml:lang, xml:space, xml:base and xml:id into them, so only 1.0 itself gives
    the same bytes either way. But of two inherited values, Apache Santuario takes the farther and
    the standard the nearer, so a stamp that would inherit two is better off with none.
    """
    inherited = {
        (key, value)
        for ancestor in stamp.iterancestors()
        for key, value in ancestor.items()
        if str(key).startswith(XML)
    }
    if len(dict(inherited)) < len(inherited):
        return EXCLUSIVE
    return INCLUSIVE if stamp.xpath("boolean(//*[*]/@xml:*)") else EXCLUSIVE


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
