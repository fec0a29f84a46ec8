"""The parts of one ds:Signature, and the bytes that each kind of time-stamp in it is over."""

from functools import cached_property

from preservation.xades.canonical import Method, canonical
from preservation.xades.names import DS, XADES_141
from preservation.xades.references import Reference
from preservation.xades.tree import (
    AmbiguousError,
    Element,
    Tree,
    only,
    reading,
    xades_name,
    xades_path,
)


class Structure:
    def __init__(self, element: Element, tree: Tree) -> None:
        self.element = element
        self.tree = tree
        self.signed_info = only(element, "SignedInfo")
        self.value = only(element, "SignatureValue")
        self.key_info = element.findall(DS + "KeyInfo")
        self.objects = element.findall(DS + "Object")
        self.qualifying = qualifying_properties(element)
        self.references = self._references_in(self.signed_info)
        claimed = xades_path(self.qualifying, "SignedProperties")
        if len(self.qualifying) > 1 or len(claimed) > 1:
            raise AmbiguousError("The signature has several sets of qualifying properties")
        # Only properties that the signature really covers are believed.
        self.signed_properties = [each for each in claimed if self.signs_all_of(each)]

    @cached_property
    def manifest_references(self) -> list[Reference]:
        """XFA signs its data through a ds:Manifest, which XMLDSig alone would leave unchecked."""
        references, seen = list(self.references), set()
        for reference in references:  # grows, as a manifest may name another
            for manifest in _manifests_at(reference.target):
                if manifest not in seen:
                    seen.add(manifest)
                    references += self._references_in(manifest)
        return references[len(self.references) :]

    @property
    def all_references(self) -> list[Reference]:
        return [*self.references, *self.manifest_references]

    @property
    def data_references(self) -> list[Reference]:
        return [each for each in self.references if each.target not in self.signed_properties]

    def signed_property(self, *path: str) -> list[Element]:
        return xades_path(self.signed_properties, *path)

    def signs_all_of(self, element: Element) -> bool:
        return any(each.signs_all_of(element) for each in self.references)

    def signed_bytes(self) -> bytes:
        method = Method.named_by(only(self.signed_info, "CanonicalizationMethod"))
        return self.canonical([self.signed_info], method)

    def stamped_bytes(self, stamp: Element) -> bytes:
        """The input to this time-stamp's imprint (EN 319 132-1, 5.2.8, 5.3 and 5.5.2)."""
        named = stamp.find(DS + "CanonicalizationMethod")
        method = Method() if named is None else Method.named_by(named)
        match xades_name(stamp):
            case "SignatureTimeStamp":
                return self.canonical([self.value], method)
            case "AllDataObjectsTimeStamp":
                return _joined(self.data_references, method)
            case "IndividualDataObjectsTimeStamp":
                by_uri = {f"#{each.element.get('Id')}": each for each in self.all_references}
                uris = (each.get("URI", "") for each in xades_path([stamp], "Include"))
                return _joined([by_uri[uri] for uri in uris if uri in by_uri], method)
            case _:
                elements = self.archived_elements(stamp)
                return _joined(self.references, method) + self.canonical(elements, method)

    def archived_elements(self, stamp: Element) -> list[Element]:
        """What an archive time-stamp covers besides the signed data."""
        properties = unsigned_properties(self.element)
        objects = [each for each in self.objects if not xades_path([each], "QualifyingProperties")]
        if not stamp.tag.startswith(XADES_141):  # XAdES 1.3.2 did not take an object twice
            targets = [each.target for each in self.references]
            objects = [each for each in objects if each not in targets]
        earlier = properties[: properties.index(stamp)]
        return [self.signed_info, self.value, *self.key_info, *earlier, *objects]

    def canonical(self, elements: list[Element], method: Method) -> bytes:
        self.tree.stop_at_limit()
        with reading("The signature"):
            octets = b"".join(canonical(each, method) for each in elements)
        self.tree.spend(len(octets))
        return octets

    def _references_in(self, parent: Element) -> list[Reference]:
        found = parent.findall(DS + "Reference")
        return [Reference(each, self.element, self.tree) for each in found]


def qualifying_properties(signature: Element) -> list[Element]:
    return xades_path(signature.findall(DS + "Object"), "QualifyingProperties")


def unsigned_properties(signature: Element) -> list[Element]:
    path = "UnsignedProperties", "UnsignedSignatureProperties"
    holders = xades_path(qualifying_properties(signature), *path)
    return [each for holder in holders for each in holder.iterchildren("*")]


def _manifests_at(target: Element | None) -> list[Element]:
    if target is None:
        return []
    if target.tag == DS + "Object":
        return target.findall(DS + "Manifest")
    return [target] if target.tag == DS + "Manifest" else []


def _joined(references: list[Reference], method: Method) -> bytes:
    return b"".join(each.octets(method) for each in references)
