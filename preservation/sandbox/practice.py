"""A practice archive: one that carries its own sandbox, and so needs no account or network."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from preservation.archive.creation import (
    InitOptions,
    create_archive,
    refuse_existing,
    set_sandbox_clock,
)
from preservation.archive.repository import ArchiveConfig
from preservation.basics.errors import UsageError
from preservation.basics.lazy import LazyModule
from preservation.sandbox.world import STATE, Sandbox

if TYPE_CHECKING:
    from preservation.sandbox import samples
else:
    samples = LazyModule("preservation.sandbox.samples")

FOLDER = "sandbox"
SECOND = "second"  # the provider that stamps the evidence records


def create_practice_archive(folder: Path, options: InitOptions) -> Path:
    """Returns the folder of its sample documents."""
    refuse_existing(folder)
    with Sandbox(folder / FOLDER, saved=True) as sandbox:
        written = samples.write_samples(sandbox)
        samples.write_problem_samples(sandbox)
        # Status from the very second of a sample's time-stamp would be too old for it.
        sandbox.clock.offset += timedelta(seconds=1)
        trust = [sandbox.anchors, *options.trust]
        tsas = [sandbox.provider().tsa_url, sandbox.provider(SECOND).tsa_url]
        create_archive(folder, replace(options, tsa=tsas, trust=trust))
        set_sandbox_clock(folder, sandbox.clock)
    return written


def has_own_sandbox(config: ArchiveConfig) -> bool:
    return config.is_sandbox and (config.folder / FOLDER / STATE).exists()


@contextmanager
def own_sandbox(config: ArchiveConfig) -> Iterator[Sandbox]:
    """Its services run, and its clock can be moved, until the block ends."""
    if not has_own_sandbox(config):
        raise UsageError(
            "This archive has no sandbox of its own; make one that has with "
            "`preservation init --sandbox`, without --tsa."
        )
    offset = config.clock.offset
    with Sandbox(config.folder / FOLDER, config.clock, saved=True) as sandbox:
        yield sandbox
        if config.clock.offset != offset:
            set_sandbox_clock(config.folder, config.clock)
