"""The geometry of the two charts. The templates draw them as SVG."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from preservation.archive.database.connection import Connection
from preservation.archive.database.queries import count_deadlines
from preservation.evidence.signatures.coverage import Coverage, Span

YEARS_AHEAD = 10


@dataclass(frozen=True)
class Column:
    year: int
    count: int
    share: float  # of the tallest


@dataclass(frozen=True)
class Bar:
    """Positions are percentages of the chart's width."""

    left: float
    width: float
    span: Span | None = None


@dataclass(frozen=True)
class Timeline:
    bars: list[Bar]
    gaps: list[Bar]
    ticks: list[tuple[float, int]]
    intake: float
    today: float


def deadline_columns(connection: Connection, now: datetime) -> list[Column]:
    def count(year: int) -> int:
        return count_deadlines(connection, max(now, _new_year(year)), _new_year(year + 1))

    counts = {year: count(year) for year in range(now.year, now.year + YEARS_AHEAD)}
    tallest = max(*counts.values(), 1)
    return [Column(year, number, number / tallest) for year, number in counts.items()]


def timeline(coverage: Coverage) -> Timeline:
    starts = [coverage.since, *(span.start for span in coverage.spans)]
    far = coverage.until + timedelta(days=365 * 30)
    ends = [coverage.until, *(min(span.end, far) for span in coverage.spans)]
    first, last = min(starts).year, max(ends).year + 1
    length = _new_year(last) - _new_year(first)

    def at(moment: datetime) -> float:
        return round(100 * min((moment - _new_year(first)) / length, 1), 2)

    def bar(start: datetime, end: datetime, span: Span | None = None) -> Bar:
        return Bar(at(start), max(round(at(end) - at(start), 2), 0.3), span)

    step = next((each for each in (1, 2, 5, 10, 20) if (last - first) / each <= 10), 100)
    return Timeline(
        bars=[bar(span.start, span.end, span) for span in coverage.spans],
        gaps=[bar(gap.start, gap.end) for gap in coverage.gaps],
        ticks=[(at(_new_year(year)), year) for year in range(first, last + 1) if year % step == 0],
        intake=at(coverage.since),
        today=at(coverage.until),
    )


def _new_year(year: int) -> datetime:
    return datetime(year, 1, 1, tzinfo=UTC)
