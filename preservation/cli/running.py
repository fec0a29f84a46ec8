"""Commands that do the work, and tell how it goes."""

from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.cli import output
from preservation.cli.common import AsJson, choice, finish, open_archive, open_repository
from preservation.text import counted, instant

if TYPE_CHECKING:
    from preservation.worker.passes import PassReport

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
    from preservation.cli import logs
    from preservation.worker.daemon import stop_on_signal
    from preservation.worker.passes import BusyError

    logs.configure()
    with stop_on_signal() as stop:
        if not once:
            _serve(stop)
            return
        with open_archive() as archive:
            try:
                _conclude(archive.run(stop), as_json)
            except BusyError:  # a timer that overlaps the last run has nothing to add
                output.warn("Another pass is already working on this archive; leaving it to that.")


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
def status(as_json: AsJson = False) -> None:
    """Count the documents by state, and say what comes next."""
    with open_archive() as archive:
        found = archive.status()
    if as_json:
        output.emit(found)
        return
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


def _serve(stop: Event) -> None:
    import structlog

    from preservation.api import Archive, working
    from preservation.worker.daemon import serve

    def one_pass() -> None:
        # Opened each time, so that changed settings and anchors apply without a restart.
        with Archive(choice.folder) as archive:
            report = archive.run(stop)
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
