"""Kills, a full disk and database restarts. Each ends by checking that nothing acknowledged is lost."""

import os
import random
import shutil
import signal
import statistics
import subprocess
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.rig import PROGRAM, scaled
from preservation.sandbox.samples import signed_pdf
from preservation.sandbox.world import Sandbox
from tests.helpers.backends import running_postgres
from tests.helpers.office import DAY, HOUR, ROOT, Office, assert_whole, until
from tests.helpers.records import add_second_provider

KILLS = 1000
KILLS_IN_A_ROW = 4  # before the same command is left to finish
MOST_DOCUMENTS = 12
DAEMON_MINUTES = 10


class Promises:
    """What the archive has acknowledged, to hold it to."""

    def __init__(self, office):
        self.office = office
        self.originals = {}  # by id
        self.revisions = {}  # the hashes of all that have been seen, by id
        self.deleted = set()

    def new_files(self, count):
        names = [f"{time.time_ns()}-{number}.pdf" for number in range(count)]
        office = self.office
        files = [office.write(each, signed_pdf(office.sandbox, "B-T", each)) for each in names]
        office.wait(HOUR)
        return files

    def add(self, files):
        for receipt in self.office.json("add", *files):
            self.originals[receipt["id"]] = Path(receipt["file"]).read_bytes()

    def delete(self, document):
        if document in {each.id for each in self.office.documents()}:
            self.office.cli("delete", document, "--reason", "soak")
        del self.originals[document]
        self.deleted.add(document)

    def check(self):
        office = self.office
        assert {each.id for each in office.documents()} == self.originals.keys()
        assert_whole(office)
        for document, original in self.originals.items():
            exported = office.export(document, 0)
            assert exported.read_bytes() == original
            exported.unlink()
            before = self.revisions.get(document, [])
            self.revisions[document] = [each.sha256 for each in office.detail(document).revisions]
            assert self.revisions[document][: len(before)] == before
        assert not any(office.parts(each).exists() for each in self.deleted)


@contextmanager
def practice_office(folder, **places):
    folder.mkdir(parents=True, exist_ok=True)
    with Sandbox(folder / "sandbox") as sandbox:
        office = Office(folder, sandbox, **places)
        add_second_provider(office)
        yield office


class Killer:
    """Kills a command with its workers, at a random moment after its first write."""

    def __init__(self, seed):
        self.kills = Counter()
        self._chance = random.Random(seed)
        self._spans = {}  # by kind of work: about how long it goes on after its first write

    def kill_some(self, office, kind, *arguments):
        for _ in range(KILLS_IN_A_ROW):
            if not self._kill(office, kind, arguments):
                return
            self.kills[kind] += 1

    def _kill(self, office, kind, arguments):
        steps = office.place / "steps"
        steps.write_bytes(b"")
        environment = os.environ | {
            "PYTHONPATH": f"{ROOT / 'tests/helpers/saboteur'}:{ROOT}",
            "STEP_FILE": str(steps),
            "STEPS": "changes",
            "FATAL_STEP": "0",  # it only notes the steps
        }
        span = self._spans.get(kind, 0.5)
        with office.start(*arguments, env=environment, start_new_session=True) as process:
            until(lambda: steps.stat().st_size or process.poll() is not None, 600)
            try:
                process.communicate(timeout=self._chance.uniform(0, span))
            except subprocess.TimeoutExpired:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            assert "Traceback" not in process.communicate()[1]
        was_killed = process.returncode == -signal.SIGKILL
        # So one run in five ends by itself, and the kills reach to the end of the work.
        self._spans[kind] = span * (1.05 if was_killed else 0.8)
        return was_killed


def kills(folder):
    seed = int(os.environ.get("SOAK_SEED", "1"))
    killer, rounds = Killer(seed), 0
    for number, way in enumerate(("document-timestamps", "evidence-records"), 1):
        with practice_office(folder / way) as office:
            (office.place / "replica").mkdir()
            office.configure(renew_with=way, replica=office.place / "replica")
            promises = Promises(office)
            while killer.kills.total() < scaled(KILLS) * number / 2:
                _round_of_kills(office, promises, killer)
                rounds += 1
    by_kind = ", ".join(f"{count} in {kind}" for kind, count in killer.kills.items())
    yield f"{killer.kills.total():,} SIGKILLs: {by_kind}", f"nothing lost in {rounds} rounds"


