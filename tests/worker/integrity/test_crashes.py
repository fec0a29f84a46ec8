"""Whatever fails and whenever, the next pass just works, and no revision is missing or doubled."""

import os
import random
import resource
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from preservation import Archive, PreservationError
from preservation.archive.creation import set_sandbox_clock
from preservation.basics.clock import Clock
from preservation.library.operations import open_services
from preservation.sandbox.samples import signed_pdf
from preservation.worker.renewal.step import Task
from tests.helpers.office import (
    DAY,
    HOUR,
    YEAR,
    assert_whole,
    cli_in_process,
    crashed_at,
    killed_at,
    until,
)


def test_a_kill_at_each_step_of_intake(office):
    for step in count(1):
        file = office.write(f"{step}.pdf", signed_pdf(office.sandbox, "B-LTA", str(step)))
        was_killed = killed_at(office, step, "add", file)
        assert office.run().ok
        with office.open() as archive:
            archive.add(file)
        if not was_killed:
            break
    office.run()
    assert step > 9
    assert sorted(each.name for each in office.documents()) == sorted(
        each.name for each in office.files.iterdir()
    )
    assert_whole(office, revisions=1)


def test_a_kill_at_each_step_of_renewal_and_sealing(office):
    for step in count(1):
        office.wait(DAY)
        office.add_samples()
        was_killed = crashed_at(office, step, "run", "--once")
        assert office.run().ok
        if not was_killed:
            break
    assert step > 9 and office.events("adoption")
    assert_whole(office, revisions=2)


def said(office, *arguments):
    """The exit status and all output of a command, whichever way it ends short of a traceback."""
    result = cli_in_process("--archive", office.folder, *arguments, expect=None)
    return result.returncode, result.stdout + result.stderr


def test_a_kill_at_each_step_of_a_rebuild(office):
    first, _ = office.protected(2)
    refusals = 0
    for step in count(1):
        office.lose_database()
        was_killed = crashed_at(office, step, "rebuild", steps="changes")
        code, words = said(office, "status", "--check")
        if code == 3:
            refusals += "cut short" in words
            for command in (["status"], ["list"], ["show", first], ["verify"], ["policy", "show"]):
                code, words = said(office, *command)
                assert code == 2 and "`preservation rebuild`" in words
        else:
            assert "protected=2" in words
        if not was_killed:
            break
        if step % 3 == 0 and "cut short" in words:  # either of these finishes it
            office.cli("run", "--once") if step % 2 else office.cli("rebuild")
            assert [each.revisions for each in office.documents()] == [2, 2]
    assert refusals > 5 and office.tokens == 2
    assert_whole(office, revisions=2)


def test_a_kill_at_each_step_of_a_deletion(office):
    (office.place / "replica").mkdir()
    office.configure(replica=office.place / "replica")
    ids = office.protected(26)
    for step, document in enumerate(ids, 1):
        was_killed = crashed_at(office, step, "delete", document, "--reason", "x", steps="changes")
        if document in {each.id for each in office.documents()} and step > 1:
            assert "deletion was begun" in office.cli("status", "--check", expect=1).stdout
        for command in (["show", document], ["export", document, "-o", office.place / f"{step}"]):
            assert "backup" not in said(office, *command)[1]
        if step % 3 == 1:
            assert {each["kind"] for each in office.json("verify", "--repair")} <= {"leftover"}
        is_final = (office.folder / "store/deleted" / document).exists()
        if is_final:
            assert said(office, "hold", document)[0] == 2
        if step % 3 == 0 and is_final:
            assert office.run().ok
        else:
            said(office, "delete", document, "--reason", "x")
        assert document not in {each.id for each in office.documents()}
        assert not list(office.place.glob(f"**/documents/*/{document}"))
        if not was_killed:
            break
    assert not was_killed and step > 12
    assert len(office.documents()) == len(ids) - step
    assert_whole(office, revisions=2)


def test_a_file_that_is_added_again_after_a_killed_deletion_stays(office):
    [document] = office.protected()
    for step in count(1):
        assert crashed_at(office, step, "delete", document, "--reason", "x", steps="changes")
        if (office.folder / "store/deleted" / document).exists():
            break
    assert office.json("add", office.files / "sample0.pdf")[0]["result"] == "added"
    assert office.run().ok
    assert_whole(office, revisions=2)


@pytest.mark.worker_processes
def test_kills_at_random(office, provider):
    office.add_samples(60)
    office.configure(concurrency=2)
    chance, provider.behaviour.tsa_delay = random.Random(1), 0.1
    for _ in range(5):
        asked = provider.requests["tsa"]
        with office.start("run", "--once") as process:
            until(
                lambda asked=asked: (
                    provider.requests["tsa"] > asked + 2 or process.poll() is not None
                )
            )
            time.sleep(chance.uniform(0, 0.2))
            process.kill()  # the parent alone: its workers must go with it
            process.communicate(timeout=60)
    assert office.run().ok
    assert_whole(office, revisions=2)


