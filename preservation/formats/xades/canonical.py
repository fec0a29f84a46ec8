"""Canonical XML 1.0 and 1.1, and Exclusive XML Canonicalization, of any selection of nodes.

lxml canonicalises only whole subtrees, which enveloped signatures and XPath transforms do not
select. It also drops the xml: attributes that a subtree inherits, and can add a false xmlns="".
"""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

from lxml import etree

from preservation.formats.xades.names import XML, unsupported
from preservation.formats.xades.tree import Element, has_words

INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
INCLUSIVE_11 = "http://www.w3.org/2006/12/xml-c14n11"
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
METHODS = {
    (f"{name.rstrip('#')}#WithComments" if comments else name): (name, comments)
    for name in (INCLUSIVE, INCLUSIVE_11, EXCLUSIVE)
    for comments in (False, True)
}

# lxml has no objects for text and attributes, so a node is an element and one of these parts of
# it, or the name of an attribute.
Node: TypeAlias = tuple[Element, str]
ITSELF, TEXT, TAIL = "", "#text", "#tail"

_NAMESPACE_COST = 2  # in bytes of work, at each element that has it in scope

_IN_TEXT = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#xD;"}
_IN_VALUES = {"&": "&amp;", "<": "&lt;", '"': "&quot;", "\t": "&#x9;", "\n": "&#xA;", "\r": "&#xD;"}


@dataclass(frozen=True)
class Selection:
    """An XPath node-set: part of the subtree at `top`. Namespaces go with their elements."""

    top: Element
    is_document: bool = False  # with what stands before and after the root element
    comments: bool = True
    without: Element | None = None  # a subtree
    only: frozenset[Node] | None = None

    def has(self, element: Element, part: str = ITSELF) -> bool:
        return self.only is None or (element, part) in self.only

    def whole_elements(self) -> set[Element]:
        """The elements that are selected with all their attributes and their own text."""

        def is_whole(element: Element) -> bool:
            parts = [(element, part) for part in (ITSELF, *_attributes_of(element))]
            parts += [(element, TEXT)] if has_words(element.text) else []
            parts += [(child, TAIL) for child in element if has_words(child.tail)]
            return all(self.has(*each) for each in parts)

        found = set(self.top.iter("*"))
        found.difference_update(() if self.without is None else self.without.iter())
        return found if self.only is None else set(filter(is_whole, found))

    def text(self) -> str:
        def within(element: Element) -> list[str]:
            if element is self.without or not isinstance(element.tag, str):
                return []
            found = [element.text or ""] if self.has(element, TEXT) else []
            for child in element:
                found += within(child)
                if self.has(child, TAIL):
                    found.append(child.tail or "")
            return found

        return "".join(within(self.top))


@dataclass(frozen=True)
class Method:
    name: str = INCLUSIVE
    comments: bool = False
    prefixes: tuple[str, ...] = ()  # those that the exclusive method treats inclusively

    @classmethod
    def named_by(cls, element: Element) -> Self:
        identifier = element.get("Algorithm", "")
        if identifier not in METHODS:
            raise unsupported("canonicalization method", identifier)
        listing = element.find(f"{{{EXCLUSIVE}}}InclusiveNamespaces")
        prefixes = [] if listing is None else listing.get("PrefixList", "").split()
        return cls(*METHODS[identifier], tuple(each.replace("#default", "") for each in prefixes))


def canonical(
    selection: Selection | Element, method: Method, spend: Callable[[int], None] = lambda _: None
) -> bytes:
    """`spend` hears of the work as it is done, since small XML can have a huge canonical form."""
    if not isinstance(selection, Selection):
        selection = Selection(selection)
    return _Writer(selection, method, spend).write()


