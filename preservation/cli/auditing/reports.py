"""`report`, and the writing of a validation report that `inspect` shares."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from preservation.basics.errors import UsageError
from preservation.cli import output
from preservation.cli.common import open_repository

if TYPE_CHECKING:
    from preservation.audit.reports.facts import ValidationReport

app = typer.Typer()

ReportFormat = Annotated[
    Literal["html", "etsi"],
    typer.Option("--format", help="Of a validation report: a page, or ETSI TS 119 102-2 XML."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace a file that is no report.")]

_MARKS = (b'<meta name="generator" content="preservation">', b"<!--Written by preservation-->")


@app.command()
def report(
    output_path: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")
    ],
    document: Annotated[
        str | None, typer.Argument(metavar="DOC", help="Otherwise the whole archive.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="DATE", help="Was it valid at that day's end?")
    ] = None,
    form: ReportFormat = "html",
    force: Force = False,
) -> None:
    """Write a document's validation report, or an overview of the archive, as one file."""
    from preservation.archive.export.revisions import refuse_inside_archive
    from preservation.library.reports import document_report, moment_asked

    if not document and (at or form != "html"):
        raise UsageError("--at and --format are about one document; name it.")
    with open_repository() as repository:
        refuse_inside_archive(repository, output_path)
        refuse_other_file(output_path, force)
        if document:
            moment = moment_asked(at, repository.clock.now())
            found = document_report(repository, repository.find(document), moment)
            write_report(found, form, output_path)
            output.say(f"{found.answer.headline}. {' '.join(found.answer.sentences)}")
        else:
            from preservation.web.reports import write_overview

            write_overview(repository, output_path)
    output.say(f"Wrote {output_path}.")


def write_report(found: "ValidationReport", form: str, path: Path) -> None:
    from preservation.audit.reports.etsi import as_etsi
    from preservation.audit.reports.page import as_html
    from preservation.basics.files import write_atomically

    write_atomically(path, [as_etsi(found) if form == "etsi" else as_html(found)])


def refuse_other_file(path: Path, force: bool) -> None:
    if path.exists() and not force and not _is_report(path):
        raise UsageError(f"{path} exists and is no report; choose another name, or use --force.")


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(500)
    return not start or any(mark in start for mark in _MARKS)
