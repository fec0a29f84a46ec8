"""Commands that do the work."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.cli import logs, output
from preservation.cli.common import (
    AsJson,
    archive_option,
    exit_unless,
    open_archive,
    open_repository,
    warm_up_workers,
)
from preservation.cli.filters import Conditions, Docs, selection, with_filters
from preservation.text import counted
from preservation.worker.processes import stop_on_signal

if TYPE_CHECKING:
    from preservation.archive.repository import ArchiveConfig
    from preservation.worker.scheduling.pass_report import PassReport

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
    from preservation.archive.repository import ArchiveConfig

    logs.configure()
    with stop_on_signal() as stop:
        if not once:
            _serve(stop)
            return
        with _alert_on_failure():
            config = ArchiveConfig.at(archive_option.folder)
        output.mark(sandbox=config.is_sandbox)
        try:
            _print_report(_one_pass(config, stop), as_json)
        except BusyError:  # a timer that overlaps the last run has nothing to add
            output.warn("Another pass is already working on this archive; leaving it to that.")


@app.command()
def worker() -> None:
    """Renew the batches that a `run` with `cluster = true` queues, until SIGTERM."""
    from preservation.archive.repository import ArchiveConfig
    from preservation.worker.scheduling.cluster import work

    with _alert_on_failure():
        output.mark(sandbox=ArchiveConfig.at(archive_option.folder).is_sandbox)
    logs.configure()
    with stop_on_signal() as stop, _alert_on_failure():
        work(archive_option.folder, stop)


@app.command()
@with_filters
def renew(conditions: Conditions, documents: Docs = None, as_json: AsJson = False) -> None:
    """Stamp documents now, due or not. Each costs a token."""
    logs.configure()
    with open_repository() as repository:
        ids = [each.id for each in selection(documents, conditions).documents(repository)]
    with open_archive() as archive:
        report = archive.renew(*ids)
    _print_report(report, as_json)
    exit_unless(not report.waiting)


def _one_pass(config: "ArchiveConfig", stop: Event) -> "PassReport":
    from preservation.archive.locking import BusyError
    from preservation.library.operations import one_pass
    from preservation.worker.scheduling.passes import report_failed_pass

    try:
        return one_pass(config, stop)
    except Exception as error:
        if not isinstance(error, BusyError):
            report_failed_pass(config, error)
        raise


def _serve(stop: Event) -> None:
    from preservation.archive.repository import UnfinishedRebuildError
    from preservation.library.operations import finish_rebuild, open_services
    from preservation.worker.scheduling.daemon import Daemon
    from preservation.worker.scheduling.settings_reloader import SettingsReloader
    from preservation.worker.scheduling.triggers import trigger_for

    settings = SettingsReloader(archive_option.folder)
    # Wrong settings are told at once, not in the first pass's log.
    with _alert_on_failure(), suppress(UnfinishedRebuildError):
        trigger_for(settings.config().settings.schedule)
        with open_repository() as repository, open_services(repository, online=False):
            pass
    Daemon(settings, open_services, finish_rebuild, stop).serve()


@contextmanager
def _alert_on_failure() -> Iterator[None]:
    """No one watches a timer or a service start, so what keeps it from starting is an alert."""
    from preservation.worker.scheduling.settings_reloader import alert_bad_settings

    try:
        yield
    except Exception as error:
        alert_bad_settings(archive_option.folder, error)
        raise


def _print_report(report: "PassReport", as_json: bool) -> None:
    if as_json:
        output.emit(report)
    else:
        output.say(
            f"Looked at {counted(report.examined, 'document')}: "
            f"{counted(report.renewed - report.data_only, 'time-stamp')} added, "
            f"{report.waiting:,} waiting, {report.failed:,} failed."
        )
        if report.data_only:
            output.say(f"Added validation data alone to {counted(report.data_only, 'document')}.")
        if report.trees:
            output.say(f"Stamped {counted(report.trees, 'hash tree')} for the evidence records.")
        for problem, count in report.problems.most_common():
            output.say(f"  {count:,} x {problem}")
    exit_unless(report.ok)


def _preview(as_json: bool) -> None:
    due = stamps = 0
    with open_archive() as archive:
        for planned in archive.preview():
            due += 1
            stamps += bool(planned.stamp)
            if as_json:
                output.emit(planned)
                continue
            steps = [f"fetch {each}" for each in planned.fetch]
            steps += [f"stamp ({planned.stamp})"] if planned.stamp else []
            what = planned.problem or "; ".join(steps) or "judge it again"
            output.say(f"{planned.id[:12]}  {planned.name}: {what}")
    if not as_json:
        output.say(
            f"A pass would look at {counted(due, 'document')} and buy about {counted(stamps, 'token')}."
        )
