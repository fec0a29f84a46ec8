"""Commands that take documents in and tell about them."""

import sys
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from preservation.basics.errors import UsageError
from preservation.cli import output
from preservation.cli.common import (
    AsCsv,
    AsJson,
    Doc,
    exit_unless,
    open_archive,
    open_repository,
    warm_up_workers,
)
from preservation.cli.documents.inspecting import print_report
from preservation.cli.filters import Conditions, with_filters
from preservation.text import counted

if TYPE_CHECKING:
    from preservation.archive.documents.queries import DocumentInfo
    from preservation.archive.management.manifest import ManifestEntry
    from preservation.archive.repository import Repository
    from preservation.worker.intake.deliveries import Delivery
    from preservation.worker.intake.receipts import Receipt
    from preservation.worker.renewal.preview import DocumentDetail

app = typer.Typer()


@app.command()
def add(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="PATH", help="Files, folders and bags.", readable=False),
    ] = None,
    manifest: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="CSV with path, reference, tags, retain until."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of the manifest, such as cp1252.")
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, typer.Option(help="Of the manifest's dates.")
    ] = None,
    allow_unsigned: Annotated[
        bool,
        typer.Option("--allow-unsigned", help="Take unsigned PDFs too, for time-stamping alone."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Take in PDFs. It contacts no one; the next pass stamps them."""
    if not paths and not manifest:
        raise UsageError("Name the files or folders to add, or give --manifest.")
    warm_up_workers()
    from preservation.worker.intake.deliveries import Delivery, deliveries

    listed = _manifest_entries(manifest, encoding, date_order) if manifest else []
    with open_repository() as repository:
        files = list(deliveries(paths or (), allow_unsigned, repository.config.folder))
        if manifest:  # it may lie in a folder that is added
            files = [each for each in files if each.path.resolve() != manifest.resolve()]
        files += [Delivery(each.path, each.name, allow_unsigned, each.metadata) for each in listed]
        receipts = _take_in(repository, files)
    counts = Counter(str(receipt.result) for receipt in receipts)
    if as_json:
        for receipt in receipts:
            output.emit(receipt)
    else:
        _print_remarks(receipts)
        output.say(
            f"Added {counted(counts['added'], 'document')}; "
            f"{counts['known']:,} already in the archive; {counts['refused']:,} refused."
        )
    exit_unless(not counts["refused"])


@app.command("list")
@with_filters
def list_documents(
    conditions: Conditions,
    limit: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=10**12, help="At most so many.")
    ] = None,
    offset: Annotated[
        int, typer.Option(metavar="N", min=0, max=10**12, help="Leave out the first N.")
    ] = 0,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """List the documents, with their states and deadlines. All filters given must hold."""
    with open_archive() as archive:
        documents = archive.documents(**conditions, limit=limit, offset=offset)
        print_documents(documents, as_json, as_csv)


def print_documents(documents: "Iterator[DocumentInfo]", as_json: bool, as_csv: bool) -> None:
    from preservation.archive.documents.queries import DocumentInfo

    if as_json or as_csv:
        output.records(DocumentInfo, documents, [], as_json, as_csv)
    elif first := next(documents, None):
        output.table(
            ["ID", "NAME", "STATE", "VERDICT", "UNTIL", "REVS", "REASON"],
            map(_row, chain([first], documents)),
        )
    else:
        output.say("No documents.")


def _row(document: "DocumentInfo") -> tuple[object, ...]:
    verdict, reason = str(document.verdict), document.reason
    if document.warnings:
        verdict += output.WARNED
        reason += f" Warning: {document.warnings[0]}"
        reason += f" (and {len(document.warnings) - 1} more)" if document.warnings[1:] else ""
    if document.acknowledged:
        reason += f" Acknowledged: {document.acknowledged}"
    known_as = document.id[:12], document.name
    until = document.protected_until if document.state.is_sound else None
    return *known_as, document.state, verdict, until, document.revisions, reason


@app.command()
def show(document: Doc, as_json: AsJson = False) -> None:
    """Show a document's signatures and revisions, what threatens it next, and what to do."""
    if not as_json:
        with open_archive() as archive:
            _print_detail(archive.document(document))
        return
    from preservation.library.reports import described

    with open_repository() as repository:
        detail, validation = described(repository, repository.find(document))
    report = detail.report
    output.emit(
        detail.document,
        signatures=report.signatures if report else [],
        usage_rights=report.usage_rights if report else [],
        notes=report.notes if report else [],
        warnings=report.warnings if report else detail.document.warnings,
        evidence_record=report.evidence_record if report else None,
        history=detail.revisions,
        next_step=detail.next_step,
        version_note=detail.version_note,
        validation=validation,
    )


def _take_in(repository: "Repository", files: "list[Delivery]") -> "list[Receipt]":
    from rich.progress import MofNCompleteColumn, Progress

    from preservation.library.operations import take_in

    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=output.console(errors=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("Adding", total=len(files))

        def progress(receipt: "Receipt") -> None:
            bar.advance(task)
            if receipt.result == "refused":
                output.warn(f"Refused {receipt.file}: {receipt.reason}")
            for conflict in receipt.conflicts:
                output.warn(f"Conflict for {receipt.file}: {conflict}")

        return take_in(repository, files, progress)


def _print_remarks(receipts: "list[Receipt]") -> None:
    """Files that were known under the very same name are only counted."""
    for receipt in receipts:
        if receipt.id and receipt.known_as not in (None, receipt.name):
            output.say(f"{receipt.file} is known as {receipt.known_as} ({receipt.id[:12]}).")
        if receipt.version_note and receipt.result == "added":
            output.say(f"{receipt.file}: {receipt.version_note}")


def _manifest_entries(file: Path, encoding: str | None, order: str | None) -> "list[ManifestEntry]":
    from preservation.archive.management.dates import DateOrder
    from preservation.archive.management.manifest import read_manifest

    manifest = read_manifest(file, encoding, DateOrder(order) if order else None)
    if manifest.unused_columns:
        output.warn(f"These columns of {file} are not used: {', '.join(manifest.unused_columns)}.")
    return manifest.entries


def _print_detail(detail: "DocumentDetail") -> None:
    document = detail.document
    output.say(document.name, "bold")
    output.facts(
        {
            "Id": document.id,
            "Other names": ", ".join(document.other_names),
            "Other references": ", ".join(document.other_references),
            "Versions": detail.version_note,
            "State": document.state,
            "Verdict": document.verdict,
            "Reason": document.reason,
            "Acknowledged": document.acknowledged,
            "Protected until" if document.state.is_sound else "Stamped until": (
                document.protected_until
            ),
            "Protected by": document.protected_by if document.state.is_sound else None,
            "Next threat": document.limited_by,
            "What to do": detail.next_step,
            "Reference": document.reference,
            "Tags": ", ".join(document.tags),
            "Retain until": document.retain_until,
            "On hold": document.hold,
        }
    )
    if detail.report:
        print_report(detail.report)
    output.say()
    shown = [
        (r.number, r.created_at, r.reason, r.tsa, len(r.validation_data), r.size, r.deadline_after)
        for r in detail.revisions
    ]
    output.table(["REVISION", "MADE", "WHY", "TSA", "DATA ADDED", "BYTES", "DEADLINE AFTER"], shown)
