"""Commands that set an archive up."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

import typer

from preservation.basics.errors import UsageError
from preservation.cli import output
from preservation.cli.common import archive_option, open_repository
from preservation.text import day

app = typer.Typer()
sandbox_app = typer.Typer(help="Play with a practice archive.", no_args_is_help=True)
app.add_typer(sandbox_app, name="sandbox")

_WAYS = {
    "document-timestamps": "Each PDF is renewed with a time-stamp of its own, for one token each. "
    'The other way is renew_with = "evidence-records":',
    "evidence-records": "Documents are renewed with evidence records (`renew_with`):",
}
_ABOUT_RECORDS = (
    "  - One token renews all documents, however many there are.",
    "  - A PDF viewer alone will not show that proof. Each file needs its record (.ers) beside it.",
    "  - You can switch back. Each document that still passes by itself then gets time-stamps again;",
    "    the others keep needing their records.",
)


@app.command()
def init(
    tsa: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="A time-stamp authority. May repeat.")
    ] = None,
    trust: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="PATH", help="A file or folder of anchors for every purpose. May repeat."
        ),
    ] = None,
    trust_tsa: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="The same, for time-stamps alone. May repeat."),
    ] = None,
    eu_trusted_lists: Annotated[
        bool, typer.Option("--eu-trusted-lists", help="Take anchors from the EU's trusted lists.")
    ] = False,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST",
            help="Where certificates may send us. Replaces `public`, or with --sandbox the TSAs' "
            "hosts. May repeat.",
        ),
    ] = None,
    database: Annotated[
        str, typer.Option(metavar="URL", help="A file, or a postgresql:// URL.")
    ] = "archive.db",
    store: Annotated[str, typer.Option(metavar="URL", help="A folder, or an s3:// URL.")] = "store",
    renew_with: Annotated[
        Literal["document-timestamps", "evidence-records"],
        typer.Option(help="A token for each PDF, which viewers show, or one for all of them."),
    ] = "document-timestamps",
    sandbox: Annotated[
        bool,
        typer.Option(
            "--sandbox",
            help="A practice archive. Without --tsa it has its own TSA, clock and samples.",
        ),
    ] = False,
) -> None:
    """Create an archive, contacting no one."""
    from preservation.library.archive import Archive

    folder = archive_option.folder
    Archive.create(
        folder,
        tsa=tsa or (),
        trust=trust or (),
        trust_tsa=trust_tsa or (),
        allow_hosts=allow_host or None,
        database=database,
        store=store,
        sandbox=sandbox,
        eu_trusted_lists=eu_trusted_lists,
        renew_with=renew_with,
    ).close()
    output.mark(sandbox=sandbox)
    output.say(f"Created the archive {folder}. Its settings are in {folder / 'preservation.toml'}.")
    for line in (_WAYS[renew_with], *_ABOUT_RECORDS):
        output.say(line)
    program = shlex.join(
        ["preservation", *(["--archive", str(folder)] if archive_option.given else [])]
    )
    if sandbox and not tsa:
        samples = shlex.quote(str(folder / "sandbox/samples"))
        output.say(f"Next: `{program} add {samples}`, then `{program} run --once`.")
    else:
        output.say(f"Next: fill in the settings, and try them with `{program} doctor`.")


@sandbox_app.command()
def advance(
    by: Annotated[
        str, typer.Argument(metavar="TIME", help='A length of time, such as "90d" or "5y".')
    ],
    ml_dsa: Annotated[
        bool, typer.Option("--ml-dsa", help="Its providers then move to ML-DSA, under new roots.")
    ] = False,
) -> None:
    """Move a practice archive's clock forward."""
    from preservation.archive.locking import exclusively
    from preservation.archive.settings import parse_duration
    from preservation.sandbox.practice import own_sandbox

    try:
        step = parse_duration(by)
    except ValueError as error:
        raise UsageError(f'"{by}" is no length of time: {error}.') from None
    with (
        open_repository() as repository,
        exclusively(repository),
        own_sandbox(repository.config) as world,
    ):
        world.advance(step)
        output.say(f"It is now {day(world.clock.now())} in this archive.")
        if ml_dsa:
            world.move_to_ml_dsa()
            output.say("Its providers sign with ML-DSA, and their new roots are trusted.")
