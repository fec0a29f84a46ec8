"""PostgreSQL as the database, and several workers on one backlog."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from preservation import PreservationError
from preservation.archive.creation import set_sandbox_clock
from preservation.archive.database import connection
from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.tables import Base
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.locking import BusyError, Lock, Locks, exclusively
from preservation.basics.clock import Clock
from preservation.evidence.check import SKEW
from preservation.worker.scheduling import job_queue
from tests.helpers.office import (
    PROGRAM,
    YEAR,
    Office,
    assert_whole,
    cli_in_process,
    json_lines,
    until,
)

pytestmark = pytest.mark.worker_processes


@pytest.fixture
def office(tmp_path, sandbox, postgres):
    return Office(tmp_path, sandbox, database=postgres.new_database())


@contextmanager
def running(process):
    with process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def worker_of(office, *arguments, **options):
    with running(office.start(*arguments, "worker", **options)) as worker:
        assert "waiting for batches" in worker.stderr.readline()
        yield worker


def test_workers_keep_documents_by_their_evidence_records(office):
    office.configure(cluster=True, renew_with="evidence-records")
    office.add_samples(3)
    with worker_of(office):
        report = office.run()
    assert (report.ok, report.data_only, report.trees) == (True, 3, 1)
    assert_whole(office, revisions=2)


def test_the_migrations_make_exactly_the_models_on_postgresql(office):
    with office.repository() as repository, repository.database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []
    for statement in ("UPDATE events SET actor = 'x'", "DELETE FROM events", "TRUNCATE events"):
        with pytest.raises(PreservationError, match="ledger cannot be changed"):
            office.sql(statement)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://tests:hunter2@hunter2@127.0.0.1:1/archive",
        "postgresql://tests:hunter2/archive",
        "postgresql:/tests:hunter2@127.0.0.1/archive",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_a_wrong_url_is_refused_and_not_repeated(tmp_path, url):
    with pytest.raises(PreservationError, match="postgresql://") as refusal:
        connection.database_url(url, tmp_path)
    assert "hunter2" not in str(refusal.value)


def test_a_wrong_port_is_refused(tmp_path, sandbox):
    with pytest.raises(PreservationError, match="ports"):
        Office(tmp_path, sandbox, database="postgresql://127.0.0.1/archive?port=x")


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_a_database_that_cannot_hold_every_name_is_refused(tmp_path, sandbox, postgres, encoding):
    with pytest.raises(PreservationError, match="encoding=UTF8"):
        Office(tmp_path, sandbox, database=postgres.new_database(encoding))


@pytest.mark.parametrize(
    ("module", "extra"), [("psycopg", "postgres"), ("procrastinate", "cluster"), ("obstore", "s3")]
)
def test_a_missing_extra_is_named(office, bucket, module, extra):
    office.configure(store=bucket)
    without = (
        f"import sys; sys.modules['{module}'] = None; import preservation.cli.main as m; m.main()"
    )
    command = "worker" if extra == "cluster" else "verify"
    result = subprocess.run(
        [sys.executable, "-c", without, "--archive", office.folder, command],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 2 and f"`{extra}` extra" in result.stderr


def test_racing_writers_keep_one_ledger_whatever_isolation_the_server_prefers(office):
    name = office.settings["database"].rpartition("/")[2]
    office.sql(f"ALTER DATABASE {name} SET default_transaction_isolation = 'repeatable read'")
    with office.repository() as repository, ThreadPoolExecutor(4) as threads:
        list(threads.map(repository.record, [NewEvent(EventKind.ACCESS, "done")] * 40))
    assert len(office.events("access")) == 40 and office.json("verify") == []


def test_a_writer_that_freezes_does_not_hold_up_the_others(office, monkeypatch):
    monkeypatch.setattr(connection, "_FROZEN_AFTER", "1s")
    with (
        office.repository() as repository,
        pytest.raises(connection.DatabaseError),
        repository.database.write(),
    ):
        repository.record(NewEvent(EventKind.ACCESS, "done"))
    assert len(office.events("access")) == 1


def test_an_archive_moves_from_sqlite(tmp_path, sandbox, postgres):
    office = Office(tmp_path, sandbox)
    office.protected(2)
    ledger = office.sql("SELECT hash FROM events ORDER BY id")
    office.configure(database=postgres.new_database())
    office.cli("rebuild")
    assert office.run().ok
    assert office.sql("SELECT hash FROM events ORDER BY id")[: len(ledger)] == ledger
    assert_whole(office, revisions=2)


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

    with ExitStack() as stack:
        workers = [stack.enter_context(worker_of(office, start_new_session=True)) for _ in range(3)]
        scheduler = stack.enter_context(running(office.start("run")))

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


def test_a_pass_without_workers_fails_and_leaves_no_batch(office, monkeypatch):
    monkeypatch.setattr(job_queue, "_UNCLAIMED_AFTER", 1)
    office.add_samples()
    office.configure(cluster=True)
    assert "no worker" in office.cli("run", "--once", expect=1).stdout
    assert office.sql("SELECT id FROM procrastinate_jobs") == []


def other_anchors(office, other):
    return {"PRESERVATION_TRUST": str(next(office.sandbox.anchors.glob("other-*")))}


def other_margin(office, other):
    return {"PRESERVATION_RENEW_BEFORE": "2d"}


def other_way(_office, _other):
    return {"PRESERVATION_RENEW_WITH": "evidence-records"}


def other_store(office, other):
    return {"PRESERVATION_STORE": str(other / "store")}


def other_clock(office, other):
    set_sandbox_clock(other, Clock(office.sandbox.clock.offset - YEAR))
    return {}


def test_the_work_of_a_worker_whose_clock_is_a_little_behind_is_counted(office, tmp_path):
    office.configure(cluster=True, workers=1, store=office.folder / "store")
    office.add_samples(2)
    machine = shutil.copytree(office.folder, tmp_path / "machine")
    set_sandbox_clock(machine, Clock(office.sandbox.clock.offset))
    office.wait(SKEW / 2)
    with worker_of(office, "--archive", machine):
        report = office.run()
    assert (report.examined, report.renewed) == (2, 2)


def test_workers_unlike_the_scheduler_say_so_and_take_no_batch(office):
    office.configure(cluster=True, workers=1, store=office.folder / "store")
    office.sandbox.provider("other")
    office.add_samples(2)
    slips = {
        "`trust`": other_anchors,
        "`renew_before`": other_margin,
        "`renew_with`": other_way,
        "not the scheduler's": other_store,
        "clock": other_clock,
    }
    with ExitStack() as stack:
        workers = {}
        for words, slip in slips.items():
            other = shutil.copytree(office.folder, office.place / slip.__name__)
            environment = os.environ | slip(office, other)
            workers[words] = stack.enter_context(
                worker_of(office, "--archive", other, env=environment)
            )
        scheduler = stack.enter_context(running(office.start("run", "--once")))
        for words, worker in workers.items():
            assert words in worker.stderr.readline()
        with worker_of(office):
            assert "2 time-stamps added" in scheduler.communicate(timeout=120)[0]
    assert scheduler.returncode == 0 and office.tokens == 2
    assert_whole(office, revisions=2)


def fail_once(office, verb, table):
    office.sql(f"""
        CREATE SEQUENCE tries;
        CREATE FUNCTION fail_once() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF nextval('tries') = 1 THEN RAISE 'out of luck'; END IF; RETURN NULL;
        END $$;
        CREATE TRIGGER fail_once AFTER {verb} ON {table} FOR EACH ROW EXECUTE FUNCTION fail_once()
    """)


def test_a_batch_whose_end_is_not_recorded_does_not_hold_up_the_pass(office):
    office.configure(cluster=True, workers=1)
    office.add_samples()
    with worker_of(office):
        fail_once(office, "DELETE", "procrastinate_jobs")
        with running(office.start("run", "--once")) as scheduler:
            assert "1 time-stamp added" in scheduler.communicate(timeout=60)[0]
    assert office.tokens == 1


def test_a_batch_that_fails_is_told_and_the_next_pass_buys_nothing_for_it(office):
    office.configure(cluster=True, workers=1, batch_size=1)
    office.add_samples(2)
    fail_once(office, "INSERT", "revisions")
    with worker_of(office) as worker:
        report = office.run()
        assert (report.renewed, report.failed) == (1, 1)
        assert "out of luck" in worker.stderr.readline()
        assert office.run().ok
    assert office.tokens == 2
    assert_whole(office, revisions=2)


def test_batches_of_a_killed_scheduler_do_not_trouble_the_next(office):
    office.configure(cluster=True, workers=1, batch_size=1)
    office.add_samples(2)
    with office.repository() as repository:
        job_queue.JobQueue(repository.database)
    with office.start("run", "--once") as scheduler:
        until(lambda: len(office.sql("SELECT id FROM procrastinate_jobs")) == 2)
        scheduler.kill()
    office.configure(renew_before="400d")  # so that no worker will take what is left
    with worker_of(office):
        assert office.run().ok
    assert office.tokens == 2
    assert_whole(office, revisions=2)


def test_a_practice_archive_on_s3_is_renewed_by_a_worker(tmp_path, postgres, bucket, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PRESERVATION_CLUSTER", "true")
    url = postgres.new_database() + "?options=-c%20jit%3Doff"
    cli_in_process("init", "--sandbox", "--database", url, "--store", bucket)
    cli_in_process("add", "archive/sandbox/samples")
    with running(subprocess.Popen([PROGRAM, "worker"], stderr=subprocess.DEVNULL)):
        [report] = json_lines(cli_in_process("run", "--once", "--json").stdout)
    assert report["renewed"] > 0


def test_locks_whose_session_has_ended_say_so_and_are_free_for_the_next_holder(office, postgres):
    with office.repository() as repository:
        locks = Locks(repository)
        assert locks.take(Lock.ARCHIVE) and locks.claim()
        postgres.control("restart")
        for _ in range(2):
            with pytest.raises(DatabaseError):
                locks.is_taken(Lock.WAITING)
        locks.release_claim()
        locks.close()
        with closing(Locks(repository)) as others:
            assert others.take(Lock.ARCHIVE) and others.claim()
