"""`rebuild`: the database again, from the store, the replica and the sealed ledger.

It contacts no one and buys nothing. Until it is done, the database answers no other command.
"""

from contextlib import closing
from pathlib import Path

from sqlalchemy import func, select

from preservation.archive.database import schedule
from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.properties import set_property
from preservation.archive.database.queries import in_pages
from preservation.archive.database.tables import Document, Event, EventNote
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import REBUILDING, Repository
from preservation.archive.trust import own_anchors
from preservation.worker.findings import Defect, Finding
from preservation.worker.integrity.catch_up import catch_up
from preservation.worker.pool import Pool
from preservation.worker.renewal.step import Task
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.passes import renew_all
from preservation.worker.services import Services


def fresh_database(repository: Repository) -> Path | None:
    """A sound database is kept, since it may hold unsealed events. Returns where a damaged one went."""
    database, aside = repository.database, None
    repository.store.names("")  # never start an empty database beside an absent store
    repository.require_replica()
    if database.is_sqlite and not _is_sound(repository):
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


def judge_all(services: Services) -> PassReport:
    repository, report = services.repository, PassReport()
    with closing(Pool(services)) as pool:
        for page in in_pages(repository.database, select(Document.id)):
            renew_all(services, pool, [Task(row.id) for row in page], report)
    with repository.database.write() as connection:
        schedule.mark_due(connection, schedule.ALL, services.this_pass.started)
        set_property(connection, REBUILDING, "")
        repository.log(
            connection, NewEvent(EventKind.REBUILD, "done", None, {"documents": report.examined})
        )
    return report


def repairs_made(repository: Repository) -> list[str]:
    """What the latest rebuild has restored, also in its workers."""
    begun = select(func.max(Event.id)).where(
        Event.kind == EventKind.REBUILD.value, Event.outcome == "begun"
    )
    notes = (
        select(EventNote.note)
        .join(Event, Event.id == EventNote.event_id)
        .where(Event.id > begun.scalar_subquery(), Event.outcome == Defect.REPAIRED.value)
        .order_by(Event.id)
    )
    with repository.database.read() as connection:
        return list(connection.scalars(notes))


def _is_sound(repository: Repository) -> bool:
    try:
        if repository.database.schema() is None:
            return False
        with repository.database.read() as connection:
            return bool(connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar() == "ok")
    except DatabaseError:
        return False
