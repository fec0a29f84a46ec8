"""`preservation`: the commands, and what their errors become."""

import logging
import os
import sys
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from preservation.basics.errors import PreservationError, UsageError
from preservation.cli import output
from preservation.cli.auditing import ledger, reports
from preservation.cli.common import archive_option
from preservation.cli.documents import acknowledging, catalog, exporting, inspecting, management
from preservation.cli.operating import maintenance, running, serving, status
from preservation.cli.starting import demo, setup
from preservation.cli.trust import anchors, policy
from preservation.worker.processes import calm_collector

_TASKS = {
    "Getting started": ["demo", "init", "sandbox", "doctor"],
    "Documents": ["add", "list", "show", "export", "inspect", "unlock"],
    "Records management": ["edit", "hold", "delete", "acknowledge", "refusals"],
    "Running the archive": ["run", "status", "renew", "worker", "serve", "token"],
    "Trust": ["trust", "policy"],
    "Auditing": ["report", "audit", "forecast"],
    "After damage or a loss": ["verify", "rebuild", "recover"],
}


class _CommandsByTask(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        widest = max(map(len, self.commands))
        room = formatter.width - 6 - widest
        for task, names in _TASKS.items():
            with formatter.section(task):
                formatter.write_dl(
                    [
                        (name.ljust(widest), self.commands[name].get_short_help_str(room))
                        for name in names
                    ]
                )


app = typer.Typer(
    cls=_CommandsByTask,
    help="Keeps an archive of signed PDFs provable for decades. Start with `preservation demo`.",
    epilog="Exit status: 0 done; 1 some work failed or damage was found; 2 wrong call or settings.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (
    demo,
    setup,
    catalog,
    running,
    status,
    exporting,
    inspecting,
    anchors,
    policy,
    maintenance,
    ledger,
    reports,
    management,
    acknowledging,
    serving,
):
    app.add_typer(module.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        from preservation.basics.version import program_version

        print(program_version())
        raise typer.Exit


@app.callback()
def options(
    archive: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The archive. Default: $PRESERVATION_ARCHIVE, else ./archive."
        ),
    ] = None,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    archive_option.given = archive
    output.reset()


def _archive_first(arguments: list[str]) -> list[str]:
    """--archive belongs before the command, but people also type it after."""
    for index, argument in enumerate(takewhile(lambda each: each != "--", arguments)):
        if argument.partition("=")[0] == "--archive":
            end = index + (1 if "=" in argument else 2)
            if end <= len(arguments):
                return [*arguments[index:end], *arguments[:index], *arguments[end:]]
    return arguments


def main(arguments: list[str] | None = None) -> None:
    calm_collector()
    # Libraries log URLs, which may hold secrets. What matters comes back to us as errors.
    logging.getLogger().addHandler(logging.NullHandler())
    try:
        app(
            _archive_first(sys.argv[1:] if arguments is None else arguments),
            prog_name="preservation",
        )
    except PreservationError as error:
        output.warn(f"Error: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        output.warn(f"Error: {error.filename or 'The system'}: {error.strerror}.")
        sys.exit(1)
