"""Results go to standard output; logs, progress and errors to standard error.

Text from files and users is only ever printed as text, never as markup or control codes.
"""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from datetime import date, datetime
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Any

from preservation.errors import UsageError
from preservation.text import day, instant, printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

SANDBOX_BANNER = "SANDBOX: for practice only. Its time-stamps prove nothing."

_COLOURS = {
    **dict.fromkeys(("protected", "passed", "ok"), "green"),
    **dict.fromkeys(("pending", "due", "indeterminate", "warning"), "yellow"),
    **dict.fromkeys(("blocked", "lapsed", "unproven", "failed"), "red"),
}
_TABLE_ROWS = 1000  # laid out at a time, so that memory stays flat


@dataclass
class _Marks:
    sandbox: bool = False


marks = _Marks()


def reset() -> None:
    """As at the start of a command."""
    marks.sandbox = False
    _stdout.cache_clear()


def mark(*, sandbox: bool) -> None:
    """From here on, all output says whether it is from a sandbox."""
    if sandbox and not marks.sandbox and sys.stderr.isatty() and not sys.stdout.isatty():
        warn(SANDBOX_BANNER)
    marks.sandbox = sandbox


@cache
def console(*, errors: bool = False) -> "Console":
    from rich.console import Console

    stream = sys.stderr if errors else sys.stdout
    width = None if stream.isatty() else 10_000  # a pipe gets whole lines
    return Console(stderr=errors, markup=False, highlight=False, emoji=False, width=width)


@cache
def _stdout() -> "Console":
    if marks.sandbox:
        console().print(SANDBOX_BANNER, style="bold magenta")
    return console()


def say(line: str = "", style: str | None = None) -> None:
    _stdout().print(printable(line), style=style, soft_wrap=True)


def warn(line: str) -> None:
    print(printable(line), file=sys.stderr)


def emit(*records: Any, **more: Any) -> None:
    """One line of JSON from the fields of all records."""
    merged = {key: value for record in records for key, value in as_mapping(record).items()}
    print(json.dumps(merged | more | {"sandbox": marks.sandbox}, default=_plain))


def records(
    kind: type[Any], rows: Iterable[Any], shown: Sequence[str], as_json: bool, as_csv: bool
) -> None:
    """Dataclasses in the form asked for. A table has only the `shown` fields."""
    if as_json and as_csv:
        raise UsageError("Choose one of --json and --csv.")
    if as_json:
        for row in rows:
            emit(row)
    elif as_csv:
        from preservation.spreadsheet import write_csv

        names = [field.name for field in fields(kind)]
        write_csv(
            sys.stdout,
            [*names, "sandbox"],
            ([*as_mapping(row).values(), marks.sandbox] for row in rows),
        )
    else:
        headings = [name.replace("_", " ").upper() for name in shown]
        table(headings, ([getattr(row, name) for name in shown] for row in rows))


def as_mapping(record: Any) -> Mapping[str, Any]:
    if is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in fields(record)}
    return dict(record or {})


def table(headings: Sequence[str] | None, rows: Iterable[Sequence[object]]) -> None:
    """Only the last column is folded to fit a terminal, unless that leaves it no room."""
    from rich.table import Table

    remaining = iter(rows)
    while some := list(islice(remaining, _TABLE_ROWS)):
        grid = Table(box=None, pad_edge=False, show_header=bool(headings), header_style="bold")
        for heading in headings or [""] * len(some[0]):
            grid.add_column(heading, overflow="fold")
        for row in some:
            grid.add_row(*map(_cell, row))
        lines = _stdout().render_lines(grid, pad=False, new_lines=False)
        _print_trimmed(lines)


def facts(pairs: Mapping[str, object], indent: str = "") -> None:
    """Name and value, one a line. Those without a value are left out."""
    table(
        None, [(indent + name, value) for name, value in pairs.items() if value not in (None, "")]
    )


def _print_trimmed(lines: Iterable[Sequence[Any]]) -> None:
    from rich.text import Text

    for segments in lines:
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        _stdout().print(line, soft_wrap=True)


def _cell(value: object) -> "Text":
    from rich.text import Text

    if isinstance(value, datetime):
        return Text(day(value))
    text = "-" if value is None else printable(str(value))
    return Text(text, style=_COLOURS.get(text, ""))


def _plain(value: Any) -> Any:
    if isinstance(value, datetime):
        return instant(value)
    return value.isoformat() if isinstance(value, date) else as_mapping(value)
