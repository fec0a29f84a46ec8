"""Carries batches of due documents between machines, on Procrastinate.

Procrastinate knows which workers live and which jobs they hold. Nothing here needs to be exact.
The documents of a batch that is dropped stay due, so they are queued again. A batch that is run
twice finds its documents done, and of two racing revisions only one is stored.
"""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Event
from typing import Any, Protocol

import structlog

from preservation.archive.database.connection import Database, DatabaseError, has_table
from preservation.basics.errors import PreservationError, UsageError

try:
    import procrastinate
    import procrastinate.schema
    import psycopg
    from procrastinate.exceptions import ConnectorException
    from procrastinate.jobs import Status
    from procrastinate.manager import JobManager
except ImportError:
    raise UsageError(
        "Several machines need the `cluster` extra: pip install '.[cluster]' in the source."
    ) from None

TASK = "tend"  # stored with each job, so it stays
_HEARTBEAT = 3  # seconds
_STALLED_AFTER = 15
_UNCLAIMED_AFTER = 30
_POLL = 0.2
_IDLE_POLL = 1

Batch = dict[str, Any]  # as JSON

log = structlog.get_logger()


class Runner(Protocol):
    def accept(self, batch: Batch) -> object:
        """It sees a waiting batch before any is taken. If it raises, all are left to others."""

    def run(self, batch: Batch) -> None: ...

    def interrupt(self) -> None:
        """`run` is to begin no more documents."""


class JobQueue:
    def __init__(self, database: Database) -> None:
        if database.is_sqlite:
            raise UsageError("Several machines need PostgreSQL; see `database` in the settings.")
        _, self._connect_with = database.engine.dialect.create_connect_args(database.url)
        self._connect_with.pop("context")  # SQLAlchemy's own adapters
        with _explained(), database.write() as connection:
            if not has_table(connection, "procrastinate_jobs"):
                schema = procrastinate.schema.SchemaManager.get_schema()
                connection.connection.cursor().execute(schema)

    def run_all(self, batches: Sequence[Batch], stop: Event) -> bool:
        """Queue the batches and wait for them. False if one failed.

        After `stop`, it waits only until the workers have finished the documents in hand.
        """
        with _explained():
            return asyncio.run(self._run_all(batches, stop))

    def serve(self, runner: Runner, stop: Event) -> None:
        """Run batches until `stop`, or until something is raised."""
        with _explained():
            asyncio.run(self._serve(runner, stop))

    def _app(self) -> procrastinate.App:
        connector = procrastinate.PsycopgConnector(
            kwargs=self._connect_with, min_size=1, max_size=3, timeout=10
        )
        return procrastinate.App(connector=connector)

    async def _run_all(self, batches: Sequence[Batch], stop: Event) -> bool:
        async with self._app().open_async() as app:
            jobs = app.job_manager
            try:
                # A pass that was killed leaves batches, whose documents are among these.
                await _withdraw_waiting(jobs)
                await _until_done(jobs, stop)
                await jobs.delete_old_jobs(0, include_failed=True, include_aborted=True)
                for batch in () if stop.is_set() else batches:
                    await app.configure_task(TASK).defer_async(**batch)
                await _until_done(jobs, stop)
            finally:
                await _withdraw_waiting(jobs)
            return not list(await jobs.list_jobs_async(status="failed"))

    async def _serve(self, runner: Runner, stop: Event) -> None:
        app = self._app()
        failure: Exception | None = None

        @app.task(name=TASK)
        async def run_batch(**batch: Any) -> None:
            nonlocal failure
            try:
                await _run_to_its_end(runner, batch, stop)
            except Exception as error:
                failure = error
                raise
            finally:
                if failure or stop.is_set():
                    worker.cancel()  # before it takes another

        async with app.open_async():
            while not stop.is_set():
                if waiting := list(await app.job_manager.list_jobs_async(status="todo")):
                    await asyncio.to_thread(runner.accept, waiting[0].task_kwargs)
                    worker = asyncio.create_task(_until_idle(app))
                    with suppress(asyncio.CancelledError):
                        await worker
                    if failure:
                        raise failure
                await asyncio.sleep(_IDLE_POLL)


async def _run_to_its_end(runner: Runner, batch: Batch, stop: Event) -> None:
    """Procrastinate cancels an aborted job, which must not count as over while its thread works."""
    running = asyncio.create_task(asyncio.to_thread(runner.run, batch))
    is_aborted = False
    while not running.done():
        try:
            await asyncio.wait([running], timeout=_POLL)
        except asyncio.CancelledError:
            is_aborted = True
        if is_aborted or stop.is_set():
            runner.interrupt()
    running.result()


async def _until_idle(app: procrastinate.App) -> None:
    """It then signs off, which frees any batch whose end it could not record."""
    await app.run_worker_async(
        wait=False,
        listen_notify=False,
        delete_jobs="successful",
        install_signal_handlers=False,
        update_heartbeat_interval=_HEARTBEAT,
        abort_job_polling_interval=_IDLE_POLL / 2,
    )


async def _until_done(jobs: JobManager, stop: Event) -> None:
    unclaimed_for = 0.0
    while True:
        if stop.is_set():
            await _withdraw_waiting(jobs)
            for job in await jobs.list_jobs_async(status="doing"):
                await jobs.cancel_job_by_id_async(job.id or 0, abort=True)
        for job in await jobs.get_stalled_jobs(seconds_since_heartbeat=_STALLED_AFTER):
            log.warning("a worker has gone; what it left undone is queued again")
            await jobs.finish_job(job, Status.ABORTED, delete_job=True)
        counts = next(iter(await jobs.list_tasks_async(task=TASK)), {"todo": 0, "doing": 0})
        if not counts["todo"] and not counts["doing"]:
            return
        unclaimed_for = 0 if counts["doing"] else unclaimed_for + _POLL
        if unclaimed_for > _UNCLAIMED_AFTER:
            raise PreservationError(
                "No worker takes a batch; start `preservation worker`, or see why in its log."
            )
        await asyncio.sleep(_POLL)


async def _withdraw_waiting(jobs: JobManager) -> None:
    for job in await jobs.list_jobs_async(status="todo"):
        await jobs.cancel_job_by_id_async(job.id or 0, delete_job=True)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (ConnectorException, psycopg.Error) as error:
        cause = str(error.__cause__ or error).partition("\n")[0]
        raise DatabaseError(f"The job queue failed ({cause}); no document is lost.") from error
