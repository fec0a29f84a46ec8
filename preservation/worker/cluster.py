"""Renewal on several machines: the pass hands batches out, and `worker` runs them with `tend`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path
from threading import Event

import structlog
from sqlalchemy import select

from preservation.archive import queries
from preservation.archive.database import DatabaseError
from preservation.archive.models import Document, Revision
from preservation.archive.repository import Repository, Site
from preservation.errors import PreservationError
from preservation.evidence.terms import Setback, State
from preservation.worker.bench import Bench, Shift
from preservation.worker.job_queue import JobQueue
from preservation.worker.pool import Pool
from preservation.worker.renewal import Task, record_crash, tend
from preservation.worker.tally import PassReport
from preservation.worker.visit import Outcome

_RECONNECT_AFTER = 2  # seconds

log = structlog.get_logger()


def hand_out(bench: Bench, ids: Sequence[str]) -> Iterator[Outcome]:
    """The outcomes are read from the database, where the workers have recorded them."""
    database, size = bench.repository.database, bench.settings.batch_size
    queue, since = JobQueue(database), bench.clock.now()
    queue.work_off([], bench.shift.started, bench.stop)  # what a pass that broke off has left
    batches = [list(ids[start : start + size]) for start in range(0, len(ids), size)]
    queue.work_off(batches, bench.shift.started, bench.stop)
    for batch in batches:
        done = select(
            Document.__table__, queries.state_at(bench.clock.now()).label("state_now")
        ).where(Document.id.in_(batch), Document.next_attempt_at > bench.shift.started)
        made = select(Revision.document_id, Revision.reason).where(
            Revision.document_id.in_(batch), Revision.created_at >= since, Revision.number > 0
        )
        with database.read() as connection:
            rows, revisions = connection.execute(done).all(), connection.execute(made).all()
        for row in rows:
            reasons = [each.reason for each in revisions if each.document_id == row.id]
            setback = Setback(row.setback) if row.setback else None
            yield Outcome(row.id, row.name, State(row.state_now), reasons, setback, row.problem)


def work(folder: Path, stop: Event) -> None:
    with closing(_Hand(folder, stop)) as hand:
        while not stop.is_set():
            try:
                with closing(Repository.open(Site.at(folder))) as repository:
                    queue = JobQueue(repository.database)
                log.info("waiting for batches")
                queue.serve(hand.run, stop)
            except DatabaseError as error:
                log.error("database away", cause=str(error))
            stop.wait(_RECONNECT_AFTER)


class _Hand:
    """Keeps its processes, and what they have fetched, for as long as one pass lasts."""

    def __init__(self, folder: Path, stop: Event) -> None:
        self._folder = folder
        self._stop = stop
        self._resources = ExitStack()
        self._current: tuple[datetime, Pool] | None = None

    def run(self, ids: list[str], started: datetime) -> None:
        report = PassReport()
        try:
            for outcome in self._pool(started).run(tend, map(Task, ids), record_crash):
                if outcome:
                    report.add(outcome)
        except PreservationError as error:
            log.error("batch failed", cause=str(error))
            self.close()
            raise

    def close(self) -> None:
        self._current = None
        self._resources.close()

    def _pool(self, started: datetime) -> Pool:
        if self._current is None or self._current[0] != started:
            self.close()
            keep = self._resources.enter_context
            repository = keep(closing(Repository.open(Site.at(self._folder))))
            bench = keep(closing(Bench(repository, Shift(started, online=True), self._stop)))
            self._current = started, keep(closing(Pool(bench)))
        return self._current[1]
