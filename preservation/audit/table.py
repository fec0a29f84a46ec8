"""A table as a file of a package."""

import io
from collections.abc import Iterable, Sequence

from preservation.spreadsheet import write_csv


def csv_bytes(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    table = io.StringIO()
    write_csv(table, headings, rows)
    return table.getvalue().encode()
