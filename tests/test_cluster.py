"""PostgreSQL as the database, and several workers on one backlog."""

import os
import signal
from contextlib import ExitStack

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from preservation import PreservationError
from preservation.archive.locking import BusyError, exclusively
from preservation.archive.models import Base
from tests.office import Office, assert_whole, json_lines, until


@pytest.fixture
def office(tmp_path, sandbox, postgres):
    return Office(tmp_path, sandbox, database=postgres.new_database())


def test_the_migrations_make_exactly_the_models_on_postgresql(office):
    with office.repository() as repository, repository.database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []
    for statement in ("UPDATE events SET actor = 'x'", "DELETE FROM events", "TRUNCATE events"):
        with pytest.raises(PreservationError, match="ledger cannot be changed"):
            office.sql(statement)


def test_a_pass_on_another_machine_is_kept_out(office, tmp_path):
    (tmp_path / "other").mkdir()
    other = Office(
        tmp_path / "other",
        office.sandbox,
        database=office.settings["database"],
        store=str(office.folder / "store"),
    )
    with office.repository() as repository, exclusively(repository), pytest.raises(BusyError):
        other.run()
    assert other.run().ok


def test_a_database_that_goes_away_loses_nothing(office, provider, postgres):
    office.add_samples(30)
    office.configure(concurrency=1)
    provider.behaviour.tsa_delay = 0.1
    with office.start("run", "--once") as process:
        until(lambda: provider.requests["token"] > 3)
        postgres.control("stop")
        try:
            errors = process.communicate(timeout=120)[1]
        finally:
            postgres.control("start")
    assert process.returncode == 1 and "The database failed" in errors
    assert "Traceback" not in errors and "hunter2" not in errors
    assert office.run().ok
    assert_whole(office, revisions=2)


def test_three_workers_one_killed_and_postgresql_restarted(office, provider, postgres):
    office.protected(90)
    office.wait_until_due()
    office.configure(cluster=True, batch_size=6, workers=1, concurrency=1, schedule="1s")
    provider.behaviour.tsa_delay = 0.2
    before = provider.requests["token"]

    with ExitStack() as running:
        workers = [
            running.enter_context(office.start("worker", start_new_session=True)) for _ in range(3)
        ]
        for worker in workers:
            running.callback(worker.terminate)
            assert "waiting for batches" in worker.stderr.readline()
        scheduler = running.enter_context(office.start("run"))
        running.callback(scheduler.terminate)

        assert "stamped" in workers[0].stderr.readline()  # so it is in the middle of a batch
        os.killpg(workers[0].pid, signal.SIGKILL)
        until(lambda: provider.requests["token"] > before + 30)
        postgres.control("restart")
        until(lambda: office.states() == {"protected"}, seconds=180)

        for process in (*workers, scheduler):
            process.terminate()
        logs = [json_lines(process.communicate(timeout=60)[1]) for process in (*workers, scheduler)]

    assert [process.returncode for process in (*workers[1:], scheduler)] == [0, 0, 0]
    assert all(any(line["event"] == "stamped" for line in log) for log in logs[1:3])
    assert_whole(office, revisions=3)
