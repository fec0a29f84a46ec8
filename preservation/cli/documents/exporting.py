"""`export`: one document, a folder of all of them, or a package for an auditor."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.basics.errors import UsageError
from preservation.cli import output
from preservation.cli.common import exit_unless, open_archive, open_repository
from preservation.cli.filters import Conditions, selection, with_filters
from preservation.formats.evidence_records.file_names import EARLIER_CAVEAT
from preservation.text import counted

if TYPE_CHECKING:
    from preservation.archive.export.to_file import Exported

app = typer.Typer()


@app.command()
@with_filters
def export(
    conditions: Conditions,
    destination: Annotated[
        Path, typer.Option("--output", "-o", metavar="PATH", help="The file or folder to write.")
    ],
    documents: Annotated[
        list[str] | None, typer.Argument(metavar="DOC", help="One, or any number with --package.")
    ] = None,
    revision: Annotated[int | None, typer.Option(metavar="N", help="0 is the original.")] = None,
    evidence_record: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write its RFC 4998 record here, and the revision that it proves."
        ),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Keep a folder of all current versions.")
    ] = False,
    package: Annotated[
        bool,
        typer.Option("--package", help="A BagIt bag of the chosen documents, or of all."),
    ] = False,
    ledger: Annotated[
        bool, typer.Option("--ledger", help="Add the ledger's sealed files that hold their events.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Replace another file of that name.")
    ] = False,
) -> None:
    """Write a document with all its time-stamps, or at an earlier revision."""
    documents = documents or []
    if (everything or package) and revision is not None:
        raise UsageError("--revision is for a single document.")
    if (everything or package) and evidence_record:
        raise UsageError(
            "--evidence-record is for a single document; --all and --package write the records "
            "beside the documents by themselves."
        )
    if (ledger or conditions) and not package:
        raise UsageError("--ledger and the filters are for --package.")
    if everything and documents:
        raise UsageError("Name documents or give --all, not both.")
    if package:
        _package(documents, conditions, destination, ledger)
    elif everything:
        _folder(destination)
    elif len(documents) == 1:
        with open_archive() as archive:
            exported = archive.export(
                documents[0],
                destination,
                revision=revision,
                evidence_record=evidence_record,
                overwrite=force,
            )
        _tell(exported, destination)
    else:
        raise UsageError("Name one document, or give --all or --package.")


def _tell(exported: "Exported", file: Path) -> None:
    record = exported.evidence_record
    output.say(f"Wrote {file} and its evidence record {record}." if record else f"Wrote {file}.")
    if record and not exported.is_current:
        output.say(
            f"The record proves revision {exported.revision}, "
            "so that was written, not the current one."
        )
    for each in exported.earlier_records:
        output.say(f"Wrote {each}, the record of an earlier revision. Keep it with them.")
    if exported.earlier_records:
        output.say(EARLIER_CAVEAT, "yellow")
    if exported.needs_record and record:
        output.say("The file needs its record: alone, it does not show the whole proof.", "yellow")
    elif exported.needs_record:
        output.warn(
            f"This document needs its evidence record, and revision {exported.revision} has none "
            "of its own. A pass makes one for each new revision within a day. "
            "--evidence-record, without --revision, writes a revision that has one."
        )


def _folder(folder: Path) -> None:
    from preservation.archive.export.to_folder import export_to_folder
    from preservation.library.operations import proofs

    with open_repository() as repository:
        report = export_to_folder(repository, partial(proofs, repository), folder)
    for problem in report.problems:
        output.warn(f"Not written: {problem}")
    for line in report.held_back:
        output.warn(line)
    output.say(
        f"Wrote {counted(report.written, 'document')} to {folder}; {report.unchanged:,} unchanged."
    )
    if report.with_records:
        output.say(
            f"Evidence records (.ers) lie beside {report.with_records:,} of them. "
            "Those files need their records, so keep them together."
        )
    _tell_of_earlier_records(report.with_earlier_records)
    exit_unless(not report.problems)


def _tell_of_earlier_records(documents: int) -> None:
    if documents:
        opening = f"An earlier revision's record lies beside {documents:,} of them."
        output.say(f"{opening} {EARLIER_CAVEAT}", "yellow")


def _package(references: list[str], conditions: Conditions, folder: Path, ledger: bool) -> None:
    from preservation.archive.documents.filters import Filter
    from preservation.archive.management.selections import Selection
    from preservation.audit.package import write_package

    is_narrowed = references or conditions
    chosen = selection(references, conditions) if is_narrowed else Selection(fitting=Filter())
    with open_repository() as repository:
        ids = [each.id for each in chosen.documents(repository)]
        if conditions and not ids:
            raise UsageError(f"There are no {chosen}; try the filters with `preservation list`.")
        report = write_package(repository, ids, folder, selection=str(chosen), ledger=ledger)
    count = counted(report.documents, "document")
    output.say(f"Wrote a bag of {count} to {folder}; see its CHECKING.txt.")
    if report.ledger:
        output.say(
            f"{report.ledger.reveals} Before you hand it over, read what they show in "
            "metadata/ledger/CHECKING.txt.",
            "yellow",
        )
    if report.needing_records:
        output.say(
            f"For {report.needing_records:,} of them, the file alone does not show the whole "
            "proof: keep each with its evidence record (.ers)."
        )
    _tell_of_earlier_records(report.with_earlier_records)
    for warning in report.warnings:
        output.warn(warning)
