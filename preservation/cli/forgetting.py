"""The command that removes a document's other names and references."""

from typing import Annotated

import typer

from preservation.cli import output
from preservation.cli.common import Doc, open_repository
from preservation.errors import UsageError

app = typer.Typer()


@app.command()
def forget(
    document: Doc,
    name: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="One of its other names. May repeat.")
    ] = None,
    reference: Annotated[
        list[str] | None,
        typer.Option(metavar="TEXT", help="One of its other references. May repeat."),
    ] = None,
) -> None:
    """Remove some of a document's other names or references. The document stays."""
    from preservation.archive.records import former_names

    if not (name or reference):
        raise UsageError("Say what to remove, with --name or --reference.")
    with open_repository() as repository:
        former_names.forget(repository, repository.find(document), name or (), reference or ())
    copies = " The next export to a folder removes the copy under such a name." if name else ""
    output.say(f"Done.{copies}")
