"""`export`: one document, a folder of all of them, or a package for an auditor."""

from pathlib import Path
from typing import Annotated

import typer

from preservation.cli import output
from preservation.cli.common import exit_unless, open_archive, open_repository
from preservation.errors import UsageError
from preservation.text import counted

app = typer.Typer()


@app.command()
def export(
    destination: Annotated[
        Path, typer.Option("--output", "-o", metavar="PATH", help="The file or folder to write.")
    ],
    documents: Annotated[
        list[str] | None, typer.Argument(metavar="DOC", help="One, or any number with --package.")
    ] = None,
    revision: Annotated[int | None, typer.Option(metavar="N", help="0 is the original.")] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Keep a folder of all current versions.")
    ] = False,
    package: Annotated[
        bool, typer.Option("--package", help="A BagIt bag of the named documents, or of all.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Replace another file of that name.")
    ] = False,
) -> None:
    """Write a document with all its time-stamps, or at an earlier revision."""
    documents = documents or []
    if (everything or package) and revision is not None:
        raise UsageError("--revision is for a single document.")
    if everything and documents:
        raise UsageError("Name documents or give --all, not both.")
    if package:
        _package(documents, destination)
    elif everything:
        _folder(destination)
    elif len(documents) == 1:
        with open_archive() as archive:
            archive.export(documents[0], destination, revision=revision, overwrite=force)
        output.say(f"Wrote {destination}.")
    else:
        raise UsageError("Name one document, or give --all or --package.")


def _folder(folder: Path) -> None:
    from preservation.archive.records.export_folder import export_to_folder

    with open_repository() as repository:
        report = export_to_folder(repository, folder)
    for problem in report.problems:
        output.warn(f"Not written: {problem}")
    output.say(
        f"Wrote {counted(report.written, 'document')} to {folder}; {report.unchanged:,} unchanged."
    )
    exit_unless(not report.problems)


def _package(references: list[str], folder: Path) -> None:
    from preservation.archive.records.export import documents_named
    from preservation.audit.package import write_package

    with open_repository() as repository, repository.database.read() as connection:
        documents = documents_named(connection, references, repository.clock.now())
        count = write_package(repository, documents, folder)
    output.say(f"Wrote a bag of {counted(count, 'document')} to {folder}; see its CHECKING.txt.")
