"""How much of its XML document a signature signs, and where that stands.

A reference finds its element by Id wherever it is. So a signature still verifies if that element is
moved out of sight and another is put in its place.
"""

import re

from preservation.formats.xades.names import DS
from preservation.formats.xades.structure import Structure
from preservation.formats.xades.tree import Element, has_words

# Adding a like element after the first, or another signature anywhere, moves nothing.
_IDLE_INDEX = re.compile(r"\[1]|(?<=xmldsig#}Signature)\[\d+]")


def leaves_content_unsigned(structure: Structure) -> bool:
    """A countersignature signs a signature, and is not meant to sign the rest."""
    references = structure.all_references
    targets = [each.target for each in references if each.target is not None]
    if any(each.tag == DS + "SignatureValue" for each in targets):
        return False
    return bool(_content(structure).difference(*(each.signed_elements for each in references)))


def signed_places(structure: Structure) -> list[str]:
    """The path from the root to each piece of signed data."""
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
