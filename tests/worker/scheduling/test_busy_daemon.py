"""Behind a backlog and a slow TSA, the daemon's other jobs and the commands still get their turn."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from threading import Event

import pytest

from preservation.archive.documents import schedule
from preservation.archive.locking import BusyError, Locks, claiming
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.sandbox.samples import blank_pdf, sign
from preservation.web.metrics import metrics
from preservation.web.pages import overview
from preservation.web.rendering import render
from preservation.worker.renewal.step import Task
from tests.archive.test_ledger import unguard_events
from tests.helpers.office import DAY, HOUR, YEAR, Office, assert_whole, json_lines, until
from tests.helpers.records import end_hash
from tests.helpers.servers import forward, serving
from tests.helpers.todo import fingerprint, stranger_to
from tests.worker.scheduling.test_cluster import running, worker_of
from tests.worker.scheduling.test_long_passes import one_pass

pytestmark = pytest.mark.worker_processes

# The real daemon, with shorter waits.
HASTY = """if True:
    from preservation.cli.main import main
    from preservation.worker.scheduling import daemon, jobs, turns
    jobs._SECOND /= 10
    daemon._WAIT_FOR_JOB, turns.SHORTEST_TURN = 1, 0.5
    main()
"""


def backlog_of(office, count):
    office.configure(workers=1, concurrency=1, schedule="30d")
    ids = office.protected(count)
    office.wait_until_due()
    return ids


def revisions(office):
    return dict(office.sql("SELECT id, revisions FROM documents"))


@contextmanager
def answer_held_back(office, when=lambda: True):
    """The first one for which `when` holds. Yields an event for that, and one that lets it go."""
    is_held, release = Event(), Event()

    def answer(request):
        if not is_held.is_set() and when():
            is_held.set()
            release.wait(120)
        status, _, body = forward(office.provider.tsa_url, request.body)
        return status, {"Content-Type": "application/timestamp-reply"}, body

    with serving(answer) as server:
        office.configure(tsa=[{"url": server.url, "name": "first", "timeout": "2m"}])
        try:
            yield is_held, release
        finally:
            release.set()


@pytest.mark.both_databases
def test_commands_work_while_the_daemon_waits_for_its_tsa(office):
    ids = backlog_of(office, 4)
    config = ArchiveConfig.at(office.folder)

    def in_hand():
        """The one document that the daemon has claimed, if it has just one."""
        with closing(Repository(config)) as repository, closing(Locks(repository)) as locks:
            claimed = [document for document in ids if not locks.claim([document])]
        return claimed[0] if len(claimed) == 1 else None

    with (
        answer_held_back(office, when=in_hand) as (is_held, release),
        running(office.start("run")) as daemon,
        ThreadPoolExecutor() as threads,
    ):
        until(is_held.is_set)
        deleted, held, renewed = (each for each in ids if each != in_hand())
        office.cli("delete", deleted, "--reason", "asked")
        office.cli("hold", held)
        office.cli("renew", renewed)
        assert "Another pass" in office.cli("run", "--once").stderr
        assert "Another pass" in office.cli("rebuild", expect=1).stderr
        assert sorted(revisions(office).values()) == [2, 2, 3]

        # The one in hand is deleted only once its revision is stored.
        [last] = set(ids) - {deleted, held, renewed}
        with office.repository() as repository, pytest.raises(BusyError):
            claiming(repository, [last], 0.3).__enter__()
        deletion = threads.submit(office.cli, "delete", last, "--reason", "asked", env={})
        release.set()
        deletion.result()
        until(lambda: revisions(office) == {held: 3, renewed: 3})
        daemon.terminate()
        log = json_lines(daemon.communicate(timeout=60)[1])
    assert daemon.returncode == 0 and "error" not in {each["level"] for each in log}
    assert not office.parts(deleted).exists() and not office.parts(last).exists()
    assert_whole(office, revisions=3)


def test_a_root_that_is_trusted_counts_before_the_next_pass(office, sandbox):
    stranger = stranger_to(sandbox)
    office.add(sign(blank_pdf("x"), stranger.issue("Ann"), stranger))
    office.configure(schedule="30d")
    with running(office.start("run")) as daemon:
        next(line for line in daemon.stderr if "pass finished" in line)
        assert office.states() == {"unproven"}
        office.cli("trust", "add", "--fingerprint", fingerprint(stranger.root), "--for", "signers")
        until(lambda: office.sql("SELECT state FROM documents") == [("protected",)])


def test_a_revocation_that_is_found_between_passes_is_acted_on_at_once(office, provider):
    [document] = office.protected()
    office.configure(schedule="30d")
    office.open().close()
    command = [sys.executable, "-c", HASTY, "--archive", office.folder, "run"]
    with running(subprocess.Popen(command, stderr=subprocess.PIPE, text=True)) as daemon:
        next(line for line in daemon.stderr if "pass finished" in line)
        provider.revoke(provider.tsa, office.now - HOUR)
        provider.roll_over()
        office.sql("DELETE FROM validation_cache")
        office.sql("UPDATE watched_certificates SET checked_at = '2000-01-01 00:00:00.000000'")
        until(lambda: revisions(office)[document] == 3)


def test_a_new_document_stays_first_in_line_when_others_are_made_due(office):
    office.add_samples()
    with office.repository() as repository, repository.database.write() as connection:
        schedule.suspend_verdicts(connection, schedule.ALL, office.now, "A TSA has been revoked")
        schedule.mark_due(connection, schedule.ALL, office.now)
        assert schedule.has_new_documents(connection, office.now)


def test_a_judgement_under_way_does_not_undo_a_new_policy(office):
    [document] = office.add_samples()
    end = office.now + YEAR
    with one_pass(office) as services:
        end_hash(office, "SHA-256", end)
        services.renewal().run(Task(document))
    info = office.info(document)
    assert info.revisions == 2 and info.protected_until <= end + DAY
    assert info.next_attempt_at <= office.now


def test_the_other_jobs_go_on_behind_a_backlog(office, provider):
    ids = backlog_of(office, 24)
    provider.behaviour.tsa_delay = 0.7
    seals = office.folder / "store/ledger"
    sealed = len(list(seals.glob("*.tst")))
    office.open().close()
    command = [sys.executable, "-c", HASTY, "--archive", office.folder, "run"]
    with running(subprocess.Popen(command, stderr=subprocess.PIPE, text=True)) as daemon:
        log = map(json.loads, daemon.stderr)
        finished = next(each for each in log if each["event"] == "pass finished")
        assert "renewal" in finished["still_running"]
        until(lambda: len(list(seals.glob("*.tst"))) > sealed)
        [new] = office.add_samples()
        until(lambda: revisions(office)[new] == 2)
        until(lambda: (office.json("status")[0]["backlog"] or {}).get("per_hour"))
        backlog = office.json("status")[0]["backlog"]
    assert backlog["in_time"] and backlog["done"] and backlog["remaining"]
    assert any(revisions(office)[each] == 2 for each in ids)
    assert {each["kind"] for each in office.json("verify")} <= {"leftover"}


def test_in_a_cluster_a_batch_gives_way_to_a_deletion(tmp_path, sandbox, postgres, provider):
    office = Office(tmp_path, sandbox, database=postgres.new_database())
    ids = backlog_of(office, 24)
    office.configure(cluster=True)
    provider.behaviour.tsa_delay = 0.5
    with worker_of(office), running(office.start("run")):
        until(lambda: 3 in revisions(office).values())
        waiting = next(each for each in ids if revisions(office)[each] == 2)
        office.cli("delete", waiting, "--reason", "asked")
        assert 2 in revisions(office).values()
        provider.behaviour.tsa_delay = 0
        until(lambda: office.states() == {"protected"})
    assert not office.parts(waiting).exists()
    assert_whole(office, revisions=3)


def test_the_watchdog_is_not_fed_while_a_job_hangs(office):
    office.configure(document_timeout="1s")
    name = f"preservation-{office.provider.root.serial}"
    environment = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "600000"}
    with (
        closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as systemd,
        answer_held_back(office) as (_, release),  # for the ledger's seal
    ):
        systemd.bind(f"\0{name}")
        systemd.settimeout(60)
        with running(office.start("run", env=environment)):
            until(lambda: b"The seal job makes no progress" in systemd.recv(200))
            assert all(systemd.recv(200).startswith(b"STATUS=The seal") for _ in range(3))
            release.set()
            until(lambda: systemd.recv(200) == b"WATCHDOG=1")


def test_a_backlog_that_will_miss_its_deadline_is_an_alert(office, provider):
    backlog_of(office, 6)
    deadline = min(each.protected_until for each in office.documents())
    office.wait(deadline - office.now - 120 * DAY)
    office.configure(tsa=[{"url": provider.tsa_url, "rate_limit": "2 per 60d"}])
    office.run()
    office.wait(61 * DAY)
    office.run()
    [status] = office.json("status")
    backlog = status["backlog"]
    assert backlog["done"] + backlog["remaining"] == 6 and backlog["in_time"] is False
    assert ("backlog", "warning") in [(c["kind"], c["severity"]) for c in status["attention"]]
    assert "after its nearest deadline" in office.cli("status").stdout
    with office.repository() as repository:
        page = "".join(render(repository, "overview.html", **overview.facts(repository)))
        assert f"{backlog['remaining']} to go" in page and "after its nearest deadline" in page
        line = f"preservation_backlog_documents {backlog['remaining']}.0"
        assert line in metrics(repository).decode()

    office.configure(tsa=[{"url": provider.tsa_url}])
    office.wait(DAY)
    assert office.run().ok
    [status] = office.json("status")
    assert status["backlog"] is None and status["attention"] == []


@pytest.mark.sqlite_only
def test_a_changed_ledger_is_found_within_a_week_and_told_once_beside_a_broken_address(office):
    office.protected()
    unguard_events(office)
    office.sql("UPDATE events SET actor = actor || '!' WHERE id = 2")
    answers = {"/sound": 200, "/broken": 500}
    with serving(lambda request: (answers[request.path], {}, b"")) as server:
        address = server.url.replace("http://", "json://")
        office.configure(alerts=[address + each for each in answers])
        office.wait(7 * DAY)
        assert any("2 has been changed" in each for each in office.run().problems)
        for answers["/broken"] in (200, 200):
            office.wait(HOUR)
            office.run()
    assert [each.path for each in server.seen] == ["/sound", "/broken", "/broken"]
    assert all(b"The ledger has failed its check" in each.body for each in server.seen)

    office.configure(alerts=[])
    office.sql("UPDATE events SET actor = rtrim(actor, '!') WHERE id = 2")
    office.cli("verify")
    office.cli("status", "--check")
    assert office.run().ok
