"""The two transforms that choose nodes by XPath (XMLDSig, 6.6.3; XPath Filter 2.0)."""

import re
from dataclasses import replace
from typing import Any

from lxml import etree

from preservation.basics.errors import UnreadableError
from preservation.formats.xades.canonical import ITSELF, TAIL, TEXT, Node, Selection
from preservation.formats.xades.names import unsupported
from preservation.formats.xades.tree import Element, Tree, only, text_in

XPATH = "http://www.w3.org/TR/1999/REC-xpath-19991116"
XPATH_FILTER = "http://www.w3.org/2002/06/xmldsig-filter2"

MAX_EXPRESSION = 1000

# XPath cannot be interrupted, and each nested search of the document multiplies its time.
_SEARCH = re.compile(r"//|(?:descendant|following|preceding)[a-z-]*\s*::")
_NESTED_PREDICATE = re.compile(r"\[[^]]*\[")
_ID_CALL = re.compile(r"(?<![\w:.-])id\s*\(")

# Their canonical form is no XML, and we do not write it; a mismatch would then look like forgery.
_ORPHANS = "An XPath that takes attributes or namespaces without their element is not supported"


def by_xpath(selection: Selection, transform: Element, tree: Tree) -> Selection:
    """Keeps the nodes of which the expression is true."""
    holder = only(transform, "XPath")
    test = _expression(holder, searches=0)  # it is itself run on every node
    if _nodes([f"//*[not({test})][namespace::*[boolean({test})]]"], holder, selection, tree):
        raise UnreadableError(_ORPHANS)
    queries = [f"//node()[boolean({test})]", f"//@*[boolean({test})]"]
    return _narrowed(selection, _nodes(queries, holder, selection, tree))


def by_xpath_filter(selection: Selection, transform: Element, tree: Tree) -> Selection:
    """Intersects, subtracts and unites whole subtrees."""
    kept = _nodes(["//node()", "//@*"], transform, selection, tree)
    for holder in transform.findall(f"{{{XPATH_FILTER}}}XPath"):
        tops = f"({_expression(holder, searches=1)})"
        queries = [tops, f"{tops}/descendant::node()", f"{tops}/descendant-or-self::*/@*"]
        subtrees = _nodes(queries, holder, selection, tree)
        match holder.get("Filter", ""):
            case "intersect":
                kept &= subtrees
            case "subtract":
                kept -= subtrees
            case "union":
                kept |= subtrees
            case other:
                raise unsupported("XPath filter", other)
    return _narrowed(selection, kept)


def _expression(holder: Element, searches: int) -> str:
    expression = text_in(holder).strip()
    bare = re.sub(r"""("[^"]*"|'[^']*')""", "", expression)
    # The sides of a union are searched one after the other, unless they stand inside something.
    sides = [bare] if re.search(r"[(\[].*\|", bare, re.DOTALL) else bare.split("|")
    too_deep = any(len(_SEARCH.findall(side)) > searches for side in sides)
    if too_deep or _NESTED_PREDICATE.search(bare) or len(expression) > MAX_EXPRESSION:
        raise unsupported("costly XPath expression", expression)
    return _ID_CALL.sub("by-id(", expression)  # XPath's own id() needs a DTD


def _nodes(queries: list[str], holder: Element, selection: Selection, tree: Tree) -> set[Node]:
    # lxml switches EXSLT's functions on for whoever names their namespaces.
    namespaces = {k: uri for k, uri in holder.nsmap.items() if k and "exslt.org" not in uri}
    functions: Any = {
        (None, "here"): lambda _context: [holder],
        (None, "by-id"): lambda _context, name: [tree.by_id(str(name))],
    }
    found: set[Node] = set()
    for query in queries:
        tree.spend(tree.size)
        search = etree.XPath(query, namespaces=namespaces, extensions=functions, regexp=False)
        try:
            results = search(selection.top.getroottree())
        except TypeError:  # one of our functions, called with the wrong number of arguments
            results = None
        if not isinstance(results, list):
            raise unsupported("XPath expression", text_in(holder))
        found.update(_node(each) for each in results if not isinstance(each, tuple))
    return found


def _node(result: Any) -> Node:
    if not isinstance(result, str):
        return result, ITSELF
    text: Any = result
    return text.getparent(), text.attrname or (TAIL if text.is_tail else TEXT)


def _narrowed(selection: Selection, nodes: set[Node]) -> Selection:
    if any(part not in (TEXT, TAIL) and (element, ITSELF) not in nodes for element, part in nodes):
        raise UnreadableError(_ORPHANS)
    kept = frozenset(nodes)
    return replace(selection, only=kept if selection.only is None else selection.only & kept)