def _round_of_kills(office, promises, killer):
    files = promises.new_files(3)
    killer.kill_some(office, "`add`", "add", *files)
    promises.add(files)
    killer.kill_some(office, "`run`", "run", "--once")
    _settle(office)
    promises.check()

    while len(promises.originals) > MOST_DOCUMENTS - 3 or not promises.deleted:
        oldest = next(iter(promises.originals))
        killer.kill_some(office, "`delete`", "delete", oldest, "--reason", "soak")
        promises.delete(oldest)
    office.lose_database()
    killer.kill_some(office, "`rebuild`", "rebuild")
    office.cli("rebuild")
    _settle(office)

    office.wait_until_due()
    killer.kill_some(office, "renewal of records and documents", "run", "--once")
    _settle(office)
    promises.check()


def _settle(office):
    for _ in range(2):
        report = office.run()
        assert report.ok, report
        office.wait(DAY)


def full_disk(folder):
    disk = folder / "archive"
    disk.mkdir(parents=True)
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", disk]).returncode:
        yield "A full disk", "not run: it needs root, to mount a small file system"
        return
    try:
        with practice_office(folder) as office:
            failures = _fill_again_and_again(office)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
    told = ", ".join(f"{count} of `{name}`" for name, count in failures.items())
    yield "A full disk under the store and the database", f"failed: {told}; nothing lost"


def _fill_again_and_again(office):
    promises, failures, ballast = Promises(office), Counter(), office.folder / "ballast"
    promises.add(promises.new_files(4))
    _settle(office)
    for kilobytes in (0, 8, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768):
        office.wait_until_due()
        files, oldest = promises.new_files(1), next(iter(promises.originals))
        for command in (["run", "--once"], ["add", *files], ["delete", oldest, "--reason", "soak"]):
            with office.start(*command) as process:  # it fills while the command starts
                ballast.write_bytes(bytes(shutil.disk_usage(office.folder).free - kilobytes * 1024))
                errors = process.communicate()[1]
            ballast.unlink()
            assert "Traceback" not in errors, errors
            assert not process.returncode or "space" in errors or "full" in errors, errors
            failures[command[0]] += bool(process.returncode)
        promises.add(files)
        promises.delete(oldest)
        _settle(office)
        promises.check()
    return failures


def restarts(folder):
    with (
        running_postgres() as server,
        practice_office(folder, database=server.new_database()) as office,
    ):
        office.configure(schedule="2s")
        promises, sizes = Promises(office), []
        promises.add(promises.new_files(MOST_DOCUMENTS))
        log = (folder / "log").open("w")
        command = [PROGRAM, "--archive", office.folder, "run"]
        with log, subprocess.Popen(command, stderr=log) as daemon:
            try:
                ends = time.monotonic() + scaled(DAEMON_MINUTES * 60)
                while time.monotonic() < ends or len(sizes) < 6:
                    _round_with_a_restart(office, promises, server)
                    assert daemon.poll() is None, "the daemon has ended"
                    sizes.append(_resident_megabytes(daemon.pid))
            finally:
                daemon.terminate()
        _settle(office)
        promises.check()
    third = len(sizes) // 3
    middle, last = statistics.median(sizes[third:-third]), statistics.median(sizes[-third:])
    passes = (folder / "log").read_text().count("pass finished")
    yield f"{len(sizes)} crashes of PostgreSQL under a working daemon", "nothing lost"
    yield (
        f"  its memory over {passes} passes",
        f"{middle:.0f} MB in the middle third, {last:.0f} MB in the last",
    )


def _round_with_a_restart(office, promises, server):
    promises.delete(next(iter(promises.originals)))
    promises.add(promises.new_files(1))
    time.sleep(random.uniform(0, 4))
    server.control("restart")  # in immediate mode, which is a crash
    ids = list(promises.originals)
    office.cli("renew", ids[0])
    until(lambda: {each.state for each in office.documents()} == {"protected"}, 300)


def _resident_megabytes(pid):
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmRSS:")[2].split()[0]) / 1024
