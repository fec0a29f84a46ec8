"""The one clock. Nothing else reads the time of day."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from threading import Event
from typing import Self


@dataclass
class Clock:
    """The system's time in UTC. Only the sandbox gives it an offset, or stops it."""

    offset: timedelta = timedelta(0)
    stopped_at: datetime | None = None  # if so, only a change of `offset` moves it

    def now(self) -> datetime:
        return (self.stopped_at or datetime.now(UTC)) + self.offset

    def wait(self, how_long: timedelta, stop: Event) -> bool:
        """True if `stop` cut it short. A stopped clock jumps ahead, or no wait would ever end."""
        how_long = max(how_long, timedelta(0))
        if self.stopped_at is None:
            return stop.wait(how_long.total_seconds())
        self.offset += how_long
        return stop.is_set()

    def as_text(self) -> str:
        """The seconds by which it is ahead, or the time that it shows if it is stopped."""
        return self.now().isoformat() if self.stopped_at else str(self.offset.total_seconds())

    @classmethod
    def from_text(cls, text: str) -> Self:
        if ":" in text:
            return cls(stopped_at=datetime.fromisoformat(text.strip()).astimezone(UTC))
        return cls(timedelta(seconds=float(text)))


def soonest(dates: Iterable[datetime | None], now: datetime) -> datetime | None:
    """The first that is still to come."""
    return min((date for date in dates if date and date > now), default=None)
