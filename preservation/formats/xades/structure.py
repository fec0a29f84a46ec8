"""The parts of one ds:Signature."""

from functools import cached_property

from preservation.formats.xades.canonical import Method, canonical
from preservation.formats.xades.names import DS
from preservation.formats.xades.references import XmlReference
from preservation.formats.xades.tree import (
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
    def manifest_references(self) -> list[XmlReference]:
        """XFA signs its data through a ds:Manifest, which XMLDSig alone would leave unchecked."""
        references, seen = list(self.references), set()
        for reference in references:  # grows, as a manifest may name another
            for manifest in _manifests_at(reference.target):
                if manifest not in seen:
                    seen.add(manifest)
                    references += self._references_in(manifest)
        return references[len(self.references) :]

    @property
    def all_references(self) -> list[XmlReference]:
        return [*self.references, *self.manifest_references]

    @property
    def data_references(self) -> list[XmlReference]:
        return [each for each in self.references if each.target not in self.signed_properties]

    @property
    def data_objects(self) -> list[Element]:
        return [each for each in self.objects if not xades_path([each], "QualifyingProperties")]

    def signed_property(self, *path: str) -> list[Element]:
        return xades_path(self.signed_properties, *path)

    def signs_all_of(self, element: Element) -> bool:
        return any(each.signs_all_of(element) for each in self.references)

    def signed_bytes(self) -> bytes:
        method = Method.named_by(only(self.signed_info, "CanonicalizationMethod"))
        return self.canonical([self.signed_info], method)

    def canonical(self, elements: list[Element], method: Method) -> bytes:
        self.tree.stop_at_limit()
        with reading("The signature"):
            return b"".join(canonical(each, method, self.tree.spend) for each in elements)

    def _references_in(self, parent: Element) -> list[XmlReference]:
        found = parent.findall(DS + "Reference")
        return [XmlReference(each, self.element, self.tree) for each in found]


def is_nested(signature: Element) -> bool:
    return next(signature.iterancestors(DS + "Signature"), None) is not None


def countersigned_by(signature: Element) -> Element | None:
    """The signature in whose `CounterSignature` it stands, however deep."""
    is_claimed = False
    for ancestor in signature.iterancestors():
        if ancestor.tag == DS + "Signature":
            return ancestor if is_claimed else None
        is_claimed |= xades_name(ancestor) == "CounterSignature"
    return None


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
