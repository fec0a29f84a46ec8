"""Renewal on PostgreSQL by one and two workers, and the most that the writers' turns allow."""

import statistics
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager

import psycopg
from sqlalchemy import event

from benchmarks.rig import YEAR, rig, scaled
from preservation.archive.creation import set_sandbox_clock
from preservation.archive.documents import schedule
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.library.operations import open_services
from preservation.worker.renewal.step import Task
from tests.helpers.backends import running_postgres

COUNT = scaled(1000)
SHARING = (1, 8, 32)  # documents in one transaction


def cluster(folder):
    """Each worker has one process. They share the cores with PostgreSQL and the TSA."""
    with running_postgres(fsync=True) as server, _all_due(folder, server.new_database()) as place:
        place.configure("cluster = true", "workers = 1", "batch_size = 128")
        rates = [
            statistics.median(_renewal_rate(place, workers) for _ in range(3)) for workers in (1, 2)
        ]
        yield f"Renewing {COUNT:,} on PostgreSQL, with one worker", f"{rates[0]:.0f} a second"
        yield "  with two", f"{rates[1]:.0f} a second; {rates[1] / rates[0]:.2f} times that"
        with _undone(place):
            for sharing, rate in _serial_rates(place):
                yield f"  the serial section, at {sharing} a transaction", f"{rate:,.0f} a second"


@contextmanager
def _all_due(folder, database):
    with rig(folder, start=-5.5 * YEAR, database=database) as place:
        place.write_signed(COUNT)
        place.run("add", place.files)
        place.renew(COUNT)
        place.go_to_the_present()
        yield place


def _renewal_rate(place, workers):
    with _undone(place), ExitStack() as stack:
        for number in range(workers):
            stack.enter_context(_worker(place, place.folder / f"worker-{number}.log"))
        return place.renew(COUNT)


@contextmanager
def _worker(place, log):
    with (
        log.open("w") as errors,
        subprocess.Popen(place.command("worker"), stderr=errors) as worker,
    ):
        try:
            while "waiting for batches" not in log.read_text():
                assert worker.poll() is None, log.read_text()
                time.sleep(0.1)
            yield
        finally:
            worker.terminate()


def _serial_rates(place):
    """Real renewals, timed from when they ask for the writers' lock to the end of COMMIT."""
    set_sandbox_clock(place.archive, place.sandbox.clock)
    with (
        closing(Repository.open(ArchiveConfig.at(place.archive))) as repository,
        open_services(repository, online=True) as services,
    ):
        with repository.database.read() as connection:
            ids = schedule.due_ids(connection, repository.clock.now(), COUNT)
        job = services.renewal()
        job.run(Task(ids.pop()))  # the first one saves what all depend on
        asked = []  # for the lock

        @event.listens_for(repository.database.engine, "before_cursor_execute")
        def note_lock(_connection, _cursor, statement, *_):
            if "pg_advisory_xact_lock" in statement:
                asked.append(time.perf_counter())

        for index, sharing in enumerate(SHARING):
            begun = job.begin(list(map(Task, ids[index :: len(SHARING)])))
            done = [job.work(each) for each in begun]
            groups = [done[start : start + sharing] for start in range(0, len(done), sharing)]
            outcomes, seconds = [], 0
            for group in groups:
                asked.clear()
                outcomes += job.commit(group)
                seconds += time.perf_counter() - asked[0]
            assert all(outcome.renewed for outcome in outcomes)
            yield sharing, len(outcomes) / seconds


@contextmanager
def _undone(place):
    server, _, name = place.database.rpartition("/")
    with psycopg.connect(f"{server}/postgres", autocommit=True) as connection, place.undone():
        connection.execute(f"CREATE DATABASE saved TEMPLATE {name}")
        connection.execute("CHECKPOINT")
        yield
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
        connection.execute(f"ALTER DATABASE saved RENAME TO {name}")
