"""`rebuild`: the database again, from the store, the replica and the sealed ledger.

It contacts no one and buys nothing. Until it is done, the database answers no other command.
"""

from datetime import datetime
from pathlib import Path

from preservation.archive.database.properties import set_property
from preservation.archive.documents import integrity, schedule
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import REBUILDING, Repository
from preservation.archive.trust import own_anchors
from preservation.worker.findings import Finding
from preservation.worker.integrity.catch_up import catch_up


def fresh_database(repository: Repository) -> Path | None:
    """A sound database is kept, since it may hold unsealed events. Returns where a damaged one went."""
    database, aside = repository.database, None
    repository.store.names("")  # never start an empty database beside an absent store
    repository.require_replica()
    if database.is_sqlite and not integrity.is_sound_sqlite(database):
        database.close()
        file = Path(database.url.database or "")
        aside = file.with_name(f"{file.name}.damaged-{repository.clock.now():%Y%m%dT%H%M%S}")
        for suffix in ("", "-wal", "-shm"):
            if (each := Path(f"{file}{suffix}")).exists():
                each.rename(f"{aside}{suffix}")
        aside = aside if aside.exists() else None
    database.migrate()
    return aside


def register_all(repository: Repository) -> list[Finding]:
    with repository.database.write() as connection:
        set_property(connection, REBUILDING, "yes")
        repository.log(connection, NewEvent(EventKind.REBUILD, "begun"))
    findings = catch_up(repository)
    own_anchors.record_settings(repository)
    return findings


def finish(repository: Repository, documents: int, due_at: datetime) -> None:
    """They have been judged offline, so all are made due for the next pass."""
    with repository.database.write() as connection:
        schedule.set_all_due(connection, due_at)
        set_property(connection, REBUILDING, "")
        event = NewEvent(EventKind.REBUILD, "done", None, {"documents": documents})
        repository.log(connection, event)
