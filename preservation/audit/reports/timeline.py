"""The geometry of a report's timeline. Positions are percentages of its width."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from preservation.evidence.signatures.coverage import Coverage, Span

_FURTHEST = timedelta(days=365 * 30)
_NARROWEST = 0.4


@dataclass(frozen=True)
class Bar:
    left: float
    width: float
    span: Span | None = None


@dataclass(frozen=True)
class Timeline:
    bars: list[Bar]
    gaps: list[Bar]
    ticks: list[tuple[float, int]]
    today: float
    asked: float


def timeline(coverage: Coverage, asked: datetime) -> Timeline:
    now = coverage.until
    moments = [now, asked, *(span.start for span in coverage.spans)]
    moments += [min(span.end, now + _FURTHEST) for span in coverage.spans]
    first, last = min(moments).year, max(moments).year + 1

    def at(moment: datetime) -> float:
        into_year = (moment - datetime(moment.year, 1, 1, tzinfo=UTC)) / timedelta(days=366)
        return round(100 * min((moment.year + into_year - first) / (last - first), 1), 2)

    def bar(start: datetime, end: datetime, span: Span | None = None) -> Bar:
        return Bar(at(start), max(round(at(end) - at(start), 2), _NARROWEST), span)

    step = next((each for each in (1, 2, 5, 10, 20, 100) if (last - first) / each <= 10), 1000)
    years = (year for year in range(first, last) if year % step == 0)
    return Timeline(
        bars=[bar(span.start, span.end, span) for span in coverage.spans],
        gaps=[bar(gap.start, gap.end) for gap in coverage.gaps],
        ticks=[(at(datetime(year, 1, 1, tzinfo=UTC)), year) for year in years],
        today=at(now),
        asked=at(asked),
    )
