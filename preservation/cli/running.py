"""Commands that do the work, and tell how it goes."""

from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.cli import output
from preservation.cli.common import (
    AsJson,
    choice,
    finish,
    open_archive,
    open_repository,
    warm_up_workers,
)
from preservation.errors import PreservationError
from preservation.text import counted, instant, printable

if TYPE_CHECKING:
    from preservation.archive.queries import Status
    from preservation.worker.tally import PassReport

app = typer.Typer()


@app.command()
def run(
    once: Annotated[
        bool, typer.Option("--once", help="Do every job that is due, then exit.")
    ] = False,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Say what is due. Contacts no one and changes nothing."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """The daemon: renews documents in good time, until SIGTERM."""
    if dry_run:
        _preview(as_json)
        return
    warm_up_workers()
    from preservation.archive.locking import BusyError
    from preservation.cli import logs
    from preservation.worker.daemon import stop_on_signal

    logs.configure()
    with stop_on_signal() as stop:
        if not once:
            _serve(stop)
            return
        try:
            _conclude(_one_pass(stop), as_json)
        except BusyError:  # a timer that overlaps the last run has nothing to add
            output.warn("Another pass is already working on this archive; leaving it to that.")


@app.command()
def worker() -> None:
    """Renew the batches that a scheduler queues, until SIGTERM. It needs `cluster = true`."""
    from preservation.archive.repository import Site
    from preservation.cli import logs
    from preservation.worker.cluster import work
    from preservation.worker.daemon import stop_on_signal

    output.mark(sandbox=Site.at(choice.folder).is_sandbox)
    logs.configure()
    with stop_on_signal() as stop:
        work(choice.folder, stop)


@app.command()
def renew(
    documents: Annotated[list[str], typer.Argument(metavar="DOC...")], as_json: AsJson = False
) -> None:
    """Stamp documents now, due or not. Each costs a token."""
    from preservation.cli import logs

    logs.configure()
    with open_archive() as archive:
        report = archive.renew(*documents)
    _conclude(report, as_json)
    finish(not report.waiting)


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
    from preservation.archive import queries
    from preservation.archive.conditions import Severity, conditions

    try:
        with open_repository() as repository, repository.database.read() as connection:
            found = queries.status(connection, repository.clock.now())
            attention = conditions(connection, repository.settings, found)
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
        output.emit(found, attention=listed)
    elif check:
        # Plugins give one line, and figures after a bar.
        summary = (
            " ".join(each.text for each in attention) or f"{counted(found.documents, 'document')}."
        )
        figures = " ".join(f"{state}={count}" for state, count in found.states.items())
        mark = "SANDBOX: " if output.marks.sandbox else ""
        print(f"{worst.name}: {mark}{printable(summary).replace('|', '/')} | {figures}")
    else:
        _print_status(found)
        for each in attention:
            output.say(
                f"{each.severity.name.capitalize()}: {each.text}",
                "red" if each.severity > 1 else "yellow",
            )
    raise typer.Exit(worst if check else 0)


def _print_status(found: "Status") -> None:
    output.facts(
        {
            "Documents": f"{found.documents:,}",
            **{f"  {state}": f"{count:,}" for state, count in found.states.items() if count},
            "Nearest deadline": found.next_deadline,
            "Next work": found.next_work
            and ("now" if found.next_work <= found.now else found.next_work),
            "Last pass": instant(found.last_pass) if found.last_pass else "never",
            "Algorithm policy": f"version {found.policy_version}: {found.policy_name}",
        }
    )


def _one_pass(stop: Event) -> "PassReport":
    """The archive is opened each time, so that changed settings apply without a restart."""
    from preservation.archive.locking import BusyError
    from preservation.archive.repository import Site
    from preservation.worker.passes import tell_of_failure

    site = Site.at(choice.folder)
    try:
        with open_archive() as archive:
            return archive.run(stop)
    except PreservationError as error:
        if not isinstance(error, BusyError):
            tell_of_failure(site, error)
        raise


def _serve(stop: Event) -> None:
    import structlog

    from preservation.operations import working
    from preservation.worker.daemon import serve

    def one_pass() -> None:
        report = _one_pass(stop)
        counts = {key: getattr(report, key) for key in ("examined", "renewed", "waiting", "failed")}
        structlog.get_logger().info("pass finished", **counts)

    # Wrong settings are told at once, not in the first pass's log.
    with open_repository() as repository, working(repository, online=False):
        schedule = repository.settings.schedule
    serve(one_pass, schedule, stop)


def _conclude(report: "PassReport", as_json: bool) -> None:
    if as_json:
        output.emit(report)
    else:
        output.say(
            f"Looked at {counted(report.examined, 'document')}: "
            f"{counted(report.renewed, 'time-stamp')} added, "
            f"{report.waiting:,} waiting, {report.failed:,} failed."
        )
        for problem, count in report.problems.most_common():
            output.say(f"  {count:,} x {problem}")
    finish(report.ok)


def _preview(as_json: bool) -> None:
    due = stamps = 0
    with open_archive() as archive:
        for intention in archive.preview():
            due += 1
            stamps += bool(intention.stamp)
            if as_json:
                output.emit(intention)
                continue
            steps = [f"fetch {each}" for each in intention.fetch]
            steps += [f"stamp ({intention.stamp})"] if intention.stamp else []
            what = intention.problem or "; ".join(steps) or "judge it again"
            output.say(f"{intention.id[:12]}  {intention.name}: {what}")
    if not as_json:
        output.say(
            f"A pass would look at {counted(due, 'document')} and buy about {counted(stamps, 'token')}."
        )