class _Writer:
    def __init__(self, selection: Selection, method: Method, spend: Callable[[int], None]) -> None:
        self._selection = selection
        self._method = method
        self._spend = spend
        self._output = io.BytesIO()

    def write(self) -> bytes:
        top, is_document = self._selection.top, self._selection.is_document
        before = reversed(list(top.itersiblings(preceding=True))) if is_document else ()
        after = top.itersiblings() if is_document else ()
        for written in filter(None, map(self._comment_or_pi, before)):
            self._add(f"{written}\n")
        self._element(top, {}, is_apex=True)
        for written in filter(None, map(self._comment_or_pi, after)):
            self._add(f"\n{written}")
        return self._output.getvalue()

    def _add(self, text: str) -> None:
        self._spend(self._output.write(text.encode()))

    def _element(self, element: Element, declared: dict[str, str], *, is_apex: bool) -> None:
        """`declared` are the namespaces in force in the output so far."""
        selection = self._selection
        if element is selection.without:
            return
        shown = selection.has(element)
        name = ":".join(filter(None, [element.prefix, element.tag.rpartition("}")[2]]))
        if shown:
            attributes = self._attributes(element, is_apex)
            new = self._declarations(element, attributes, declared)
            declared = declared | new
            pairs = [(f"xmlns:{prefix}".rstrip(":"), uri) for prefix, uri in sorted(new.items())]
            written = (f' {k}="{_escaped(v, _IN_VALUES)}"' for k, v in pairs + attributes)
            self._add(f"<{name}{''.join(written)}>")
        self._text(element, TEXT, element.text)
        for child in element:
            if isinstance(child.tag, str):
                self._element(child, declared, is_apex=not shown)
            else:
                self._add(self._comment_or_pi(child))
            self._text(child, TAIL, child.tail)
        if shown:
            self._add(f"</{name}>")

    def _text(self, element: Element, part: str, text: str | None) -> None:
        if text and self._selection.has(element, part):
            self._add(_escaped(text, _IN_TEXT))

    def _comment_or_pi(self, node: Element) -> str:
        if not self._selection.has(node):
            return ""
        if isinstance(node, etree._ProcessingInstruction):
            target = str(node.target)
            return f"<?{target} {node.text}?>" if node.text else f"<?{target}?>"
        return f"<!--{node.text}-->" if self._method.comments and self._selection.comments else ""

    def _attributes(self, element: Element, is_apex: bool) -> list[tuple[str, str]]:
        """Sorted by namespace and then local name. Each keeps the prefix that it was written with."""
        values = _attributes_of(element)
        numbers = {key: number for number, key in enumerate(values, 1)}
        values = {key: value for key, value in values.items() if self._selection.has(element, key)}
        if is_apex and self._method.name != EXCLUSIVE:
            values = self._inherited(element) | values
        return [
            (_written(element, key, numbers), values[key]) for key in sorted(values, key=_split)
        ]

    def _inherited(self, element: Element) -> dict[str, str]:
        found = {
            key: value
            for ancestor in reversed(list(element.iterancestors()))
            for key, value in _attributes_of(ancestor).items()
            if key.startswith(XML)
        }
        if self._method.name == INCLUSIVE_11:
            if XML + "base" in found:
                raise unsupported("use of xml:base with the method", INCLUSIVE_11)
            found.pop(XML + "id", None)
        return found

    def _declarations(
        self, element: Element, attributes: list[tuple[str, str]], declared: dict[str, str]
    ) -> dict[str, str]:
        in_scope = {prefix or "": uri for prefix, uri in element.nsmap.items()}
        self._spend(_NAMESPACE_COST * (len(in_scope) + len(self._method.prefixes)))
        if self._method.name == EXCLUSIVE:
            used = [name.partition(":")[0] for name, _ in attributes if ":" in name]
            prefixes = {element.prefix or "", *used, *self._method.prefixes}
        else:
            prefixes = {"", *in_scope}
        wanted = {prefix: in_scope.get(prefix, "") for prefix in prefixes}
        return {prefix: uri for prefix, uri in wanted.items() if uri != declared.get(prefix, "")}


def _attributes_of(element: Element) -> dict[str, str]:
    return {str(key): str(value) for key, value in element.items()}


def _split(key: str) -> tuple[str, str]:
    namespace, _, local = key.rpartition("}")
    return namespace[1:], local


def _written(element: Element, key: str, numbers: dict[str, int]) -> str:
    namespace, local = _split(key)
    if key.startswith(XML):
        return f"xml:{local}"
    if not namespace:
        return local
    # Two prefixes may stand for one namespace, and only XPath tells which was used.
    return str(element.xpath(f"name(@*[{numbers[key]}])"))


def _escaped(text: str, escapes: dict[str, str]) -> str:
    for character, escape in escapes.items():
        text = text.replace(character, escape)
    return text
