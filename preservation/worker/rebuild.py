"""`rebuild`: the database again, from the store alone. It contacts no one and buys nothing."""

from contextlib import closing
from pathlib import Path

from sqlalchemy import select, true

from preservation.archive import journal, policies
from preservation.archive.database import DatabaseError
from preservation.archive.dependencies import wake
from preservation.archive.ledger import Entry, EventKind
from preservation.archive.models import Document
from preservation.archive.queries import in_pages
from preservation.archive.repository import Repository
from preservation.worker.bench import Bench
from preservation.worker.catch_up import catch_up
from preservation.worker.passes import tend_all
from preservation.worker.pool import Pool
from preservation.worker.renewal import Task
from preservation.worker.tally import PassReport


def fresh_database(repository: Repository) -> Path | None:
    """A sound database is kept, since it may hold unsealed events. Returns where a damaged one went."""
    database, aside = repository.database, None
    repository.store.names("")  # never start an empty database beside an absent store
    if database.is_sqlite and not _is_sound(repository):
        database.close()
        file = Path(database.url.database or "")
        aside = file.with_name(f"{file.name}.damaged-{repository.clock.now():%Y%m%dT%H%M%S}")
        for suffix in ("", "-wal", "-shm"):
            if (each := Path(f"{file}{suffix}")).exists():
                each.rename(f"{aside}{suffix}")
        aside = aside if aside.exists() else None
    database.migrate()
    repository.record(Entry(EventKind.REBUILD, "begun"))
    policies.adopt_stored(repository)
    return aside


def refill(bench: Bench) -> PassReport:
    repository, report = bench.repository, PassReport()
    unclosed = journal.unclosed(repository)
    catch_up(repository)
    journal.close(repository, unclosed)
    with closing(Pool(bench)) as pool:
        for page in in_pages(repository.database, select(Document.id)):
            tend_all(bench, pool, [Task(row.id) for row in page], report)
    with repository.database.write() as connection:
        wake(connection, true(), bench.shift.started)
        repository.log(
            connection, Entry(EventKind.REBUILD, "done", None, {"documents": report.examined})
        )
    return report


def _is_sound(repository: Repository) -> bool:
    try:
        if repository.database.schema() is None:
            return False
        with repository.database.read() as connection:
            return bool(connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar() == "ok")
    except DatabaseError:
        return False
