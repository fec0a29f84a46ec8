"""Results go to standard output; logs, progress and errors to standard error.

Text from files and users is only ever printed as text, never as markup or control codes.
"""

import json
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from datetime import date, datetime
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Any

from preservation.basics.errors import UsageError
from preservation.text import day, instant, printable

if TYPE_CHECKING:
    from rich.console import Console

SANDBOX_BANNER = "SANDBOX: for practice only. Its time-stamps prove nothing."
WARNED = " (!)"  # after a verdict

_COLOURS = {
    **dict.fromkeys(("protected", "passed", "ok"), "green"),
    **dict.fromkeys(("pending", "due", "indeterminate", "warning"), "yellow"),
    **dict.fromkeys((f"passed{WARNED}", f"indeterminate{WARNED}"), "yellow"),
    **dict.fromkeys(("blocked", "lapsed", "unproven", "failed", f"failed{WARNED}"), "red"),
}
_TABLE_ROWS = 1000  # laid out at a time, so that memory stays flat
_WIDEST = 40  # one long name must not push every row's other columns aside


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
        from preservation.basics.spreadsheet import write_csv

        names = [field.name for field in fields(kind)]
        cells = ([*as_mapping(row).values(), marks.sandbox] for row in rows)
        write_csv(sys.stdout, [*names, "sandbox"], cells)
    else:
        headings = [name.replace("_", " ").upper() for name in shown]
        table(headings, ([getattr(row, name) for name in shown] for row in rows))


def as_mapping(record: Any) -> Mapping[str, Any]:
    if is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in fields(record)}
    return dict(record or {})


def table(headings: Sequence[str] | None, rows: Iterable[Sequence[object]]) -> None:
    """Only the last column is wrapped. In a narrow terminal it goes below its row."""
    remaining = iter(rows)
    while some := [list(map(_cell, row)) for row in islice(remaining, _TABLE_ROWS)]:
        lines = [list(headings), *some] if headings else some
        widths = [min(max(map(len, column)), _WIDEST) for column in zip(*lines, strict=True)]
        for number, line in enumerate(lines):
            _print_row(line, widths, "bold" if headings and number == 0 else "")


def facts(pairs: Mapping[str, object], indent: str = "") -> None:
    """Name and value, one a line. Those without a value are left out."""
    table(
        None, [(indent + name, value) for name, value in pairs.items() if value not in (None, "")]
    )


def _print_row(cells: list[str], widths: list[int], style: str) -> None:
    from rich.text import Text

    *first, last = cells
    row = Text(style=style)
    for cell, width in zip(first, widths, strict=False):
        row.append(cell, _COLOURS.get(cell)).append(" " * (2 + max(0, width - len(cell))))
    indent = sum(widths[:-1]) + 2 * len(first)
    if console().width - indent < widths[-1]:
        row.rstrip()
        indent = 4
        row.append("\n" + " " * indent)
    wrapped = textwrap.wrap(last, max(console().width - indent, _WIDEST), break_on_hyphens=False)
    row.append(("\n" + " " * indent).join(wrapped), _COLOURS.get(last)).rstrip()
    _stdout().print(row, soft_wrap=True)


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return day(value)
    return "-" if value is None else printable(str(value))


def _plain(value: Any) -> Any:
    if isinstance(value, datetime):
        return instant(value)
    return value.isoformat() if isinstance(value, date) else as_mapping(value)
