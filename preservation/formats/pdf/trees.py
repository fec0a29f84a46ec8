"""The trees of pages, of form fields and of names (ISO 32000-1, 7.7.3, 12.7.3 and 7.9.6).

A node is kept as the file gives it, mostly as a reference, so that it holds in later revisions.
"""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field
from typing import Any, Self

from preservation.basics.errors import UnreadableError
from preservation.formats.pdf.syntax.objects import Reference, Stream, references_in
from preservation.formats.pdf.syntax.resolver import Resolver

MAX_DEPTH = 100

_NODES = (dict, Stream)  # see `Resolver.dictionary`
_NODE_COST = 400  # bytes of memory


@dataclass(frozen=True, eq=False)
class Leaf:
    lineage: tuple[Any, ...]  # from the root down to itself

    @property
    def node(self) -> Any:
        return self.lineage[-1]

    def inherited(self, resolver: Resolver, key: str) -> Any:
        """Its own entry, or else that of its nearest ancestor."""
        entries = (resolver.dictionary(node).get(key) for node in reversed(self.lineage))
        return next((each for each in entries if resolver.resolve(each) is not None), None)


@dataclass(frozen=True)
class PageTree:
    pages: list[Leaf] = field(default_factory=list)
    index_of: dict[int, int] = field(default_factory=dict)  # by a page's object number
    branches: dict[int, Reference] = field(default_factory=dict)

    @classmethod
    def read(cls, resolver: Resolver, root: Any) -> Self:
        tree = cls()
        for lineage in _descend(resolver, (root,), set()):
            node, entries = lineage[-1], resolver.dictionary(lineage[-1])
            # Some viewers go by /Kids, and some by /Type.
            is_page = entries.get("/Kids") is None or resolver.get(entries, "/Type") == "/Page"
            if isinstance(node, Reference) and "/Kids" in entries:
                tree.branches[node.number] = node
            if isinstance(node, Reference) and is_page:
                tree.index_of[node.number] = len(tree.pages)
            if is_page:
                tree.pages.append(Leaf(lineage))
        return tree


@dataclass(frozen=True, eq=False)
class Field(Leaf):
    """A terminal field. It may be its own widget, so it stands first among them."""

    name: str
    widgets: tuple[Any, ...]


Root = Reference | None  # None stands for all that are not indirect objects


@dataclass(frozen=True)
class FieldTree:
    by_root: Mapping[Root, list[Field]] = field(default_factory=dict)
    roots_over: Mapping[int, frozenset[Root]] = field(default_factory=dict)  # of each node

    def __iter__(self) -> Iterator[Field]:
        return (each for fields in self.by_root.values() for each in fields)

    def owner_of(self, widget: Any) -> Field | None:
        roots = self.roots_over.get(widget.number, ()) if isinstance(widget, Reference) else ()
        fields = (each for root in roots for each in self.by_root[root])
        return next((each for each in fields if widget in each.widgets), None)

    def updated(
        self, resolver: Resolver, roots: list[Any], changed: Set[int]
    ) -> tuple["FieldTree", list[Field], list[Field]]:
        """Walks only where something has changed. With the fields there, before and after."""
        listed: dict[Root, None] = dict.fromkeys([None, *references_in(roots)])
        stale = {None, *(self.by_root.keys() ^ listed.keys())}
        stale.update(root for number in changed for root in self.roots_over.get(number, ()))
        by_root, roots_over = dict(self.by_root), dict(self.roots_over)
        old, new = [], []
        for root in filter(stale.__contains__, self.by_root):
            old += (fields := by_root.pop(root))
            for number in _numbers(fields):
                if others := roots_over.pop(number) - {root}:
                    roots_over[number] = others
        for root in filter(stale.__contains__, listed):
            nodes = [root] if root else [each for each in roots if type(each) is dict]
            by_root[root] = [each for node in nodes for each in _fields(resolver, node)]
            new += by_root[root]
            for number in _numbers(by_root[root]):
                roots_over[number] = roots_over.get(number, frozenset()) | {root}
        return FieldTree(by_root, roots_over), old, new


def name_tree_entries(resolver: Resolver, root: Any) -> Iterator[Any]:
    """The names and their values, in turn."""
    nodes, seen = [root], set()
    for node in map(resolver.resolve, nodes):  # the list grows
        if isinstance(node, dict) and id(node) not in seen:
            seen.add(id(node))
            yield from resolver.array(node.get("/Names"))
            nodes += resolver.array(node.get("/Kids"))


def _fields(resolver: Resolver, root: Any) -> Iterator[Field]:
    def is_field(node: Any) -> bool:
        return any(resolver.dictionary(node).get(key) is not None for key in ("/T", "/Kids", "/V"))

    for lineage in _descend(resolver, (root,), set()):
        if len(lineage) > 1 and not is_field(lineage[-1]):
            continue
        kids = _kids(resolver, lineage[-1])
        widgets = [kid for kid in kids if not is_field(kid)]
        if widgets or not kids or "/Rect" in resolver.dictionary(lineage[-1]):
            parts = (resolver.text(resolver.get(node, "/T")) for node in lineage)
            yield Field(lineage, ".".join(filter(None, parts)), (lineage[-1], *widgets))


def _numbers(fields: list[Field]) -> set[int]:
    nodes = [node for each in fields for node in (*each.lineage, *each.widgets)]
    return {each.number for each in references_in(nodes)}


def _descend(
    resolver: Resolver, lineage: tuple[Any, ...], seen: set[int]
) -> Iterator[tuple[Any, ...]]:
    """Each node once, with its ancestors before it."""
    if len(lineage) > MAX_DEPTH:
        raise UnreadableError(f"Its pages or fields nest more than {MAX_DEPTH} deep, the limit.")
    entries = resolver.resolve(lineage[-1])
    if type(entries) not in _NODES or id(entries) in seen:
        return
    seen.add(id(entries))
    resolver.file.budget.spend(_NODE_COST)
    yield lineage
    for kid in _kids(resolver, entries):
        yield from _descend(resolver, (*lineage, kid), seen)


def _kids(resolver: Resolver, node: Any) -> list[Any]:
    kids = resolver.array(resolver.get(node, "/Kids"))
    return [kid for kid in kids if type(resolver.resolve(kid)) in _NODES]
