"""`demo`: the real worker, against the sandbox, through thirty simulated years."""

import logging
import os
import shutil
import sys
from itertools import count
from pathlib import Path
from shlex import quote
from typing import Annotated

import typer

from preservation.cli import logs, output
from preservation.cli.common import archive_option, exit_unless
from preservation.text import counted

app = typer.Typer()

_OWN_FILES = (
    "A sandbox cannot vouch for real signers: it does not know their roots, and asks no real CA "
    "whether they were revoked. So expect your signed files to end as `unproven`, however sound "
    "they are. One can pass here only if it holds its own revocation data and --trust names the "
    "roots of its signer and its TSA. To prove the others, make a real archive with `preservation "
    "init --tsa URL`, and give it their roots with `trust add` or `--eu-trusted-lists`."
)


@app.command()
def demo(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="PATH", help="Your own files or folders, in place of the samples."),
    ] = None,
    trust: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="Trust anchors for your own files.")
    ] = None,
) -> None:
    """Watch an archive live through 30 years. It needs no account and contacts loopback only."""
    from preservation.cli.starting.demo_story import Story, compare, compare_costs, tell
    from preservation.library.archive import Archive

    logs.configure(logging.CRITICAL)
    folder = archive_option.given or _free_name()
    output.mark(sandbox=True)
    if paths:
        output.say(_OWN_FILES, "yellow")
        output.say()
    with Archive.create(folder, sandbox=True, trust=trust or ()) as archive:
        receipts = archive.add(*(paths or [folder / "sandbox/samples"]), allow_unsigned=True)
        for receipt in receipts:
            if receipt.result == "refused":
                output.warn(f"Refused {receipt.file}: {receipt.reason}")
        documents = list(archive.documents())
        exit_unless(bool(documents))
        levels = ", ".join(f"{each.name} ({each.level or 'unsigned'})" for each in documents[:8])
        tell(archive.status().now, f"Took in {counted(len(documents), 'document')}: {levels}.")

    story = Story(folder)
    ok = story.play()
    with Archive(folder) as archive:
        compare(archive, folder)
    compare_costs(story.bill, len(documents))
    output.say()
    output.say("Explore the archive, whose clock runs on from that date:")
    prefix = f"  {_program()} --archive {quote(str(folder))}"
    output.say(f"{prefix} list")
    output.say(f"{prefix} show {documents[0].id[:12]}")
    output.say(
        "For the dashboard, make a token, start the server, and sign in at http://127.0.0.1:8000/:"
    )
    output.say(f"{prefix} token create visitor")
    output.say(f"{prefix} serve")
    exit_unless(ok)


def _free_name() -> Path:
    names = (Path("demo-archive" if n == 1 else f"demo-archive-{n}") for n in count(1))
    return next(name for name in names if not name.exists())


def _program() -> str:
    """As the user can type it: `dev.py` does not put it on the path."""
    return "preservation" if shutil.which("preservation") else quote(os.path.relpath(sys.argv[0]))
