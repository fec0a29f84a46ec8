"""An archive beside a running sandbox, driven as an operator would drive it."""

import io
import json
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout, suppress
from datetime import timedelta
from pathlib import Path

import pytest
from sqlalchemy import text
from sqlalchemy.engine.default import DefaultDialect

from preservation import Archive, inspect
from preservation.archive.creation import set_sandbox_clock
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.cli.main import main
from preservation.sandbox.samples import signed_pdf
from preservation.worker.processes import working_inline
from tests.helpers.backends import make_database, run_postgres_client

PROGRAM = str(Path(sys.executable).with_name("preservation"))
ROOT = Path(__file__).parents[2]
SECOND, HOUR, DAY = timedelta(seconds=1), timedelta(hours=1), timedelta(days=1)
YEAR = 365 * DAY


def cli(*arguments, expect=0, env=None, **options):
    result = subprocess.run(
        [PROGRAM, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=300,
        **options,
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == expect, result.stdout + result.stderr
    return result


def cli_in_process(*arguments, expect=0):
    """The same entry point, without a second of imports for each call."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
        try:
            main(list(map(str, arguments)))
        except SystemExit as ending:
            result = subprocess.CompletedProcess(
                arguments, ending.code, out.getvalue(), errors.getvalue()
            )
    assert expect in (None, result.returncode), result.stdout + result.stderr
    return result


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def until(condition, seconds=60):
    for _ in range(40 * seconds):
        if condition():
            return
        time.sleep(0.025)
    raise AssertionError("it never happened")


class Crash(BaseException):
    """No handler of the program's catches it."""


def crashed_at(office, step, *arguments, steps="writes"):
    """As `killed_at`, but in this process. From that step on, nothing more reaches the disk."""
    writes = [(os, "fsync"), (os, "link")]
    changes = [(DefaultDialect, "do_commit"), (os, "link"), (os, "unlink"), (os, "rename")]
    counted, done = changes if steps == "changes" else writes, 0

    def crashing(function, counts):
        def wrapper(*positional, **options):
            nonlocal done
            if done < step:
                function(*positional, **options)
                done += counts
            if done == step:
                raise Crash

        return wrapper

    with pytest.MonkeyPatch.context() as patch, working_inline(), suppress(Crash):
        for owner, name in {*writes, *changes}:
            patch.setattr(owner, name, crashing(getattr(owner, name), (owner, name) in counted))
        office.cli(*arguments)
    return done == step


def killed_at(office, step, *arguments):
    """True if SIGKILL has ended the command and its workers after so many writes."""
    (office.place / "steps").write_bytes(b"")
    environment = os.environ | {
        "PYTHONPATH": f"{ROOT / 'tests/helpers/saboteur'}:{ROOT}",
        "STEP_FILE": str(office.place / "steps"),
        "FATAL_STEP": str(step),
    }
    with office.start(*arguments, env=environment, start_new_session=True) as process:
        process.communicate(timeout=120)
    assert process.returncode in (0, -signal.SIGKILL)
    return process.returncode != 0


def spoil(path, at=200):
    """Flips one bit of a stored file, and returns what it held."""
    sound = path.read_bytes()
    path.unlink()
    path.write_bytes(sound[:at] + bytes([sound[at] ^ 1]) + sound[at:][1:])
    return sound


def assert_whole(office, revisions=None):
    documents = office.documents()
    assert {(each.state, revisions and each.revisions) for each in documents} == {
        ("protected", revisions)
    }
    assert {each["kind"] for each in office.json("verify")} <= {"leftover"}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, default=str)


class Office:
    def __init__(self, place, sandbox, **where):
        self.place = place
        self.folder = place / "archive"
        self.files = place / "files"
        self.files.mkdir()
        self.sandbox = sandbox
        self.provider = sandbox.provider()
        self.settings = {
            "trust": [sandbox.anchors],
            "allow_hosts": ["127.0.0.1"],
            "tsa": [{"url": self.provider.tsa_url, "name": "first"}],
            **where,
        }
        urls = [self.provider.tsa_url]
        Archive.create(
            self.folder, tsa=urls, trust=[sandbox.anchors], sandbox=True, **where
        ).close()
        self.configure()

    def configure(self, **settings):
        self.settings |= settings
        lines = [f"{key} = {toml(value)}\n" for key, value in self.settings.items()]
        (self.folder / "preservation.toml").write_text("".join(lines))

    @property
    def now(self):
        return self.sandbox.clock.now()

    @property
    def tokens(self):
        """Those issued for documents: the ledger's seals and the hash trees' are left out."""
        issued = sum(each.requests["token"] for each in self.sandbox.providers.values())
        with self.repository() as repository:
            names = [*repository.store.names("ledger"), *repository.store.names("evidence-records")]
        return issued - sum(name.endswith((".tst", ".tree")) for name in names)

    def wait(self, how_long):
        self.sandbox.advance(how_long)

    def open(self):
        set_sandbox_clock(self.folder, self.sandbox.clock)
        return Archive(self.folder)

    @contextmanager
    def repository(self):
        set_sandbox_clock(self.folder, self.sandbox.clock)
        with closing(Repository.open(ArchiveConfig.at(self.folder))) as repository:
            yield repository

    def cli(self, *arguments, **options):
        set_sandbox_clock(self.folder, self.sandbox.clock)
        run = cli if options.keys() - {"expect"} else cli_in_process
        return run("--archive", self.folder, *arguments, **options)

    def json(self, *arguments, **options):
        return json_lines(self.cli(*arguments, "--json", **options).stdout)

    def start(self, *arguments, **options):
        set_sandbox_clock(self.folder, self.sandbox.clock)
        command = [PROGRAM, "--archive", str(self.folder), *map(str, arguments)]
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
        )

    def write(self, name, data):
        path = self.files / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        return path

    def add(self, data, name="document.pdf", **options):
        with self.open() as archive:
            [receipt] = archive.add(self.write(name, data), **options)
        assert receipt.result == "added", receipt
        self.wait(2 * SECOND)
        return receipt.id

    def add_samples(self, count=1, level="B-T"):
        """Returns their ids."""
        before = len(list(self.files.iterdir()))
        names = [f"sample{before + number}.pdf" for number in range(count)]
        paths = [self.write(name, signed_pdf(self.sandbox, level, name)) for name in names]
        with self.open() as archive:
            receipts = archive.add(*paths)
        self.wait(2 * SECOND)
        return [receipt.id for receipt in receipts]

    def protected(self, count=1):
        """Returns the ids of new documents that need nothing more for years."""
        ids = self.add_samples(count)
        assert self.run().ok
        assert {self.info(each).state for each in ids} == {"protected"}
        return ids

    def run(self):
        with self.open() as archive:
            report = archive.run()
        self.wait(2 * SECOND)  # on a fast machine, the next pass's data would be no newer
        return report

    def settle(self):
        """Enough passes for a bare signature."""
        first = self.run()
        self.wait(HOUR)
        second = self.run()
        assert first.ok and second.ok, (first, second)

    def wait_until_due(self):
        self.wait(max(each.due_at for each in self.documents()) - self.now + DAY)

    def documents(self):
        with self.open() as archive:
            return list(archive.documents())

    def states(self):
        return {each.state for each in self.documents()}

    def info(self, document_id):
        return next(each for each in self.documents() if each.id == document_id)

    def detail(self, document_id):
        with self.open() as archive:
            return archive.document(document_id)

    def export(self, document_id, revision=None):
        path = self.place / f"{document_id[:12]}-{revision}.pdf"
        with self.open() as archive:
            archive.export(document_id, path, revision=revision, overwrite=True)
        return path

    def inspect(self, file, at=None, **options):
        path = file if isinstance(file, Path) else self.write("inspected.pdf", file)
        return inspect(path, trust=[self.sandbox.anchors], at=at or self.now, **options)

    def parts(self, document_id):
        return self.folder / "store/documents" / document_id[:2] / document_id

    def sql(self, statement, **values):
        with self.repository() as repository, repository.database.write() as connection:
            result = connection.execute(text(statement), values)
            return result.all() if result.returns_rows else None

    def events(self, kind, outcome=None):
        events = self.sql(
            "SELECT id, actor, outcome, document_id, CAST(detail AS TEXT) AS detail, note FROM events "
            "LEFT JOIN event_notes ON event_id = id WHERE kind = :kind ORDER BY id",
            kind=kind,
        )
        return [each for each in events if outcome in (None, each.outcome)]

    def back_up_database(self):
        """Returns a function that restores it."""
        copy = self.place / "backup.db"
        if url := self.settings.get("database"):
            run_postgres_client("pg_dump", url, "--format=custom", f"--file={copy}")

            def restore_dump():
                self.lose_database()
                run_postgres_client("pg_restore", url, copy)

            return restore_dump
        with (
            closing(sqlite3.connect(self.folder / "archive.db")) as live,
            closing(sqlite3.connect(copy)) as backup,
        ):
            live.backup(backup)

        def restore():
            self.lose_database()
            (self.folder / "archive.db").write_bytes(copy.read_bytes())

        return restore

    def lose_database(self):
        if url := self.settings.get("database"):
            make_database(url)
        for file in self.folder.glob("archive.db*"):
            file.unlink()
