"""Commands that do the work."""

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
from preservation.text import counted

if TYPE_CHECKING:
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
    from preservation.processes import stop_on_signal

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
    """Renew the batches that a `run` with `cluster = true` queues, until SIGTERM."""
    from preservation.archive.repository import Site
    from preservation.cli import logs
    from preservation.processes import stop_on_signal
    from preservation.worker.cluster import work

    output.mark(sandbox=Site.at(choice.folder).is_sandbox)
    logs.configure()
    with stop_on_signal() as stop:
        work(choice.folder, stop)


@app.command()
def renew(
    documents: Annotated[
        list[str], typer.Argument(metavar="DOC", help="Ids, starts of ids, or names.")
    ],
    as_json: AsJson = False,
) -> None:
    """Stamp documents now, due or not. Each costs a token."""
    from preservation.cli import logs

    logs.configure()
    with open_archive() as archive:
        report = archive.renew(*documents)
    _conclude(report, as_json)
    finish(not report.waiting)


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
