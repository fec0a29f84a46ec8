"""The one clock. Nothing else reads the time of day."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

DAILY = timedelta(hours=23)  # so that a timer that fires each day always finds it due


@dataclass
class Clock:
    """The system's time in UTC. Only the sandbox gives it an offset."""

    offset: timedelta = timedelta(0)

    def now(self) -> datetime:
        return datetime.now(UTC) + self.offset
