"""Reads a manifest: a CSV file of path, reference, tags and retention date, as people save it.

Whatever the file marks or makes plain is accepted. Whatever could be read in two ways is an error
that names the line.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from preservation import text
from preservation.archive.management.dates import DateOrder, infer_order, parse_date
from preservation.archive.management.metadata import Metadata
from preservation.basics.errors import UsageError

_COLUMNS = {
    **dict.fromkeys(("path", "file", "filename", "filepath"), "path"),
    **dict.fromkeys(("reference", "ref"), "reference"),
    **dict.fromkeys(("tags", "tag"), "tags"),
    **dict.fromkeys(("retainuntil", "retention", "retentiondate", "keepuntil"), "retain_until"),
    "holdreason": "hold",
}
_KEEPING = {  # a column, its heading, and words that suggest it
    "hold": ("hold reason", {"hold", "holds"}),
    "retain_until": ("retain until", {"retain", "retained", "retention", "disposal", "destroy"}),
}
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 20


@dataclass(frozen=True)
class ManifestEntry:
    path: Path
    name: str
    metadata: Metadata


@dataclass(frozen=True)
class Manifest:
    entries: list[ManifestEntry]
    unused_columns: list[str]


def read_manifest(
    file: Path, encoding: str | None = None, order: DateOrder | None = None
) -> Manifest:
    try:
        headings, rows = _table(_text(file, encoding))
        return _manifest(file.parent, headings, rows, order)
    except (ValueError, csv.Error) as error:
        raise UsageError(f"{file}: {error}. Nothing was added.".replace("?.", "?")) from None


def _text(file: Path, encoding: str | None) -> str:
    try:
        data = file.read_bytes()
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError("it is a spreadsheet; save it as CSV")
        return text.decode(data.decode(encoding).encode() if encoding else data)
    except OSError as error:
        raise ValueError(f"it cannot be read ({error.strerror})") from None
    except LookupError:
        raise ValueError(f"there is no encoding {encoding}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"line {line} is in a code page that the file does not name; save it as UTF-8, "
            "or name the code page, as in --encoding cp1252"
        ) from None


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _table(source: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The heading row is the first with a path column, under the delimiter that splits it best."""
    candidates = []
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(source), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        rows = [(line, row) for line, row in rows if any(row)]
        for index, (_, row) in enumerate(rows[:_TITLE_ROWS]):
            known = [_COLUMNS[_key(cell)] for cell in row if _key(cell) in _COLUMNS]
            if "path" in known:
                candidates.append((len(known), row, rows[index + 1 :]))
    if not candidates:
        raise ValueError(
            "it has no heading row; the columns are path, reference, tags, retain until"
        )
    _, headings, rows = max(candidates, key=lambda candidate: candidate[0])
    return headings, rows


def _manifest(
    folder: Path, headings: list[str], rows: list[tuple[int, list[str]]], order: DateOrder | None
) -> Manifest:
    columns = [_COLUMNS.get(_key(heading)) for heading in headings]
    unused = [
        heading for heading, column in zip(headings, columns, strict=True) if heading and not column
    ]
    for heading in unused:
        if close := get_close_matches(_key(heading), _COLUMNS, 1, cutoff=0.8):
            raise ValueError(f'the column "{heading}" is unknown; is it "{_COLUMNS[close[0]]}"?')
        _refuse_ignoring(heading, columns)
    if twice := [each for each in columns if each and columns.count(each) > 1]:
        raise ValueError(f"it has two columns for {twice[0]}")
    records = list(_records(headings, columns, rows))
    order = order or infer_order(record.get("retain_until", "") for _, record in records)
    entries: dict[Path, ManifestEntry] = {}
    for line, record in records:
        try:
            entry = _entry(folder, record, order)
        except (ValueError, UsageError) as error:
            raise ValueError(f"line {line}: {str(error).rstrip('.')}") from None
        if entries.setdefault(entry.path, entry).metadata != entry.metadata:
            raise ValueError(f"line {line} lists {entry.name} again, with other values")
    return Manifest(list(entries.values()), unused)


def _refuse_ignoring(heading: str, columns: list[str | None]) -> None:
    """Passing over a column of holds or retention dates would let a record be deleted early."""
    words = set(re.split(r"[\W_]+", heading.lower()))
    for column, (name, signs) in _KEEPING.items():
        if column not in columns and words & signs:
            raise ValueError(
                f'the column "{heading}" is unknown; call it "{name}" if that is what it holds, '
                "or else remove it"
            )


def _records(
    headings: list[str], columns: list[str | None], rows: list[tuple[int, list[str]]]
) -> Iterator[tuple[int, dict[str, str]]]:
    width = max(index for index, heading in enumerate(headings) if heading) + 1
    for line, row in rows:
        if any(row[width:]):
            raise ValueError(
                f"line {line} has more cells than the heading; put quotes around a cell with commas"
            )
        if row != headings:
            yield line, {column: cell for column, cell in zip(columns, row, strict=False) if column}


def unescaped(cell: str) -> str:
    """An apostrophe is how a cell is kept from being a formula, in our own CSV too."""
    return re.sub(r"(^|;)'(?=\s*[=+@-])", r"\1", cell)


def _entry(folder: Path, record: dict[str, str], order: DateOrder | None) -> ManifestEntry:
    record = {key: unescaped(value) for key, value in record.items()}
    if any("\n" in value for value in record.values()):
        raise ValueError("a cell runs over several lines up to here; is a quote not closed?")
    written = record.get("path")
    if not written:
        raise ValueError("it has no path")
    spellings = [
        Path(unicodedata.normalize(form, each))
        for each in (written, written.replace("\\", "/"))
        for form in ("NFC", "NFD")
    ]
    path = next((each for each in spellings if (folder / each).exists()), spellings[0])
    inside = not path.is_absolute() and ".." not in path.parts
    metadata = Metadata(
        record.get("reference") or None,
        (record["tags"],) if record.get("tags") else None,
        parse_date(record["retain_until"], order) if record.get("retain_until") else None,
        record.get("hold") or None,
    ).cleaned()
    name = text.printable(path.as_posix() if inside else path.name)
    return ManifestEntry((folder / path).absolute(), name, metadata)
