"""One archive as its operator has it: commands, a settings file, and folders on disks."""

import io
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import typer.main

import preservation
from preservation import PreservationError
from preservation.archive.creation import set_sandbox_clock
from preservation.cli.main import app
from preservation.sandbox.world import Sandbox
from simulation.setup import DAY, LIMITS, Setup
from simulation.store import SCHEME, Crash, Writes

Json = dict[str, Any]

_COMMAND_FAILED, _KILLED = 1, -9
_SIGNATURE_KINDS = "signature", "xades"  # the others are time-stamps


@dataclass(frozen=True)
class Result:
    status: int
    output: str
    error: str  # that ended it

    @property
    def rows(self) -> list[Json]:
        return [json.loads(line) for line in self.output.splitlines()]


@dataclass(frozen=True)
class HarmedFile:
    sound: bytes
    damaged: bytes | None  # what lies in its place, if it is not simply away


@dataclass(frozen=True)
class Backup:
    folder: Path
    harmed: dict[str, HarmedFile] = field(default_factory=dict)  # the files that it lacks


def moment(text: str | None) -> datetime | None:
    return datetime.fromisoformat(text) if text else None


@cache
def _program() -> Any:
    """Built once, since that takes longer than most commands."""
    return typer.main.get_command(app)


class Archive:
    def __init__(self, place: Path, sandbox: Sandbox, writes: Writes, setup: Setup) -> None:
        self._place, self._sandbox, self.writes = place, sandbox, writes
        self._disks = place / "disks"
        self.folder, self._replica = self._disks / "archive", self._disks / "replica"
        self._store, self._unmounted = self.folder / "store", self._disks / "unmounted"
        self.harmed: dict[str, HarmedFile] = {}  # by their keys in the store
        self._replica.mkdir(parents=True)
        url = sandbox.provider(setup.providers[0]).tsa_url
        self._execute("init", "--sandbox", "--tsa", url, "--trust", str(sandbox.anchors))
        self.configure(setup)

    def configure(self, setup: Setup) -> None:
        settings = {
            "trust": [str(self._sandbox.anchors)],
            "allow_hosts": ["127.0.0.1"],
            "store": f"{SCHEME}://{self._store}",
            "renew_with": setup.renew_with,
            "two_providers": setup.two_providers and len(setup.providers) > 1,
            "digest": setup.digest,
            "pass_overdue_after": f"{(setup.rhythm + DAY).total_seconds():.0f}s",
            "proxy": "",
        }
        if setup.replica:
            settings["replica"] = f"{SCHEME}://{self._replica}"
        text = _as_toml(settings)
        for name in setup.providers:
            tsa = {"url": self._sandbox.provider(name).tsa_url, "name": name}
            text += "[[tsa]]\n" + _as_toml(tsa | LIMITS[setup.limit])
        (self.folder / "preservation.toml").write_text(text)

    def command(self, *arguments: object) -> Result:
        """A write of it may fail."""
        set_sandbox_clock(self.folder, self._sandbox.clock)
        return self._execute(*map(str, arguments))

    def look(self, *arguments: object) -> Result:
        """For the checks, in which no write fails."""
        failure, left = self.writes.failure, self.writes.left
        self.writes.failure = None
        try:
            return self.command(*arguments)
        finally:
            self.writes.failure, self.writes.left = failure, left

    def documents(self, *filters: str) -> dict[str, Json]:
        return {each["id"]: each for each in self.look("list", *filters, "--json").rows}

    def proofs_of_existence(self, document_id: str) -> tuple[datetime, ...]:
        """Of each signature of a document that passes, in their order."""
        [report] = self.look("show", document_id, "--json").rows
        signatures = (each for each in report["signatures"] if each["kind"] in _SIGNATURE_KINDS)
        return tuple(datetime.fromisoformat(each["proved_at"]) for each in signatures)

    def proofs_in_records(self, document_id: str) -> set[datetime]:
        """The time of each token of its evidence records that counts, needed or not."""
        [coverage] = self.look("audit", document_id, "--coverage", "--json").rows
        spans = (each for each in coverage["spans"] if each["in_record"])
        return {datetime.fromisoformat(each["start"]) for each in spans if each["counts"]}

    def next_deadline(self) -> datetime | None:
        return self.next_deadline_and_work()[0]

    def next_deadline_and_work(self) -> tuple[datetime | None, datetime | None]:
        """Those of `status`, without the work that its alerts and its to-do list take."""
        set_sandbox_clock(self.folder, self._sandbox.clock)
        with suppress(PreservationError), preservation.Archive(self.folder) as archive:
            status = archive.status()
            return status.next_deadline, status.next_work
        return None, None

    def status(self) -> Json | None:
        """None if the archive cannot tell."""
        return next(iter(self.look("status", "--json").rows), None)

    def _execute(self, *arguments: str) -> Result:
        self.writes.begin_command()
        cause = ""
        with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()):
            try:
                line = ["--archive", str(self.folder), *arguments]
                status = _program().main(line, "preservation", standalone_mode=False) or 0
            except PreservationError as error:
                status, cause = _COMMAND_FAILED, str(error)
            except Crash:
                status = _KILLED
        return Result(status, output.getvalue(), cause)

    def files(self, pattern: str) -> list[str]:
        """The keys of the sound files in the store that fit, in the order of their names."""
        keys = (str(each.relative_to(self._store)) for each in self._store.glob(pattern))
        return sorted(set(keys) - set(self.harmed))

    def harm(self, key: str, *, is_damaged: bool) -> None:
        path = self._store / key
        sound = path.read_bytes()
        path.unlink()
        damaged = None
        if is_damaged:
            damaged = bytes([sound[0] ^ 1]) + sound[1:]
            path.write_bytes(damaged)
        self.harmed[key] = HarmedFile(sound, damaged)

    def put_back(self, key: str) -> None:
        """As from a backup, by someone who overwrites nothing but the damage."""
        path, file = self._store / key, self.harmed.pop(key)
        if not path.exists() or path.read_bytes() == file.damaged:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            path.write_bytes(file.sound)

    def copies_of(self, document_id: str) -> list[Path]:
        """In either store, and among what repairs have set aside."""
        files = (each for each in self._disks.glob(f"**/{document_id}/*") if each.is_file())
        # A document's tombstone stays.
        return [each for each in files if each.parent.parent.name != "deleted"]

    def set_replica_away(self, is_away: bool) -> None:
        if is_away:
            self._replica.rename(self._unmounted)
        else:
            self._unmounted.rename(self._replica)

    def lose_database(self) -> None:
        for file in self.folder.glob("archive.db*"):
            file.unlink()

    def back_up(self) -> Backup:
        folder = self._place / "backup"
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(self.folder, folder)
        return Backup(folder, dict(self.harmed))

    def restore_database(self, backup: Backup) -> None:
        self.lose_database()
        for file in backup.folder.glob("archive.db*"):
            shutil.copy(file, self.folder)

    def restore_store(self, backup: Backup) -> None:
        shutil.rmtree(self._store)
        shutil.copytree(backup.folder / "store", self._store)
        self.harmed = dict(backup.harmed)

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """Afterwards the archive and its replica are as they were before."""
        kept = self._place / "before the trial"
        shutil.copytree(self._disks, kept)
        try:
            yield
        finally:
            shutil.rmtree(self._disks)
            kept.rename(self._disks)


def _as_toml(table: Json) -> str:
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
