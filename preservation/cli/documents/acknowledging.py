"""`acknowledge` and `refusals`: taking off the to-do list what no one can mend."""

from typing import TYPE_CHECKING, Annotated

import typer

from preservation.basics.errors import UsageError
from preservation.cli import output
from preservation.cli.common import AsJson, open_repository
from preservation.text import counted

if TYPE_CHECKING:
    from preservation.archive.repository import Repository

app = typer.Typer()


@app.command()
def acknowledge(
    documents: Annotated[
        list[str] | None,
        typer.Argument(metavar="DOC", help="An id, the start of an id, or a name."),
    ] = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="It goes into the ledger.")] = "",
    cause: Annotated[
        str | None, typer.Option(metavar="TEXT", help="All documents of this to-do item.")
    ] = None,
    refusals: Annotated[bool, typer.Option("--refusals", help="All files refused so far.")] = False,
    withdraw: Annotated[
        bool, typer.Option("--withdraw", help="Put these documents back on the list.")
    ] = False,
) -> None:
    """Stop a document that nothing can save from asking for attention. Its state stays."""
    from preservation.archive.management import acknowledgement

    if [bool(documents), cause is not None, refusals].count(True) != 1:
        raise UsageError("Give one of these: documents, --cause or --refusals.")
    if withdraw and not documents:
        raise UsageError("--withdraw needs documents; see `preservation list --acknowledged`.")
    with open_repository() as repository:
        if refusals:
            count = acknowledgement.acknowledge_refusals(repository, reason)
            output.say(f"Acknowledged {counted(count, 'refusal')}.")
            return
        ids = list(dict.fromkeys(map(repository.find, documents or [])))
        if withdraw:
            acknowledgement.withdraw(repository, ids)
            output.say(f"{counted(len(ids), 'document')} no longer acknowledged.")
            return
        ids = ids or _with_cause(repository, cause or "")
        acknowledgement.acknowledge(repository, ids, reason)
    output.say(
        f"Acknowledged {counted(len(ids), 'document')}. Each keeps its state, is stamped if it can be, "
        "and asks for attention again if its cause changes."
    )


@app.command("refusals")
def list_refusals(as_json: AsJson = False) -> None:
    """List the files that passes have refused and no one has acknowledged, newest first."""
    from preservation.archive.ledger import refusals

    with open_repository() as repository, repository.database.read() as connection:
        found = refusals.list_open(connection)
    if found or as_json:
        output.records(refusals.Refusal, found, ["at", "note"], as_json, as_csv=False)
    else:
        output.say("No refusals are waiting.")


def _with_cause(repository: "Repository", cause: str) -> list[str]:
    from preservation.archive.documents.filters import Filter, matching

    with repository.database.read() as connection:
        found = matching(connection, Filter(cause=cause), repository.clock.now())
        return [each.id for each in found]
