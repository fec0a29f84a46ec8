"""Changes one node of an XML document, which stays well-formed."""

import base64
from contextlib import suppress
from copy import deepcopy
from random import Random

from lxml import etree

from fuzzing.der_mutator import mutate_der
from fuzzing.harness import ByteMutator
from preservation.basics.errors import UnreadableError
from preservation.formats.xades import canonical, filters, names
from preservation.formats.xades.tree import Element, parse

_NAMES = ["Id", "URI", "Type", "PrefixList", "{urn:a}b", names.XML + "base", names.XML + "lang"]
_VALUES = [
    *(*canonical.METHODS, filters.XPATH, filters.XPATH_FILTER),
    *("", "#", "#xpointer(/)", "#xpointer(id('S'))", "#default xml", "union", "é\r\t<", "9" * 5000),
    *("/", "..", "1", "//@*", "//comment()", "//namespace::*", "here()", "id(.)", "text()"),
]


def mutate_xml(data: bytes, chance: Random, mutate_bytes: ByteMutator) -> bytes:
    # lxml refuses a change that XML cannot hold.
    with suppress(UnreadableError, ValueError):
        if chance.random() > 0.15:
            root = parse(data)
            _change(list(root.iter("*")), chance, mutate_bytes)
            return etree.tostring(root.getroottree())
    return mutate_bytes(data)


def _change(elements: list[Element], chance: Random, mutate_bytes: ByteMutator) -> None:
    element, other = chance.choice(elements), chance.choice(elements)
    parent = element.getparent()

    def instead_of(text: str) -> str:
        if text.startswith("MII"):  # DER in base64
            changed = mutate_der(base64.b64decode(text), chance, mutate_bytes)
            return base64.b64encode(changed).decode()
        mutated = mutate_bytes(text.encode()).decode("latin-1")
        return chance.choice([mutated, chance.choice(_VALUES), f"#{other.get('Id')}"])

    match chance.randrange(10):
        case 0 if parent is not None:
            parent.remove(element)
        case 1 if parent is not None:
            element.addnext(deepcopy(element))
        case 2:
            element.append(chance.choice([other, deepcopy(other)]))
        case 3:
            element.tag = other.tag
        case 4:
            element.insert(0, chance.choice([etree.Comment(""), etree.PI("target", "data")]))
        case 5:
            element.set(chance.choice(_NAMES), instead_of(""))
        case 6 | 7 if element.keys():
            name, value = chance.choice(element.items())
            element.set(name, instead_of(str(value)))
        case _:
            element.text = instead_of(element.text or "")
