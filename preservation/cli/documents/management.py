"""Commands for records management."""

import sys
from collections import Counter
from getpass import getpass
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.basics.errors import UsageError
from preservation.cli import output
from preservation.cli.common import LOCK_TIMEOUT, Doc, exit_unless, open_repository
from preservation.cli.filters import Conditions, Docs, selection, with_filters
from preservation.text import counted

if TYPE_CHECKING:
    from preservation.archive.management.actions import Outcome

app = typer.Typer()


@app.command()
@with_filters
def edit(
    conditions: Conditions,
    documents: Docs = None,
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
    retain_until: Annotated[
        str | None, typer.Option(metavar="DATE", help='The last day to keep it; "" removes it.')
    ] = None,
    remove_name: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="One of its other names. May repeat.")
    ] = None,
    remove_reference: Annotated[
        list[str] | None,
        typer.Option(metavar="TEXT", help="One of its other references. May repeat."),
    ] = None,
) -> None:
    """Set the name, reference, tags or retention date of documents."""
    from preservation.archive.management import actions

    wanted = actions.Edit(
        name,
        reference,
        retain_until,
        tag or (),
        untag or (),
        remove_name or (),
        remove_reference or (),
    )
    with open_repository() as repository:
        chosen = list(selection(documents, conditions).documents(repository))
        outcomes = actions.edit(repository, chosen, wanted)
    if shortened := sum(map(wanted.shortens, chosen)):
        output.warn(f"The retention of {counted(shortened, 'document')} is now shorter.")
    _tell("Edited {}.", outcomes)


@app.command()
@with_filters
def hold(
    conditions: Conditions,
    documents: Docs = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why they must be kept.")] = "",
    release: Annotated[bool, typer.Option("--release", help="Lift the hold.")] = False,
) -> None:
    """Block the deletion of documents, whatever their retention dates."""
    from preservation.archive.management import actions

    with open_repository() as repository:
        chosen = list(selection(documents, conditions).documents(repository))
        if release:
            for lifted, count in Counter(each.hold for each in chosen if each.hold).items():
                output.say(f'Lifting "{lifted}" from {counted(count, "document")}.')
            _tell("Lifted the hold on {}.", actions.release(repository, chosen))
        else:
            is_one = len(documents or ()) == 1
            _tell("Put {} on hold.", actions.hold(repository, chosen, reason, replace=is_one))


@app.command()
@with_filters
def delete(
    conditions: Conditions,
    reason: Annotated[
        str, typer.Option(metavar="TEXT", help="It stays in the ledger, so name no person in it.")
    ],
    documents: Docs = None,
    early: Annotated[bool, typer.Option("--early", help="Even before the retention date.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Needed with filters.")] = False,
) -> None:
    """Remove documents from every store, and their personal data from the records. For good."""
    from preservation.archive.management import actions

    with open_repository() as repository:
        chosen = list(selection(documents, conditions).documents(repository, among_versions=False))
        if conditions and chosen and not yes:
            raise UsageError(
                f"That would delete {counted(len(chosen), 'document')} for good. Look at them with "
                "`preservation list` and the same filters, then add --yes."
            )
        outcomes = actions.dispose(repository, chosen, reason, early=early, patience=LOCK_TIMEOUT)
    for each in outcomes:
        if not each.refusal:
            output.say(f"Deleted {each.id}.")
    _tell("{} deleted. Backups and packages still hold their copies.", outcomes)


@app.command()
def unlock(document: Doc) -> None:
    """Give an encrypted document's password, at the prompt or on standard input. It is kept."""
    from preservation.archive.management import unlocking

    with open_repository() as repository:
        document_id = repository.find(document)
        password = getpass() if sys.stdin.isatty() else sys.stdin.readline().rstrip("\r\n")
        unlocking.unlock(repository, document_id, password)
    output.say("That opens it. The next pass stamps it, and any other that has this password.")


def _tell(sentence: str, outcomes: "list[Outcome]") -> None:
    refused = [each for each in outcomes if each.refusal]
    for each in refused:
        output.warn(f"Error: {each.name} ({each.id[:12]}): {each.refusal}")
    if not outcomes:
        output.say("No document fits these filters.")
    elif done := len(outcomes) - len(refused):
        output.say(sentence.format(counted(done, "document")))
    exit_unless(not refused)
