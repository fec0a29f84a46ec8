"""Dates as people write them. A retention date that is misread destroys a record, so no guessing."""

import re
from collections.abc import Iterable
from datetime import date
from enum import StrEnum, auto

from preservation.basics.errors import UsageError

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_TIME = re.compile(r"[t\s,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|[+-]\d\d:?\d\d)?$")
_YEAR_LAST = re.compile(r"(\d{1,2})\s*([./-])\s*(\d{1,2})\s*\2\s*(\d{4})")


class DateOrder(StrEnum):
    DMY = auto()
    MDY = auto()


def infer_order(column: Iterable[str]) -> DateOrder | None:
    """One date such as 31/12/2030 settles it for its column, unless another says the opposite."""
    orders = set()
    for written in column:
        if found := _YEAR_LAST.fullmatch(_bare(written)):
            orders |= {DateOrder.DMY} if int(found[1]) > 12 else set()
            orders |= {DateOrder.MDY} if int(found[3]) > 12 else set()
    return orders.pop() if len(orders) == 1 else None


def parse_date(written: str, order: DateOrder | None = None) -> date:
    bare = _bare(written)
    if found := _YEAR_LAST.fullmatch(bare):
        numbers = _year_last(written, found, order)
    elif found := re.fullmatch(
        r"(\d{4})[./-]\s*(\d{1,2})[./-]\s*(\d{1,2})|(\d{4})(\d\d)(\d\d)", bare
    ):
        numbers = [int(each) for each in found.groups() if each]
    else:
        numbers = _with_month_name(bare)
    try:
        return date(*numbers)
    except (ValueError, TypeError):
        raise ValueError(f'"{written}" is not a full date; write it as 2035-12-31') from None


def retention_date(written: str) -> date | None:
    """One that stands alone, with no column or flag to give its order. None if it is empty."""
    try:
        return parse_date(written) if written else None
    except ValueError as error:
        raise UsageError(f"{str(error).partition(', or give')[0]}.") from None


def _bare(written: str) -> str:
    return _TIME.sub("", written.strip().lower()).rstrip(".")


def _year_last(written: str, found: re.Match[str], order: DateOrder | None) -> list[int]:
    first, second, year = int(found[1]), int(found[3]), int(found[4])
    if order is None and (first > 12 or first == second or (found[2] == "." and second <= 12)):
        order = DateOrder.DMY
    elif order is None and second > 12:
        order = DateOrder.MDY
    if order is None:
        raise ValueError(
            f'"{written}" may be day/month or month/day; write it as 2035-12-31, '
            "or give --date-order dmy or mdy"
        )
    return [year, second, first] if order is DateOrder.DMY else [year, first, second]


def _with_month_name(bare: str) -> list[int]:
    words = re.findall(r"[a-z]{3,}", bare)
    months = [
        n for n, name in enumerate(_MONTHS, 1) if any(name.startswith(each) for each in words)
    ]
    numbers = sorted(re.findall(r"\d+", bare), key=len)
    if len(months) == 1 and len(numbers) == 2 and len(numbers[0]) <= 2 and len(numbers[1]) == 4:
        return [int(numbers[1]), months[0], int(numbers[0])]
    return []
