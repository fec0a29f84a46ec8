"""Carries batches of due documents between machines, on Procrastinate.

Procrastinate knows which workers live and which jobs they hold. Nothing here needs to be exact: a
batch that is run twice finds its documents done, and of two racing revisions only one is stored.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from threading import Event
from typing import Any

from sqlalchemy import text

from preservation.archive.database import Database, DatabaseError
from preservation.errors import PreservationError, UsageError

try:
    import procrastinate
    import procrastinate.schema
    import psycopg
    from procrastinate.exceptions import ConnectorException
except ImportError:
    raise UsageError(
        "Several machines need the `cluster` extra: pip install '.[cluster]' in the source."
    ) from None

TASK = "tend"
_HEARTBEAT = 3  # seconds
_STALLED_AFTER = 15
_UNCLAIMED_AFTER = 30
_POLL = 0.2

Handler = Callable[[list[str], datetime], None]


class NoWorkersError(PreservationError):
    """No worker has taken a batch for some time."""


class JobQueue:
    def __init__(self, database: Database) -> None:
        if database.is_sqlite:
            raise UsageError("Several machines need PostgreSQL; see `database` in the settings.")
        self._url = database.url.set(drivername="postgresql").render_as_string(hide_password=False)
        with database.write() as connection:
            if connection.scalar(text("SELECT to_regclass('procrastinate_jobs')")) is None:
                schema = procrastinate.schema.SchemaManager.get_schema()
                connection.connection.cursor().execute(schema)

    def work_off(self, batches: Sequence[list[str]], started: datetime, stop: Event) -> None:
        """Queue the batches, and wait until they and any older ones are done."""
        with _explained():
            asyncio.run(self._work_off(batches, started, stop))

    def serve(self, handler: Handler, stop: Event) -> None:
        """Run batches until `stop`. Raises DatabaseError when the database goes away."""
        with _explained():
            asyncio.run(self._serve(handler, stop))

    def _app(self) -> procrastinate.App:
        connector = procrastinate.PsycopgConnector(
            conninfo=self._url, min_size=1, max_size=3, timeout=10
        )
        return procrastinate.App(connector=connector)

    async def _work_off(self, batches: Sequence[list[str]], started: datetime, stop: Event) -> None:
        async with self._app().open_async() as app:
            for ids in batches:
                await app.configure_task(TASK).defer_async(
                    ids=list(ids), started=started.isoformat()
                )
            try:
                await _until_done(app.job_manager, stop)
            finally:  # their documents stay due, so a later pass queues them again
                for job in await app.job_manager.list_jobs_async(task=TASK, status="todo"):
                    await app.job_manager.cancel_job_by_id_async(job.id or 0, delete_job=True)

    async def _serve(self, handler: Handler, stop: Event) -> None:
        app = self._app()

        @app.task(name=TASK)
        def tend(ids: list[str], started: str) -> None:
            handler(ids, datetime.fromisoformat(started))

        async with app.open_async():
            worker = asyncio.create_task(
                app.run_worker_async(
                    delete_jobs="successful",
                    install_signal_handlers=False,
                    update_heartbeat_interval=_HEARTBEAT,
                    fetch_job_polling_interval=1,
                )
            )
            while not stop.is_set() and not worker.done():
                await asyncio.sleep(_POLL)
            worker.cancel()
            with suppress(asyncio.CancelledError):
                await worker


async def _until_done(jobs: Any, stop: Event) -> None:
    unclaimed_for = 0.0
    await jobs.delete_old_jobs(0, include_failed=True, include_aborted=True)
    while not stop.is_set():
        for job in await jobs.get_stalled_jobs(
            task_name=TASK, seconds_since_heartbeat=_STALLED_AFTER
        ):
            await jobs.retry_job(job)
        counts = next(
            iter(await jobs.list_tasks_async(task=TASK)), {"todo": 0, "doing": 0, "failed": 0}
        )
        if not counts["todo"] and not counts["doing"]:
            if counts["failed"]:
                raise PreservationError("A worker could not run its batch; see that worker's log.")
            return
        unclaimed_for = 0 if counts["doing"] else unclaimed_for + _POLL
        if unclaimed_for > _UNCLAIMED_AFTER:
            raise NoWorkersError("No worker is running; start `preservation worker` somewhere.")
        await asyncio.sleep(_POLL)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (ConnectorException, psycopg.Error) as error:
        raise DatabaseError("The database broke off the job queue; no document is lost.") from error
