"""A PDF as it stood at the end of one revision."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from preservation.basics.content import Content
from preservation.formats.pdf.syntax.budget import Budget
from preservation.formats.pdf.syntax.file import PdfFile, header_offset
from preservation.formats.pdf.syntax.mentions import Mentions
from preservation.formats.pdf.syntax.objects import FREE, Dictionary, IndirectObject, Row
from preservation.formats.pdf.syntax.resolver import Resolver
from preservation.formats.pdf.syntax.table import ObjectTable
from preservation.formats.pdf.trees import FieldTree, PageTree


@dataclass(eq=False)
class PdfRevision(Resolver):
    """It shares with its predecessors all that it does not change, so a step costs only its size."""

    file: PdfFile
    table: ObjectTable  # of the last revision that was opened by itself
    mentions: Mentions
    trailer: Dictionary
    startxref: int | None
    passwords: Sequence[str]
    later: Mapping[int, IndirectObject] = field(default_factory=dict)  # since `table`
    roundings: int = 0  # how many revisions since then have rounded a number

    def __post_init__(self) -> None:
        self.encryption = self.table.encryption

    @classmethod
    def open(
        cls, content: Content, end: int, passwords: Sequence[str] = (), budget: Budget | None = None
    ) -> Self:
        """`end` is that of its %%EOF."""
        budget = budget or Budget.for_file(content.size)
        table = ObjectTable(PdfFile(content, end, header_offset(content), budget), passwords)
        return cls(table.file, table, Mentions(table), table.trailer, table.startxref, passwords)

    def with_objects(self, objects: Mapping[int, IndirectObject]) -> Self:
        return replace(self, later={**self.later, **objects})

    @property
    def content(self) -> Content:
        return self.file.content

    @property
    def end(self) -> int:
        return self.file.end

    def lookup(self, number: int) -> IndirectObject | None:
        return self.later.get(number) or self.table.lookup(number)

    def row_of(self, number: int) -> Row:
        return self.later[number].row if number in self.later else self.table.row_of(number)

    def numbers_in_use(self) -> set[int]:
        listed = {number for number, row in self.table.rows.items() if row != FREE}
        return listed.union(self.later) - {n for n, each in self.later.items() if each.row == FREE}

    @cached_property
    def catalog(self) -> Dictionary:
        return self.dictionary(self.trailer.get("/Root"))

    @cached_property
    def form(self) -> Dictionary:
        return self.dictionary(self.catalog.get("/AcroForm"))

    @cached_property
    def page_tree(self) -> PageTree:
        return PageTree.read(self, self.catalog.get("/Pages"))

    @cached_property
    def field_tree(self) -> FieldTree:
        return FieldTree().updated(self, self.array(self.form.get("/Fields")), set())[0]

    def annotations(self) -> Iterator[Any]:
        for page in self.page_tree.pages:
            yield from self.array(self.get(page.node, "/Annots"))