@pytest.mark.sqlite_only
@pytest.mark.parametrize("room", [40_000, 600_000])
@pytest.mark.worker_processes
def test_a_disk_that_fills_up(office, room):
    """With little room the database is refused its writes, and with more only the store is."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    big = office.write(
        "big.pdf", signed_pdf(office.sandbox, "B-T", "big", filler=random.randbytes(900_000))
    )
    office.add_samples(3)
    assert "Error: The " in office.cli("add", big, expect=1, preexec_fn=limit).stderr
    if room < 100_000:
        assert (
            "The database failed" in office.cli("run", "--once", expect=1, preexec_fn=limit).stderr
        )
    office.cli("add", big)
    office.wait(HOUR)
    assert office.run().ok
    assert_whole(office, revisions=2)


@pytest.mark.worker_processes
def test_a_store_that_goes_away_is_never_written_beneath(office):
    office.add_samples()
    (office.folder / "store").rename(office.place / "unmounted")
    assert "missing or empty" in office.cli("run", "--once", expect=2).stderr
    assert not (office.folder / "store").exists()
    assert "A pass could not run" in office.cli("status", "--check", expect=2).stdout
    (office.place / "unmounted").rename(office.folder / "store")
    assert office.run().ok
    assert_whole(office, revisions=2)


@pytest.mark.both_databases
@pytest.mark.worker_processes
def test_a_database_that_vanishes_in_the_middle_of_a_pass(office, provider):
    office.add_samples(12)
    office.configure(concurrency=1)
    restore = office.back_up_database()
    provider.behaviour.tsa_delay = 0.1
    with office.start("run", "--once") as process:
        until(lambda: provider.requests["token"] > 3)
        office.lose_database()
        assert "Traceback" not in process.communicate(timeout=120)[1]
    restore()
    assert office.run().ok
    assert_whole(office, revisions=2)


@pytest.mark.both_databases
@pytest.mark.worker_processes
def test_a_clock_that_jumps_ahead_and_comes_back(office, provider):
    office.protected(2)
    set_sandbox_clock(office.folder, Clock(office.sandbox.clock.offset + 20 * YEAR))
    with Archive(office.folder) as archive:
        assert any("clock" in each for each in archive.run().problems)
    assert office.run().ok
    assert_whole(office, revisions=2)
    office.wait_until_due()
    assert office.run().renewed == 2


@pytest.mark.worker_processes
def test_a_clock_that_jumps_back_stops_the_pass(office):
    office.protected()
    office.sandbox.clock.offset -= YEAR
    with pytest.raises(PreservationError, match="Set the clock"):
        office.run()
    office.sandbox.clock.offset += YEAR
    assert office.run().ok
    assert_whole(office, revisions=2)


@pytest.mark.worker_processes
def test_a_document_that_hangs_its_worker_fails_alone(office):
    stuck, *_ = office.add_samples(6)
    office.configure(document_timeout="4s")
    part = office.parts(stuck) / "0000.pdf"
    part.rename(office.place / "kept.pdf")
    os.mkfifo(part)  # opening it never returns
    report = office.run()
    assert (report.renewed, report.failed) == (5, 1)
    assert [
        (each.document_id, "document_timeout" in each.note) for each in office.events("failure")
    ] == [(stuck, True)]
    (office.place / "kept.pdf").replace(part)
    assert office.run().ok
    assert_whole(office, revisions=2)


@pytest.mark.both_databases
@pytest.mark.worker_processes
def test_two_workers_on_one_document_make_one_revision(office, provider):
    [document] = office.add_samples()
    provider.behaviour.tsa_delay = 0.5

    def work(_):
        with office.repository() as repository, open_services(repository, online=True) as services:
            return services.renewal().run(Task(document))

    office.open().close()
    with ThreadPoolExecutor(2) as threads:
        outcomes = list(threads.map(work, range(2)))
    assert sorted(len(each.renewed) for each in outcomes) == [0, 1]
    assert office.detail(document).revisions[1].reason == "first time-stamp"
    assert_whole(office, revisions=2)


@pytest.mark.worker_processes
def test_no_token_is_bought_for_a_store_that_cannot_take_it(office):
    office.add_samples(3)
    with office.repository() as repository, open_services(repository, online=True) as services:
        (office.folder / "store/incoming").rmdir()
        (office.folder / "store/incoming").touch()
        outcomes = [services.renewal().run(Task(each.id)) for each in office.documents()]
    assert all("cannot be written to" in each.problem for each in outcomes) and office.tokens == 0


@pytest.mark.worker_processes
def test_no_token_is_bought_for_a_revision_that_is_larger_than_the_room_left(office, provider):
    provider.behaviour.crl_filler, provider.behaviour.publishes_every = 20_000, HOUR
    document = office.add(
        signed_pdf(office.sandbox, "B-T", "x", provider.issue("Ann", ocsp_url=None))
    )
    office.wait(2 * HOUR)
    with office.repository() as repository, open_services(repository, online=True) as services:
        create = repository.store.create

        def in_little_room(key, chunks):
            before = resource.getrlimit(resource.RLIMIT_FSIZE)
            resource.setrlimit(resource.RLIMIT_FSIZE, (70_000, before[1]))
            try:
                return create(key, chunks)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, before)

        repository.store.create = in_little_room
        outcome = services.renewal().run(Task(document))
    assert "cannot be written to" in outcome.problem and office.tokens == 0
