"""From a ds:Reference to the bytes that it signs (XMLDSig, 4.4.3)."""

import base64
import re
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from urllib.parse import unquote

from preservation.basics import hashing
from preservation.basics.errors import UnreadableError
from preservation.formats.xades import filters
from preservation.formats.xades.canonical import METHODS, Method, Selection, canonical
from preservation.formats.xades.names import DS, DSIG, hash_named, unsupported
from preservation.formats.xades.tree import (
    Element,
    Tree,
    algorithm_of,
    decoded,
    is_within,
    only,
    parse,
    reading,
)
from preservation.text import printable

MAX_TRANSFORMS = 10
NODE_COST = 20  # in bytes of work

_ENVELOPED = DSIG + "enveloped-signature"
_BASE64 = DSIG + "base64"
_FILTERS = (_ENVELOPED, filters.XPATH, filters.XPATH_FILTER)  # from nodes to fewer nodes
_POINTER = re.compile(r"""#xpointer\(id\((['"])(.*)\1\)\)""")


class MissingDataError(UnreadableError):
    """A reference names something outside the XML."""


class XmlReference:
    """What cannot be followed raises UnreadableError when it is asked for."""

    def __init__(self, element: Element, signature: Element, tree: Tree) -> None:
        self.element = element
        self._signature = signature
        self._tree = tree
        transforms = element.findall(f"{DS}Transforms/{DS}Transform")
        self._filters = list(takewhile(lambda each: each.get("Algorithm") in _FILTERS, transforms))
        self._conversions = transforms[len(self._filters) :]
        self._octets: dict[Method, bytes] = {}

    @property
    def hash_name(self) -> str:
        return hash_named(algorithm_of(self.element, "DigestMethod"))

    @cached_property
    def target(self) -> Element | None:
        """The element that it points to, if there is just one."""
        try:
            return self._source().top
        except UnreadableError:
            return None

    @cached_property
    def signed_elements(self) -> set[Element]:
        """Those whose name, attributes and own text are certain to go into its digest."""
        conversions = {each.get("Algorithm") for each in self._conversions}
        if self.target is None or not conversions <= {_BASE64, *METHODS}:
            return set()
        try:
            found = self._chosen.whole_elements()
        except UnreadableError:
            return set()
        # Base64 takes the text and drops all markup, so it is good only for a bare value.
        return found & {self.target} if _BASE64 in conversions else found

    def signs_all_of(self, element: Element) -> bool:
        return self.target is element and self.signed_elements.issuperset(element.iter("*"))

    def matches(self) -> bool:
        found = hashing.digest(self.hash_name, self.octets(Method()))
        return found == decoded(only(self.element, "DigestValue"))

    def octets(self, method: Method) -> bytes:
        """`method` serves if the transforms end with nodes and not with bytes."""
        if method not in self._octets:
            with reading("The signed data"):
                self._octets[method] = self._as_octets(self._transformed, method)
        return self._octets[method]

    @cached_property
    def _chosen(self) -> Selection:
        """The nodes that are left when they are first turned into bytes."""
        if len(self._filters) + len(self._conversions) > MAX_TRANSFORMS:
            raise UnreadableError(f"A reference has over {MAX_TRANSFORMS} transforms, the limit")
        nodes = self._source()
        # Going through nodes takes time even if the transforms leave none of them.
        self._tree.stop_at_limit()
        self._tree.spend(NODE_COST * sum(1 for _ in nodes.top.iter()))
        with reading("The signed data"):
            for transform in self._filters:
                nodes = self._filter(transform, nodes)
        return nodes

    @cached_property
    def _transformed(self) -> Selection | bytes:
        data: Selection | bytes = self._chosen
        for transform in self._conversions:
            data = self._apply(transform, data)
        return data

    def _source(self) -> Selection:
        uri = self.element.get("URI")
        if uri in ("", "#xpointer(/)"):
            return Selection(self._tree.root, is_document=True, comments=bool(uri))
        if uri is None or not uri.startswith("#"):
            name = printable((uri or "an unnamed file")[:200])
            raise MissingDataError(f'The signed data, "{name}", is not in the XML')
        if pointer := _POINTER.fullmatch(uri):
            return Selection(self._tree.by_id(pointer[2]))
        return Selection(self._tree.by_id(unquote(uri[1:])), comments=False)

    def _apply(self, transform: Element, data: Selection | bytes) -> Selection | bytes:
        identifier = transform.get("Algorithm", "")
        if identifier == _BASE64:
            encoded = data.text() if isinstance(data, Selection) else data
            self._tree.spend(len(encoded))
            return base64.b64decode(encoded)
        if identifier not in (*_FILTERS, *METHODS):
            raise unsupported("transform", identifier)
        # NemLog-in signs an XML document in base64, and canonicalises it after decoding.
        nodes = data if isinstance(data, Selection) else Selection(parse(data), is_document=True)
        if identifier in _FILTERS:
            return self._filter(transform, nodes)
        return self._as_octets(nodes, Method.named_by(transform))

    def _filter(self, transform: Element, nodes: Selection) -> Selection:
        identifier = transform.get("Algorithm")
        if identifier == filters.XPATH:
            return filters.by_xpath(nodes, transform, self._tree)
        if identifier == filters.XPATH_FILTER:
            return filters.by_xpath_filter(nodes, transform, self._tree)
        if is_within(nodes.top, self._signature):
            return replace(nodes, only=frozenset())
        return replace(nodes, without=self._signature)

    def _as_octets(self, data: Selection | bytes, method: Method) -> bytes:
        if isinstance(data, bytes):
            return data
        self._tree.stop_at_limit()
        return canonical(data, method, self._tree.spend)
