"""Commands that take documents in, tell about them, and hand them out."""

import sys
from collections import Counter
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.cli import output
from preservation.cli.common import AsJson, Doc, finish, open_archive
from preservation.cli.files import print_report
from preservation.text import counted

if TYPE_CHECKING:
    from preservation.api import DocumentDetail
    from preservation.worker.intake import Receipt

app = typer.Typer()


@app.command()
def add(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Files and folders.", readable=False)
    ],
    allow_unsigned: Annotated[
        bool,
        typer.Option("--allow-unsigned", help="Take unsigned PDFs too, for time-stamping alone."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Take in PDFs. It contacts no one; the next pass stamps them."""
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(
        *columns,
        console=output.console(errors=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )
    with open_archive() as archive, bar:
        task = bar.add_task("Adding", total=None)

        def progress(receipt: "Receipt", total: int) -> None:
            bar.update(task, total=total, advance=1)
            if receipt.result == "refused":
                output.warn(f"Refused {receipt.file}: {receipt.reason}")

        receipts = archive.add(*paths, allow_unsigned=allow_unsigned, progress=progress)
    counts = Counter(str(receipt.result) for receipt in receipts)
    if as_json:
        for receipt in receipts:
            output.emit(receipt)
    else:
        output.say(
            f"Added {counted(counts['added'], 'document')}; "
            f"{counts['known']:,} already in the archive; {counts['refused']:,} refused."
        )
    finish(not counts["refused"])


@app.command("list")
def list_documents(as_json: AsJson = False) -> None:
    """List the documents, with their states and deadlines."""
    with open_archive() as archive:
        documents = archive.documents()
        if as_json:
            for document in documents:
                output.emit(document)
            return
        first = next(documents, None)
        if first is None:
            output.say("No documents.")
            return
        output.table(
            ["ID", "NAME", "STATE", "VERDICT", "PROTECTED UNTIL", "REVISIONS", "REASON"],
            (
                (d.id[:12], d.name, d.state, d.verdict, d.protected_until, d.revisions, d.reason)
                for d in chain([first], documents)
            ),
        )


@app.command()
def show(document: Doc, as_json: AsJson = False) -> None:
    """Show a document's signatures and revisions, what threatens it next, and what to do."""
    with open_archive() as archive:
        detail = archive.document(document)
    if not as_json:
        _print_detail(detail)
        return
    report = detail.report
    output.emit(
        detail.document,
        signatures=report.signatures if report else [],
        usage_rights=report.usage_rights if report else [],
        notes=report.notes if report else [],
        history=detail.revisions,
        next_step=detail.next_step,
    )


@app.command()
def export(
    document: Doc,
    output_path: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Where to write it.")
    ],
    revision: Annotated[int | None, typer.Option(metavar="N", help="0 is the original.")] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace another file of that name.")
    ] = False,
) -> None:
    """Write a document to a file, with all its time-stamps or at an earlier revision."""
    with open_archive() as archive:
        archive.export(document, output_path, revision=revision, overwrite=force)
    output.say(f"Wrote {output_path}.")


def _print_detail(detail: "DocumentDetail") -> None:
    document = detail.document
    output.say(document.name, "bold")
    output.facts(
        {
            "Id": document.id,
            "State": document.state,
            "Verdict": document.verdict,
            "Reason": document.reason,
            "Protected until": document.protected_until,
            "Next threat": document.limited_by,
            "What to do": detail.next_step,
        }
    )
    if detail.report:
        print_report(detail.report)
    output.say()
    output.table(
        ["REVISION", "MADE", "WHY", "TSA", "DATA ADDED", "BYTES", "DEADLINE AFTER"],
        [
            (
                r.number,
                r.created_at,
                r.reason,
                r.tsa,
                len(r.validation_data),
                r.size,
                r.deadline_after,
            )
            for r in detail.revisions
        ],
    )
