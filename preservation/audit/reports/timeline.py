"""The geometry of the timeline in a report and on a document's page.

Positions are percentages of its width.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from preservation.evidence.signatures.coverage import Coverage, Span

_FURTHEST = timedelta(days=365 * 30)
_NARROWEST = 0.4
_MOST_LABELLED = 8  # more would push the timeline off the first page


@dataclass(frozen=True)
class Bar:
    left: float
    width: float
    span: Span | None = None
    row: int = 0


@dataclass(frozen=True)
class Timeline:
    bars: list[Bar]
    gaps: list[Bar]
    ticks: list[tuple[float, int]]
    today: float
    asked: float
    is_labelled: bool  # each bar has a row of its own


def timeline(coverage: Coverage, asked: datetime) -> Timeline:
    """`asked` is marked beside today: the day that a report is about, or the intake."""
    now = coverage.until
    moments = [now, asked, *(span.start for span in coverage.spans)]
    moments += [min(span.end, now + _FURTHEST) for span in coverage.spans]
    first, last = min(moments).year, max(moments).year + 1

    def at(moment: datetime) -> float:
        into_year = (moment - datetime(moment.year, 1, 1, tzinfo=UTC)) / timedelta(days=366)
        return round(100 * min((moment.year + into_year - first) / (last - first), 1), 2)

    def bar(start: datetime, end: datetime, span: Span | None = None, row: int = 0) -> Bar:
        return Bar(at(start), max(round(at(end) - at(start), 2), _NARROWEST), span, row)

    step = next((each for each in (1, 2, 5, 10, 20, 100) if (last - first) / each <= 10), 1000)
    years = (year for year in range(first, last) if year % step == 0)
    spans, is_labelled = coverage.spans, len(coverage.spans) <= _MOST_LABELLED
    rows = {span: row for row, span in enumerate(spans)} if is_labelled else _packed(spans)
    return Timeline(
        bars=[bar(span.start, span.end, span, row) for span, row in rows.items()],
        gaps=[bar(gap.start, gap.end) for gap in coverage.gaps],
        ticks=[(at(datetime(year, 1, 1, tzinfo=UTC)), year) for year in years],
        today=at(now),
        asked=at(asked),
        is_labelled=is_labelled,
    )


def _packed(spans: list[Span]) -> dict[Span, int]:
    """Each in the first row that has room. The file's rows come before the records'."""
    rows: dict[Span, int] = {}
    last: list[Span] = []  # of each row
    for span in sorted(spans, key=lambda each: (each.in_record, each.start)):
        free = (
            row
            for row, other in enumerate(last)
            if other.in_record == span.in_record and other.end < span.start
        )
        rows[span] = row = next(free, len(last))
        last[row : row + 1] = [span]
    return rows
