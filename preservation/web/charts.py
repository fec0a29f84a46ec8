"""The geometry of the chart of deadlines. A template draws it as SVG."""

from dataclasses import dataclass
from datetime import UTC, datetime

from preservation.archive.database.connection import Connection
from preservation.archive.documents.queries import count_deadlines

YEARS_AHEAD = 10


@dataclass(frozen=True)
class Column:
    year: int
    count: int
    share: float  # of the tallest


def deadline_columns(connection: Connection, now: datetime) -> list[Column]:
    def count(year: int) -> int:
        return count_deadlines(connection, max(now, _new_year(year)), _new_year(year + 1))

    counts = {year: count(year) for year in range(now.year, now.year + YEARS_AHEAD)}
    tallest = max(*counts.values(), 1)
    return [Column(year, number, number / tallest) for year, number in counts.items()]


def _new_year(year: int) -> datetime:
    return datetime(year, 1, 1, tzinfo=UTC)
