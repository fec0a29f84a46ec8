"""The archive, the PKI and the model together, with the faults that are on."""

import random
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

from preservation.basics.clock import Clock
from preservation.sandbox.certificates import Identity
from preservation.sandbox.world import Sandbox
from preservation.worker.processes import working_inline
from simulation.archive import Archive, Backup, Json, Result
from simulation.model import Key, Model
from simulation.pki import Pki
from simulation.setup import END_OF_CURVES, HOUR, START, Setup
from simulation.store import Writes, failing_writes

_MEMORY = Path("/dev/shm")  # a life syncs thousands of small files
_A_COMMAND_TAKES = HOUR / 4  # more than clocks may differ by, so that the order of events is plain

Trace = Callable[[str], None]


@dataclass(frozen=True)
class Pass:
    report: Json | None  # None if it could not run, or was cut short
    tokens: int  # that the TSAs sold to it
    error: str

    @property
    def has_written(self) -> bool:
        """A revision or a tree."""
        return self.report is None or bool(self.report["renewed"] or self.report["trees"])

    def __str__(self) -> str:
        if self.report is None:
            return f"{self.tokens} tokens, cut short. {self.error}"
        counts = (f"{self.report[key]} {key}" for key in ("renewed", "trees", "waiting", "failed"))
        return " ".join([f"{self.tokens} tokens, {', '.join(counts)}.", *self.report["problems"]])


class World:
    def __init__(self, place: Path, sandbox: Sandbox, writes: Writes, setup: Setup, trace: Trace):
        self.place, self.anchors, self.setup, self._trace = place, sandbox.anchors, setup, trace
        self.model = Model()
        self.pki = Pki(sandbox, setup, lambda key: self.model.tokens.append((self.now, key)))
        self.archive = Archive(place, sandbox, writes, setup)
        self.signers: dict[Key, Identity] = {}
        self.faults: dict[str, Callable[[], None]] = {}  # what is wrong, and what mends it
        self.backup: tuple[Backup, Model] | None = None
        self.is_calm = False  # only time has passed since the archive was last at rest
        self.last_pass = self.now
        self.is_replica_current = False
        self.has_revocations = False
        self.needs_verify = False  # files were put back, and the manual says to run it then
        self.may_have_gaps = False  # a restore has lost files for good
        # What `status` showed before the archive lost its memory, and the operator still knows.
        self.remembered_deadline: datetime | None = None
        self.unwarned: list[datetime] = []  # deadlines that passed under faults, with no alarm
        if setup.post_quantum:
            self.command("policy", "load", "post-quantum-2035")
            self.model.end_of_curves = END_OF_CURVES

    @property
    def now(self) -> datetime:
        return self.pki.now

    def trace(self, text: str) -> None:
        self._trace(f"{self.now:%Y-%m-%d %H:%M}  {text}")

    def advance(self, by: timedelta) -> None:
        self.pki.advance(max(by, timedelta(0)))

    def command(self, *arguments: object) -> Result:
        """As a person gives it: again, if a write fails."""
        self.is_calm = self.is_replica_current = False
        result = self.archive.command(*arguments)
        self.trace(f"  {' '.join(map(str, arguments))}: {result.status} {result.error}")
        self.advance(_A_COMMAND_TAKES)
        return self.command(*arguments) if self.archive.writes.has_failed else result

    def run_pass(self) -> Pass:
        sold, self.last_pass = self.pki.tokens_sold, self.now
        result = self.archive.command("run", "--once", "--json")
        done = Pass(next(iter(result.rows), None), self.pki.tokens_sold - sold, result.error)
        self.trace(f"  pass: {done}")
        is_disturbed = bool(self.faults) or self.archive.writes.has_failed
        if is_disturbed:
            self.model.disturbed()
            self.is_calm = False
        self.is_replica_current = self.setup.replica and not is_disturbed and result.status == 0
        self.advance(_A_COMMAND_TAKES)
        return done

    def begin_fault(self, what: str, mend: Callable[[], None]) -> None:
        self.faults[what], self.is_calm = mend, False

    def mend(self, what: str) -> None:
        self.trace(f"  mended: {what}")
        self.faults.pop(what)()

    def mend_all(self) -> None:
        self.archive.writes.failure = None
        for what in list(self.faults):
            self.mend(what)
        if self.archive.status() is None:
            self.command("rebuild")
        if self.needs_verify:
            self.command("verify", "--repair")
        self.needs_verify, self.remembered_deadline = False, None

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """What happens inside is taken back. No fault may be on."""
        model, take_back = deepcopy(self.model), self.pki.remember()
        flags = self.is_calm, self.is_replica_current
        with self.archive.on_trial():
            yield
        take_back()
        self.model, (self.is_calm, self.is_replica_current) = model, flags


@contextmanager
def new_world(setup: Setup, trace: Trace) -> Iterator[World]:
    random.seed(0)  # the product's pauses and retries have jitter
    place = Path(_scratch().name, "life")
    try:
        with (
            Sandbox(place / "sandbox", Clock(stopped_at=START)) as sandbox,
            working_inline(),
            failing_writes() as writes,
        ):
            yield World(place, sandbox, writes, setup, trace)
    finally:
        shutil.rmtree(place)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """The same for each life of a process, so that all share the database's compiled statements."""
    return tempfile.TemporaryDirectory(dir=_MEMORY if _MEMORY.is_dir() else None)
