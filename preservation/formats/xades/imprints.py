"""The bytes that each kind of time-stamp in a signature is over (EN 319 132-1, 5.2.8, 5.3, 5.5.2)."""

from preservation.basics.errors import UnreadableError
from preservation.formats.xades.canonical import Method
from preservation.formats.xades.names import DS, XADES, XADES_141, unsupported
from preservation.formats.xades.references import XmlReference
from preservation.formats.xades.structure import Structure, unsigned_properties
from preservation.formats.xades.tree import Element, xades_name, xades_path


def stamped_bytes(structure: Structure, stamp: Element) -> bytes:
    named = stamp.find(DS + "CanonicalizationMethod")
    method = Method() if named is None else Method.named_by(named)
    match xades_name(stamp):
        case "SignatureTimeStamp":
            return structure.canonical([structure.value], method)
        case "AllDataObjectsTimeStamp":
            return _joined(structure.data_references, method)
        case "IndividualDataObjectsTimeStamp":
            return _joined(_included(structure, stamp), method)
        case _ if stamp.tag.startswith((XADES, XADES_141)):
            elements = archived_elements(structure, stamp)
            return _joined(structure.references, method) + structure.canonical(elements, method)
        case _:  # before 1.3.2, an archive time-stamp listed its own input
            raise unsupported("archive time-stamp", stamp.tag)


def archived_elements(structure: Structure, stamp: Element) -> list[Element]:
    """What an archive time-stamp covers besides the signed data."""
    properties = unsigned_properties(structure.element)
    objects = structure.data_objects
    if stamp.tag.startswith(XADES):  # TS 101 903 v1.3.2 did not take an object twice
        targets = [each.target for each in structure.references]
        objects = [each for each in objects if each not in targets]
    earlier = properties[: properties.index(stamp)]
    return [structure.signed_info, structure.value, *structure.key_info, *earlier, *objects]


def _included(structure: Structure, stamp: Element) -> list[XmlReference]:
    by_uri = {f"#{each.element.get('Id', '')}": each for each in structure.all_references}
    uris = [each.get("URI", "") for each in xades_path([stamp], "Include")]
    if not uris or not all(uri in by_uri for uri in uris):
        raise UnreadableError("The time-stamp names data that the signature has no reference to")
    return [by_uri[uri] for uri in uris]


def _joined(references: list[XmlReference], method: Method) -> bytes:
    return b"".join(each.octets(method) for each in references)
