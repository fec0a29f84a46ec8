"""`status`: how the archive stands, for a person or for monitoring."""

from typing import TYPE_CHECKING, Annotated

import typer

from preservation.basics.errors import PreservationError
from preservation.cli import output
from preservation.cli.common import AsJson, open_repository
from preservation.text import counted, day, instant, printable, when

if TYPE_CHECKING:
    from preservation.archive.status.summary import ArchiveSummary
    from preservation.archive.status.todo import TodoItem

app = typer.Typer()


@app.command()
def status(
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="For monitoring: exit 0 OK, 1 warning, 2 critical, 3 unknown."
        ),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Count the documents by state, and say what needs attention."""
    from preservation.archive.documents import causes
    from preservation.archive.status.conditions import Severity, conditions
    from preservation.archive.status.summary import summary
    from preservation.archive.status.todo import todo_list
    from preservation.archive.trust import policies

    try:
        with open_repository() as repository, repository.database.read() as connection:
            found = summary(connection, repository.clock.now())
            attention = conditions(connection, repository.settings, found)
            todo = todo_list(connection, found) if as_json or not check else []
            acknowledged = causes.count_acknowledged(connection)
            advice = policies.age_warning(policies.policy_in_force(connection), found.now)
    except PreservationError as error:
        if not check:
            raise
        print(f"UNKNOWN: {printable(str(error))}")
        raise typer.Exit(Severity.UNKNOWN) from error
    worst = max((each.severity for each in attention), default=Severity.OK)
    if as_json:
        listed = [
            {"kind": c.kind, "severity": c.severity.name.lower(), "text": c.text} for c in attention
        ]
        output.emit(
            found, attention=listed, policy_warning=advice, todo=todo, acknowledged=acknowledged
        )
    elif check:
        # Plugins give one line, and figures after a bar.
        headline = (
            " ".join(each.text for each in attention) or f"{counted(found.documents, 'document')}."
        )
        figures = " ".join(f"{state}={count}" for state, count in found.states.items())
        figures += f" warned={found.warned}"
        figures += f" one_provider={found.one_provider} one_copy={found.one_copy}"
        mark = "SANDBOX: " if output.marks.sandbox else ""
        print(f"{worst.name}: {mark}{printable(headline).replace('|', '/')} | {figures}")
    else:
        _print_status(found, acknowledged)
        _print_todo(todo)
        for each in attention:
            colour = "red" if each.severity > Severity.WARNING else "yellow"
            output.say(f"{each.severity.name.capitalize()}: {each.text}", colour)
        if advice:
            output.say(advice, "yellow")
    raise typer.Exit(worst if check else 0)


def _print_status(found: "ArchiveSummary", acknowledged: int) -> None:
    awaiting = found.awaiting_reassessment
    output.facts(
        {
            "Documents": f"{found.documents:,}",
            **{f"  {state}": f"{count:,}" for state, count in found.states.items() if count},
            "With warnings": _listed(found.warned, "--warned"),
            "Acknowledged": _listed(acknowledged, "--acknowledged"),
            "On one provider": _listed(found.one_provider, "--one-provider"),
            "With one copy": _listed(found.one_copy, "--one-copy"),
            "To be judged again": f"{awaiting:,}, after an upgrade" if awaiting else None,
            "Backlog": found.backlog and found.backlog.in_words(found.now),
            "Nearest deadline": found.next_deadline,
            "Next work": found.next_work and when(found.next_work, found.now),
            "Last pass": instant(found.last_pass) if found.last_pass else "never",
            "Algorithm policy": f"version {found.policy_version}: {found.policy_name}",
        }
    )


def _listed(count: int, flag: str) -> str | None:
    return f"{count:,}; see `list {flag}`" if count else None


def _print_todo(items: "list[TodoItem]") -> None:
    from preservation.archive.status.todo import REFUSED

    if not items:
        return
    output.say()
    output.say("To do, most urgent first", "bold")
    told: dict[str, int] = {}  # many certificates share one remedy
    for number, item in enumerate(items, 1):
        deadline = f"; deadline {day(item.deadline)}" if item.deadline else ""
        listing = "refusals" if item.cause == REFUSED else f"list --cause {item.cause}"
        first = told.setdefault(item.remedy, number)
        output.say(f"{number:>3}. {item.text}{deadline}.")
        if first == number:
            output.say(f"     {item.remedy}")
        as_before = "" if first == number else f"Do as for {first}. "
        output.say(f"     {as_before}See `preservation {listing}`.")
    output.say()
