"""The counts that `status`, the overview, the API and the metrics all give."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection

from preservation.archive.database import integrity, providers, queries
from preservation.archive.database.queries import ArchiveStatus


@dataclass(frozen=True)
class ArchiveSummary(ArchiveStatus):
    """With what one more fault would hurt. That raises no alert, so a pass does not count it."""

    one_provider: int  # documents whose proof rests on one time-stamp provider alone
    one_copy: int  # documents that no replica has in full


def summary(connection: Connection, now: datetime) -> ArchiveSummary:
    return ArchiveSummary(
        **vars(queries.status(connection, now)),
        one_provider=providers.count_on_one_provider(connection, now),
        one_copy=integrity.count_uncopied(connection),
    )
