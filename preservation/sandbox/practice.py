"""A practice archive: one that carries its own sandbox, and so needs no account or network."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from preservation.archive.creation import (
    Blueprint,
    create_archive,
    refuse_existing,
    set_sandbox_clock,
)
from preservation.archive.repository import Site
from preservation.errors import UsageError
from preservation.sandbox.world import STATE, Sandbox

FOLDER = "sandbox"


def create_practice_archive(folder: Path, blueprint: Blueprint) -> Path:
    """Returns the folder of its sample documents."""
    from preservation.sandbox.samples import write_samples

    refuse_existing(folder)
    with Sandbox(folder / FOLDER, saved=True) as sandbox:
        samples = write_samples(sandbox)
        trust = [sandbox.anchors, *blueprint.trust]
        create_archive(folder, replace(blueprint, tsa=[sandbox.provider().tsa_url], trust=trust))
        set_sandbox_clock(folder, sandbox.clock)
    return samples


def has_own_sandbox(site: Site) -> bool:
    return site.is_sandbox and (site.folder / FOLDER / STATE).exists()


@contextmanager
def own_sandbox(site: Site) -> Iterator[Sandbox]:
    """Its services run, and its clock can be moved, until the block ends."""
    if not has_own_sandbox(site):
        raise UsageError(
            "This archive has no sandbox of its own; make one that has with "
            "`preservation init --sandbox`, without --tsa."
        )
    offset = site.clock.offset
    with Sandbox(site.folder / FOLDER, site.clock, saved=True) as sandbox:
        yield sandbox
        if site.clock.offset != offset:
            set_sandbox_clock(site.folder, site.clock)
