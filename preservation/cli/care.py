"""Commands that check an archive and mend it."""

from collections import Counter
from contextlib import closing
from typing import Annotated

import typer

from preservation.cli import output
from preservation.cli.common import AsJson, choice, finish, open_repository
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
    from preservation.cli import logs
    from preservation.operations import working
    from preservation.worker.doctor import examine

    logs.configure()
    with open_repository() as repository, working(repository, online=True) as bench:
        diagnoses = list(examine(bench, send_alert=send_alert))
    if as_json:
        for diagnosis in diagnoses:
            output.emit(diagnosis)
    else:
        output.table(None, [(each.result, each.check, each.detail) for each in diagnoses])
    finish(all(each.result != "failed" for each in diagnoses))


@app.command()
def verify(
    repair: Annotated[
        bool, typer.Option("--repair", help="Mend damage from the replica now.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check the store, the database and the ledger against each other."""
    from preservation.cli import logs
    from preservation.operations import working
    from preservation.worker import verification

    logs.configure()
    found: Counter[str] = Counter()
    ok = True
    with open_repository() as repository, working(repository, online=False) as bench:
        for finding in verification.verify(bench, repair=repair):
            found[finding.kind] += 1
            ok &= finding.kind.is_harmless
            if as_json:
                output.emit(finding)
            else:
                where = "" if finding.path == finding.kind else f"{finding.path}: "
                output.say(f"{finding.kind}: {where}{finding.detail}")
    if not as_json:
        counts = ", ".join(f"{count:,} {kind}" for kind, count in found.items())
        output.say("The store, the database and the ledger agree." if ok else f"Found: {counts}.")
        if found["ledger"]:
            output.say(
                "Keep a copy of the database and of the store's ledger folder as evidence. "
                "Then restore the one at fault from a backup. A database with no backup can be "
                "moved away and made again with `preservation rebuild`."
            )
    finish(ok)


@app.command()
def rebuild() -> None:
    """Make the database again from the store. It contacts no one."""
    from preservation.archive.locking import exclusively
    from preservation.archive.repository import Repository, Site
    from preservation.cli import logs
    from preservation.operations import working
    from preservation.worker.rebuild import fresh_database, refill

    with closing(Repository(Site.at(choice.folder))) as repository, exclusively(repository):
        output.mark(sandbox=repository.site.is_sandbox)
        logs.configure()
        if aside := fresh_database(repository):
            output.say(f"The damaged database was moved to {aside}.")
        with working(repository, online=False) as bench:
            report = refill(bench)
    output.say(
        f"Rebuilt {counted(report.examined, 'document')}; {report.failed:,} blocked or unreadable. "
        "The next pass looks up their TSAs' status; until then a revocation may not show."
    )
    finish(report.ok)
