"""Parses XML that a stranger wrote, and finds things in it."""

import base64
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeAlias

from lxml import etree

from preservation.basics.errors import UnreadableError
from preservation.formats.xades.names import ANY_XADES, DS
from preservation.text import printable

Element: TypeAlias = etree._Element

MAX_SIGNATURES = 50
MAX_ATTRIBUTES = 1000  # of one element
MAX_NAMESPACE = 1000  # characters
MAX_WORK = 256 << 20  # bytes gone through for one document, whatever its references ask for

_ID_ATTRIBUTES = ("Id", "ID", "id", "{http://www.w3.org/XML/1998/namespace}id")
_HAS_DTD = re.compile(rb"[^<]*+(?><\?.*?\?>\s*|<!--.*?-->\s*)*+<!DOCTYPE", re.DOTALL)
_NO_DTD = "The XML has a DTD, which could change what is signed and is never read"


class AmbiguousError(UnreadableError):
    """The XML could show one thing to the verifier and another to the reader."""


class Tree:
    def __init__(self, data: bytes) -> None:
        self.size = len(data)
        self.root = parse(data)
        self._work = 0

    @cached_property
    def signatures(self) -> list[Element]:
        """In document order, so a countersignature follows the signature that holds it."""
        found = list(self.root.iter(DS + "Signature"))
        if len(found) > MAX_SIGNATURES:
            raise UnreadableError(f"The XML has more than {MAX_SIGNATURES} signatures, the limit")
        return found

    def by_id(self, name: str) -> Element:
        found, shown = self._ids.get(name, []), printable(name[:100])
        if len(found) > 1:
            raise AmbiguousError(f'Several elements of the XML have the Id "{shown}"')
        if not found:
            raise UnreadableError(f'The signed element "{shown}" is not in the XML')
        return found[0]

    def spend(self, size: int) -> None:
        self._work += size
        self.stop_at_limit()

    def stop_at_limit(self) -> None:
        if self._work > MAX_WORK:
            raise UnreadableError("The XML's signatures take more work to check than the limit")

    @cached_property
    def _ids(self) -> dict[str, list[Element]]:
        found: dict[str, list[Element]] = {}
        for element in self.root.iter("*"):
            for name in filter(None, {element.get(key) for key in _ID_ATTRIBUTES}):
                found.setdefault(name, []).append(element)
        return found


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except (etree.LxmlError, ValueError, RecursionError) as error:
        cause = printable(str(error)[:120])
        raise UnreadableError(f"{what} cannot be read ({cause})") from error


def parse(data: bytes) -> Element:
    # Looked for first, so that the parser never meets an entity. Without NULs, UTF-16 matches too.
    if _HAS_DTD.match(data.replace(b"\0", b"")):
        raise UnreadableError(_NO_DTD)
    parser = etree.XMLParser(
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
        collect_ids=False,
        strip_cdata=False,
        huge_tree=True,  # one CRL or one signed file is a single text node
    )
    with reading("The XML"):
        root = etree.fromstring(data, parser)
    if root.getroottree().docinfo.internalDTD is not None:
        raise UnreadableError(_NO_DTD)
    _require_plausible(root)
    return root


def _require_plausible(root: Element) -> None:
    """lxml seeks each attribute among all others, and repeats a namespace in every name."""
    if root.xpath(f"boolean(descendant-or-self::*/@*[{MAX_ATTRIBUTES + 1}])"):
        raise UnreadableError(f"An XML element has over {MAX_ATTRIBUTES} attributes, the limit")
    declarations: Iterator[Any] = etree.iterwalk(root, events=("start-ns",))
    if any(len(uri) > MAX_NAMESPACE for _, (_, uri) in declarations):
        raise UnreadableError(f"An XML namespace has over {MAX_NAMESPACE} characters, the limit")


def only(parent: Element, name: str) -> Element:
    """The one child of this XMLDSig name."""
    found = parent.findall(DS + name)
    if len(found) > 1:
        raise AmbiguousError(f"The signature has several {name} elements where one belongs")
    if not found:
        raise UnreadableError(f"The signature lacks its {name}")
    return found[0]


def algorithm_of(parent: Element, name: str) -> str:
    return only(parent, name).get("Algorithm", "")


def xades_name(element: Element) -> str:
    """Its local name, if it is of any version of XAdES."""
    tag = element.tag
    return tag.partition("}")[2] if isinstance(tag, str) and tag.startswith(ANY_XADES) else ""


def xades_path(parents: list[Element], *names: str) -> list[Element]:
    for name in names:
        parents = [child for parent in parents for child in parent if xades_name(child) == name]
    return parents


def is_within(element: Element, ancestor: Element) -> bool:
    return element is ancestor or ancestor in element.iterancestors()


def text_in(element: Element) -> str:
    return str(element.xpath("string()"))


def has_words(text: str | None) -> bool:
    return bool(text and text.strip())


def decoded(element: Element) -> bytes:
    with reading("A base64 value"):
        return base64.b64decode(text_in(element))
