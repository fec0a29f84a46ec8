"""Commands for records management."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

from preservation.cli import output
from preservation.cli.common import LOCK_TIMEOUT, Doc, open_repository
from preservation.errors import UsageError

app = typer.Typer()


@app.command()
def edit(
    document: Doc,
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="A new name.")] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="TEXT", help='Your own file number; "" removes it.')
    ] = None,
    tag: Annotated[
        list[str] | None, typer.Option(metavar="TAG", help="Add a tag. May repeat.")
    ] = None,
    untag: Annotated[
        list[str] | None, typer.Option(metavar="TAG", help="Remove a tag. May repeat.")
    ] = None,
    retain_until: Annotated[str | None, typer.Option(metavar="DATE", help='"" removes it.')] = None,
) -> None:
    """Set a document's name, reference, tags or retention date."""
    from preservation.archive.records.dates import parse_date
    from preservation.archive.records.metadata import clean, clean_tags

    changes: dict[str, Any] = {"name": clean(name)} if name and clean(name) else {}
    if reference is not None:
        changes["reference"] = clean(reference) or None
    if retain_until is not None:
        try:
            changes["retain_until"] = parse_date(retain_until) if retain_until else None
        except ValueError as error:
            raise UsageError(f"{str(error).partition(', or give')[0]}.") from None
    if not (changes or tag or untag):
        raise UsageError("Say what to change; see `preservation edit --help`.")
    _relabel(document, changes, clean_tags(tag or ()), clean_tags(untag or ()))
    output.say("Done.")


@app.command()
def hold(
    document: Doc,
    reason: Annotated[
        str, typer.Option(metavar="TEXT", help="Why it must be kept.")
    ] = "no reason given",
    release: Annotated[bool, typer.Option("--release", help="Lift the hold.")] = False,
) -> None:
    """Block a document's deletion, whatever its retention date."""
    from preservation.archive.records.metadata import clean

    _relabel(document, {"hold": None if release else clean(reason) or "no reason given"})
    output.say("The hold is lifted." if release else "It is on hold.")


@app.command()
def delete(
    document: Doc,
    reason: Annotated[
        str, typer.Option(metavar="TEXT", help="It stays in the ledger, so name no person in it.")
    ],
    early: Annotated[bool, typer.Option("--early", help="Even before its retention date.")] = False,
) -> None:
    """Remove a document from every store, and its personal data from the records. For good."""
    from preservation.archive.locking import exclusively
    from preservation.archive.records.disposal import delete_document

    with open_repository() as repository, exclusively(repository, LOCK_TIMEOUT):
        document_id = repository.find(document, among_versions=False)
        delete_document(repository, document_id, reason, early=early)
    output.say(f"Deleted {document_id}. Backups and packages still hold their copies.")


def _relabel(
    document: str, changes: dict[str, Any], add: Sequence[str] = (), remove: Sequence[str] = ()
) -> None:
    from preservation.archive import journal
    from preservation.archive.records.metadata import current_label, relabel

    with open_repository() as repository:
        document_id = repository.find(document)
        if add or remove:
            tags = set(current_label(repository, document_id)[0].tags)
            changes = changes | {"tags": tuple(sorted(tags.union(add).difference(remove)))}
        with journal.writing(repository):
            relabel(repository, document_id, changes)
