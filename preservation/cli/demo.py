"""`demo`: the real worker, against the sandbox, through thirty simulated years."""

import json
import logging
import os
import shutil
import sys
from contextlib import closing
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.cli import output
from preservation.cli.common import archive_option, exit_unless
from preservation.evidence.terms import State
from preservation.text import counted, day

if TYPE_CHECKING:
    from preservation.api import Archive

app = typer.Typer()

YEARS = 30
WARNING_YEAR = 6  # in which a new policy announces the end of SHA-256
NOTICE = timedelta(days=700)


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
    from preservation.api import Archive
    from preservation.cli import logs

    logs.configure(logging.CRITICAL)
    folder = archive_option.given or _free_name()
    output.mark(sandbox=True)
    # The one allowed name is the sandbox's, so no address in a user's file is ever contacted.
    hosts = ["sandbox.invalid"]
    with Archive.create(folder, sandbox=True, trust=trust or (), allow_hosts=hosts) as archive:
        receipts = archive.add(*(paths or [folder / "sandbox/samples"]), allow_unsigned=True)
        for receipt in receipts:
            if receipt.result == "refused":
                output.warn(f"Refused {receipt.file}: {receipt.reason}")
        documents = list(archive.documents())
        exit_unless(bool(documents))
        levels = ", ".join(f"{each.name} ({each.level or 'unsigned'})" for each in documents[:8])
        _tell(archive.status().now, f"Took in {counted(len(documents), 'document')}: {levels}.")

    ok = _Story(folder).play()
    with Archive(folder) as archive:
        _compare(archive, folder)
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


class _Story:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ok = True

    def play(self) -> bool:
        self._pass()
        self._advance(timedelta(hours=1))
        self._pass("Newer revocation data has been published")
        for year in range(1, YEARS + 1):
            self._advance(timedelta(days=365.25 / 2))
            self._pass()
            self._advance(timedelta(days=365.25 / 2))
            if year == WARNING_YEAR:
                self._end_sha256()
            self._pass(last=year == YEARS)
        return self._ok

    def _pass(self, occasion: str | None = None, *, last: bool = False) -> None:
        from preservation.api import Archive

        with Archive(self._folder) as archive:
            before = archive.status()
            if not last and (before.next_work is None or before.next_work > before.now):
                return
            threat = next(archive.documents()).limited_by
            report = archive.run()
            ends = [each.protected_until for each in archive.documents() if each.protected_until]
        self._ok &= report.ok
        if report.renewed and ends:
            why = occasion or (
                f"Due, as {threat}" if before.states[State.DUE] else "Validation data is gathered"
            )
            stamps = counted(report.renewed, "time-stamp")
            _tell(before.now, f"{why}: {stamps}, good until {day(min(ends))}.")
        for problem in report.problems:
            _tell(before.now, problem)

    def _advance(self, by: timedelta) -> None:
        from preservation.archive.repository import ArchiveConfig
        from preservation.sandbox.practice import own_sandbox

        with own_sandbox(ArchiveConfig.at(self._folder)) as sandbox:
            provider = sandbox.provider()
            before = provider.tsa
            sandbox.advance(by)
            if provider.tsa is not before:
                root = "" if provider.root is before.chain[-1] else ", under a new root"
                _tell(sandbox.clock.now(), f"The TSA rolls over to a new certificate{root}.", "dim")

    def _end_sha256(self) -> None:
        from preservation.archive.repository import ArchiveConfig, Repository
        from preservation.archive.trust import policies
        from preservation.sandbox.certificates import Suite
        from preservation.sandbox.practice import own_sandbox

        config = ArchiveConfig.at(self._folder)
        now = config.clock.now()
        document = json.loads(policies.shipped("default"))
        policy = document["SecuritySuitabilityPolicy"]
        policy |= {"PolicyName": {"Name": "Invented for the demo"}, "PolicyIssueDate": day(now)}
        for entry in policy["Algorithm"]:
            if entry["AlgorithmIdentifier"]["Name"] == "SHA-256":
                entry["Evaluation"] = [{"Validity": {"End": day(now + NOTICE)}}]
        with closing(Repository.open(config)) as repository:
            affected = policies.load(repository, json.dumps(document).encode()).affected
        with own_sandbox(config) as sandbox:
            sandbox.provider().suite = Suite("secp384r1", "sha512")
            sandbox.provider().roll_over()
        _tell(
            now,
            f"A new (invented) policy ends SHA-256 on {day(now + NOTICE)}: "
            f"{counted(affected, 'document')} planned again. The TSA moves to SHA-512.",
            "yellow",
        )


def _compare(archive: "Archive", folder: Path) -> None:
    """Both columns are judged from exported files alone, as an outsider would."""
    from preservation.archive.repository import ArchiveConfig, Repository
    from preservation.inspection import Inspector

    with closing(Repository.open(ArchiveConfig.at(folder))) as repository:
        inspector = Inspector.of(repository)
    rows: list[tuple[object, ...]] = []
    reasons = []
    for document in list(archive.documents()):
        kept, left = (
            folder / side / f"{document.id[:12]}.pdf" for side in ("maintained", "unmaintained")
        )
        archive.export(document.id, kept)
        archive.export(document.id, left, revision=0)
        if document.state == "blocked":
            rows.append((document.name, document.state, None, None, None, None, None))
            continue
        good, bad = inspector.inspect(kept), inspector.inspect(left)
        lapse = f"lapsed {day(bad.protected_until)}" if bad.protected_until else "never protected"
        maintained = good.verdict, good.protected_until, document.revisions
        rows.append((document.name, document.state, *maintained, bad.verdict, lapse))
        if document.state != "protected":
            reasons.append(f"{document.name}: {document.reason}")
    output.say()
    output.say(f"On {day(inspector.at)}, beside copies that no one maintained:", "bold")
    output.table(["DOCUMENT", "STATE", "VERDICT", "UNTIL", "REVISIONS", "UNMAINTAINED", ""], rows)
    for reason in reasons:
        output.say(reason)


def _tell(when: datetime, what: str, style: str | None = None) -> None:
    output.say(f"{day(when)}  {what}", style)


def _free_name() -> Path:
    names = (Path("demo-archive" if n == 1 else f"demo-archive-{n}") for n in count(1))
    return next(name for name in names if not name.exists())


def _program() -> str:
    """As the user can type it: `dev.py` does not put it on the path."""
    return "preservation" if shutil.which("preservation") else quote(os.path.relpath(sys.argv[0]))
