"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import TextIO

from preservation.text import instant, printable


def write_csv(file: TextIO, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Every cell is quoted, so none splits where a locale separates by semicolons."""
    writer = csv.writer(file, quoting=csv.QUOTE_ALL)
    writer.writerow(headings)
    writer.writerows(map(_cell, row) for row in rows)


def csv_bytes(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    table = io.StringIO()
    write_csv(table, headings, rows)
    return table.getvalue().encode()


def _cell(value: object) -> str:
    match value:
        case None:
            return ""
        case datetime():
            return instant(value)
        case int() | float():
            return str(value).lower()
        case list() | tuple():
            value = ", ".join(map(str, value))
        case dict():
            value = json.dumps(value)
    text = printable(str(value))
    # A spreadsheet would run it as a formula, even if it is split at a semicolon inside.
    return re.sub(r"(^|;)(?=\s*[=+@-])", r"\1'", text)
