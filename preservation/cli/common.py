"""What all commands share: the archive that is meant, and common options."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.cli import output
from preservation.worker import processes

if TYPE_CHECKING:
    from preservation.archive.repository import Repository
    from preservation.library.archive import Archive

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]
AsCsv = Annotated[bool, typer.Option("--csv", help="Print CSV, safe to open in a spreadsheet.")]
Doc = Annotated[str, typer.Argument(metavar="DOC", help="An id, the start of an id, or a name.")]

LOCK_TIMEOUT = 60  # seconds to wait for a pass to end


@dataclass
class _ArchiveOption:
    """The --archive option."""

    given: Path | None = None

    @property
    def folder(self) -> Path:
        return self.given or Path(os.environ.get("PRESERVATION_ARCHIVE") or "archive")


archive_option = _ArchiveOption()


@contextmanager
def open_archive() -> "Iterator[Archive]":
    from preservation.library.archive import Archive

    with Archive(archive_option.folder) as archive:
        output.mark(sandbox=archive.is_sandbox)
        yield archive


@contextmanager
def open_repository() -> "Iterator[Repository]":
    """For the commands that go beyond the public library."""
    from preservation.archive.repository import ArchiveConfig, Repository

    with closing(Repository.open(ArchiveConfig.at(archive_option.folder))) as repository:
        output.mark(sandbox=repository.config.is_sandbox)
        yield repository


def warm_up_workers() -> None:
    processes.warm_up("preservation.cli.main")  # each worker imports the program's own script


def exit_unless(ok: bool) -> None:
    if not ok:
        raise typer.Exit(1)
