"""`metadata/names.csv` of a package: its documents' other names and references, one a row."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from preservation import text
from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.management.manifest import unescaped
from preservation.archive.management.metadata import Metadata
from preservation.basics.errors import UsageError

FILE = "metadata/names.csv"
HEADINGS = ["path", "other name", "other reference"]


def rows_of(path: str, document: DocumentInfo) -> Iterator[tuple[str, str, str]]:
    """With its own name too, if the package could not give it that."""
    for name in (document.name, *document.other_names):
        if f"data/{name}" != path:
            yield path, name, ""
    for reference in document.other_references:
        yield path, "", reference


def with_others(bag: Path, metadata: dict[str, Metadata]) -> dict[str, Metadata]:
    """`metadata` is by path, as the result is."""
    if not (bag / FILE).is_file():
        return metadata
    names: dict[str, list[str]] = defaultdict(list)
    references: dict[str, list[str]] = defaultdict(list)
    try:
        _, *rows = csv.reader(io.StringIO(text.decode((bag / FILE).read_bytes())))
        for row in filter(None, rows):
            path, name, reference = map(unescaped, row)
            names[path] += [name] if name else []
            references[path] += [reference] if reference else []
    except (OSError, ValueError, csv.Error):
        raise UsageError(f"{bag / FILE} is damaged; get a sound copy of the bag.") from None
    return metadata | {
        path: replace(
            metadata.get(path, Metadata()),
            other_names=tuple(names[path]),
            other_references=tuple(references[path]),
        )
        for path in names
    }
