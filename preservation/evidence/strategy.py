"""The settings that verdicts and plans depend on, as one value.

Every machine of a cluster must have the same, and a change has all documents judged again.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta


@dataclass(frozen=True)
class Strategy:
    """Each field has the name and the meaning of a setting."""

    renew_with: str
    renew_before: timedelta
    two_providers: bool
    strict_revocation: bool
    digest: str
    qualified_tsa_only: bool

    @property
    def by_record(self) -> bool:
        """Evidence records take the place of document time-stamps."""
        return self.renew_with == "evidence-records"

    def due_date(self, stamped: datetime | None, deadline: datetime) -> datetime:
        """Ahead of the deadline, but not before half the stamp's life: some last only a year.

        Without the stamp's time, it is the earliest that the date can be.
        """
        ahead = deadline - self.renew_before
        return max(ahead, stamped + (deadline - stamped) / 2) if stamped else ahead
