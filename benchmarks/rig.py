"""What every benchmark needs: a sandbox that starts in the past, an archive, and a stopwatch."""

import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from preservation import Archive
from preservation.archive.creation import set_sandbox_clock
from preservation.basics.clock import Clock
from preservation.sandbox.samples import signed_pdf
from preservation.sandbox.world import Sandbox

PROGRAM = str(Path(sys.executable).with_name("preservation"))
YEAR = timedelta(days=365)
FILLER = 82_000  # with its signature, a file of 100 KB
SCALE = float(os.environ.get("BENCHMARK_SCALE", "1"))  # 0.1 is for trying a benchmark out


def scaled(count):
    return max(1, round(count * SCALE))


@dataclass
class Timing:
    seconds: float
    megabytes: float  # the most that all its processes held at once
    output: str


def timed(*command, watch_memory=False):
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        while watch_memory and process.poll() is None:
            peak = max(peak, _proportional_size(process.pid))
            time.sleep(0.05)
        output = process.communicate()[0]
    assert process.returncode == 0, output
    return Timing(time.perf_counter() - started, peak / 1024, output)


def _proportional_size(pid):
    """In KB, with its descendants. Pages that they share are counted once."""
    try:
        rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
        children = " ".join(
            each.read_text() for each in Path(f"/proc/{pid}/task").glob("*/children")
        )
        own = int(rollup.partition("\nPss:")[2].split()[0])
    except (OSError, IndexError):
        return 0
    return own + sum(map(_proportional_size, children.split()))


class Rig:
    def __init__(self, folder, sandbox, **places):
        self.folder = folder
        self.sandbox = sandbox
        self.database = places.get("database")
        self.provider = sandbox.provider()
        self.archive = folder / "archive"
        self.files = folder / "files"
        self.files.mkdir()
        options = {"trust": [sandbox.anchors], "allow_hosts": ["127.0.0.1"], "sandbox": True}
        Archive.create(self.archive, tsa=[self.provider.tsa_url], **options, **places).close()
        # Time that is skipped would have had its fixity checks, a slice a day.
        self.configure('fixity_period = "1000y"')

    def command(self, *arguments):
        set_sandbox_clock(self.archive, self.sandbox.clock)
        os.sync()  # so that it does not pay for what the set-up wrote
        return [PROGRAM, "--archive", self.archive, *arguments]

    def run(self, *arguments, **options):
        return timed(*self.command(*arguments), **options)

    def renew(self, expected):
        """Documents a second, start-up included."""
        timing = self.run("run", "--once")
        assert f": {expected:,} time-stamp" in timing.output, timing.output
        return expected / timing.seconds

    @contextmanager
    def undone(self):
        """Whatever the block does to the archive is taken back."""
        saved = self.folder / "saved"
        shutil.copytree(self.archive, saved, copy_function=_link_or_copy)
        yield
        # Not deleted yet: ext4 without a journal is slow to create files just after deletions.
        self.archive.rename(Path(tempfile.mkdtemp(dir=self.folder), "undone"))
        saved.rename(self.archive)

    def median(self, measure):
        """Of three runs from the archive as it stands, which is also how it is left."""
        results = []
        for _ in range(3):
            with self.undone():
                results.append(measure())
        return statistics.median(results)

    def write_signed(self, count, **certificate):
        """B-T files, each by another signer."""
        chance = random.Random(1)
        for number in range(count):
            signer = self.provider.issue(f"Signer {number}", **certificate)
            pdf = signed_pdf(self.sandbox, "B-T", str(number), signer, chance.randbytes(FILLER))
            (self.files / f"{number}.pdf").write_bytes(pdf)
        self.sandbox.advance(timedelta(seconds=2))

    def configure(self, *lines):
        settings = self.archive / "preservation.toml"
        settings.write_text("\n".join([*lines, settings.read_text()]))

    def go_to_the_present(self):
        self.sandbox.advance(-self.sandbox.clock.offset)

    def copy(self, source, name, count=None):
        target = self.folder / name
        target.mkdir()
        for file in sorted(source.iterdir())[:count]:
            shutil.copyfile(file, target / file.name)
        return target


def _link_or_copy(source, target):
    """Stored parts never change, and may be large."""
    (os.link if source.endswith((".pdf", ".update")) else shutil.copy2)(source, target)


@contextmanager
def rig(folder, start=timedelta(0), suite=None, **places):
    """`suite` is the provider's. `places` are the `store` and the `database`, if not the usual."""
    folder.mkdir()
    with Sandbox(folder / "sandbox", Clock(start)) as sandbox:
        if suite:
            sandbox.provider().suite = suite
            sandbox.provider().roll_over()
        yield Rig(folder, sandbox, **places)
    shutil.rmtree(folder)
