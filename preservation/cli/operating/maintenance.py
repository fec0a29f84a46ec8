"""Commands that check an archive and mend it."""

from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from preservation.basics.errors import UsageError
from preservation.cli import logs, output
from preservation.cli.common import (
    LOCK_TIMEOUT,
    AsJson,
    archive_option,
    exit_unless,
    open_repository,
)
from preservation.text import counted

app = typer.Typer()


@app.command()
def doctor(
    send_alert: Annotated[
        bool, typer.Option("--send-alert", help="Also send a test alert.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Test the settings, store, database, clock and each TSA. It costs one token from each TSA."""
    from preservation.library.operations import open_services
    from preservation.worker.doctor import Doctor

    logs.configure()
    with open_repository() as repository, open_services(repository, online=True) as services:
        parts = repository, services.validator.rules, services.timestamper
        diagnoses = list(Doctor(*parts, send_alert).examine())
    if as_json:
        for diagnosis in diagnoses:
            output.emit(diagnosis)
    else:
        output.table(None, [(each.result, each.check, each.detail) for each in diagnoses])
    exit_unless(all(each.result != "failed" for each in diagnoses))


@app.command()
def verify(
    repair: Annotated[
        bool, typer.Option("--repair", help="Mend damage from the replica now.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check the store, the replica, the database and the ledger against each other."""
    from preservation.library.operations import open_services, settle_repairs
    from preservation.worker.integrity import verification
    from preservation.worker.pool import Pool
    from preservation.worker.services import Services

    logs.configure()
    found: Counter[str] = Counter()
    harm = []
    with (
        open_repository() as repository,
        open_services(repository, online=False) as services,
        closing(Pool(services)) as pool,
    ):
        check_all = partial(pool.run, Services.fixity_check)
        validator = services.validator
        for finding in verification.verify(repository, validator, check_all, repair=repair):
            found[finding.kind] += 1
            harm += [] if finding.kind.is_harmless else [finding]
            if as_json:
                output.emit(finding)
            else:
                where = "" if finding.path == finding.kind else f"{finding.path}: "
                output.say(f"{finding.kind}: {where}{finding.detail}")
        if not settle_repairs(services, pool, harm):
            output.warn("A pass is at work, so `status` shows the repairs only after the next one.")
    ok = not harm
    if not as_json:
        counts = ", ".join(f"{count:,} {kind}" for kind, count in found.items())
        output.say("The store, the database and the ledger agree." if ok else f"Found: {counts}.")
        if found["ledger"]:
            output.say(
                "Keep a copy of the database and of the store's ledger folder as evidence. "
                "Then restore the one at fault from a backup. A database with no backup can be "
                "moved away and made again with `preservation rebuild`."
            )
    exit_unless(ok)


@app.command()
def rebuild() -> None:
    """Make the database again from the store, the replica and the sealed ledger."""
    from preservation.archive.ledger.history import repairs_since_rebuild
    from preservation.archive.locking import exclusively
    from preservation.archive.repository import ArchiveConfig, Repository
    from preservation.library.operations import rebuild_database
    from preservation.worker.integrity.rebuild import fresh_database

    with (
        closing(Repository(ArchiveConfig.at(archive_option.folder))) as repository,
        exclusively(repository),
    ):
        output.mark(sandbox=repository.config.is_sandbox)
        logs.configure()
        if aside := fresh_database(repository):
            output.say(f"The damaged database was moved to {aside}.")
        findings, report = rebuild_database(repository)
        with repository.database.read() as connection:
            lines = [f"repaired: {each}" for each in repairs_since_rebuild(connection)]
    lines += [f"{each.kind}: {each}" for each in findings if each.kind != "repaired"]
    for line in [*lines, *report.problems]:
        output.say(line)
    output.say(
        f"Rebuilt {counted(report.examined, 'document')}; {report.failed:,} blocked or unreadable. "
        "The next pass looks up their TSAs' status; until then a new revocation may not show."
    )
    exit_unless(report.ok and all(each.kind.is_harmless for each in findings))


@app.command()
def recover(
    document: Annotated[
        str | None, typer.Argument(metavar="DOC", help="An id, the start of an id, or a name.")
    ] = None,
    file: Annotated[
        Path | None,
        typer.Option("--from", metavar="FILE", help="Take lost parts from this exported copy."),
    ] = None,
    accept_loss: Annotated[
        bool,
        typer.Option(
            "--accept-loss",
            help="Record what is lost for good, and go on without it. "
            "Without DOC: files of the sealed ledger, hash trees and revocations.",
        ),
    ] = False,
    reason: Annotated[
        str, typer.Option(metavar="TEXT", help="Why the loss is accepted; for the ledger.")
    ] = "",
) -> None:
    """Go on after a loss that `verify --repair` cannot mend. It contacts no one."""
    from preservation.archive.locking import exclusively
    from preservation.archive.management.metadata import clean
    from preservation.library.operations import open_services
    from preservation.worker.integrity import recovery
    from preservation.worker.integrity.catch_up import catch_up_if_behind
    from preservation.worker.renewal.step import Task

    if bool(file) == accept_loss or (file and not document):
        raise UsageError("Give either a document and --from FILE, or --accept-loss.")
    if accept_loss and not (reason := clean(reason)):
        raise UsageError("Say with --reason why the loss is accepted; it is kept in the ledger.")
    logs.configure()
    with open_repository() as repository, exclusively(repository, LOCK_TIMEOUT):
        repository.require_replica()
        catch_up_if_behind(repository)
        if document is None:
            _say_given_up(recovery.accept_ledger_loss(repository, reason))
            return
        document_id = repository.find(document)
        with open_services(repository, online=False) as services:
            services.renewal().run(Task(document_id))  # what the replica has is not lost
            if file:
                names = recovery.restore_from_file(
                    repository, services.passwords, document_id, file
                )
                output.say(f"Restored {', '.join(names) or 'nothing: the store has all of it'}.")
            else:
                names = recovery.accept_loss(repository, services.passwords, document_id, reason)
                _say_given_up(names)
            outcome = services.renewal().run(Task(document_id))
    if outcome and outcome.problem:
        output.say(f"It cannot be renewed yet. {outcome.problem}")
        exit_unless(ok=False)
    output.say("The next pass goes on with it.")


def _say_given_up(names: list[str]) -> None:
    output.say(f"Recorded the loss of {', '.join(names)}." if names else "Nothing was given up.")
