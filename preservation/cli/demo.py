"""`demo`: the real worker, against the sandbox, through thirty simulated years."""

import json
import logging
import os
import shutil
import sys
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.cli import output
from preservation.cli.common import archive_option, exit_unless
from preservation.evidence.terms import Protection, State
from preservation.text import counted, day

if TYPE_CHECKING:
    from preservation.api import Archive
    from preservation.sandbox.certificates import Identity

app = typer.Typer()

YEARS = 30
WARNING_YEAR = 6  # in which a new policy announces the end of SHA-256
# In its middle, the key behind the newest time-stamps is stolen. All older ones have run out by then.
COMPROMISE_YEAR = 16
LARGE_ARCHIVE = 100_000  # documents
NOTICE = timedelta(days=700)

_OWN_FILES = (
    "A sandbox cannot vouch for real signers: it does not know their roots, and asks no real CA "
    "whether they were revoked. So expect your signed files to end as `unproven`, however sound "
    "they are. One can pass here only if it holds its own revocation data and --trust names the "
    "roots of its signer and its TSA. To prove the others, make a real archive with `preservation "
    "init --tsa URL`, and give it their roots with `trust add` or `--eu-trusted-lists`."
)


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
    if paths:
        output.say(_OWN_FILES, "yellow")
        output.say()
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

    story = _Story(folder)
    ok = story.play()
    with Archive(folder) as archive:
        _compare(archive, folder)
    _compare_costs(story.bill, len(documents))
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


@dataclass
class _Bill:
    """The tokens bought for renewal, from the end of the first year until the compromise."""

    stamps: int = 0
    record_renewals: int = 0


class _Story:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ok = True
        self.bill = _Bill()
        self._tsa: Identity | None = None  # the first provider's certificate today
        self._last_used: Identity | None = None  # the one behind the newest time-stamps

    def play(self) -> bool:
        self._pass()
        self._advance(timedelta(hours=1))
        self._pass("Newer revocation data has been published")
        for year in range(1, YEARS + 1):
            is_billed = 1 < year < COMPROMISE_YEAR
            self._advance(timedelta(days=365.25 / 2))
            if year == COMPROMISE_YEAR:
                self._compromise()
            self._pass(is_billed=is_billed)
            self._advance(timedelta(days=365.25 / 2))
            if year == WARNING_YEAR:
                self._end_sha256()
            self._pass(always=year == YEARS, is_billed=is_billed)
        return self._ok

    def _pass(
        self, occasion: str | None = None, *, always: bool = False, is_billed: bool = False
    ) -> None:
        from preservation import operations
        from preservation.archive.locking import exclusively
        from preservation.archive.repository import ArchiveConfig, Repository
        from preservation.sandbox import stock

        with closing(Repository.open(ArchiveConfig.at(self._folder))) as repository:
            if not (always or stock.has_work(repository)):
                return
            now, before = repository.clock.now(), stock.take_stock(repository)
            with exclusively(repository):
                report = operations.run(repository, None)
            after = stock.take_stock(repository)
        self._ok &= report.ok
        stamps = after.stamps - before.stamps
        renewals = after.record_renewals - before.record_renewals
        if is_billed:
            self.bill.stamps += stamps
            self.bill.record_renewals += renewals
        if stamps and (ends := [d.protected_until for d in after.documents if d.protected_until]):
            self._last_used = self._tsa
            due = next((each for each in before.documents if each.state is State.DUE), None)
            why = occasion or (
                f"Due, as {due.limited_by}" if due else "Validation data is gathered"
            )
            _tell(now, f"{why}: {counted(stamps, 'time-stamp')}, good until {day(min(ends))}.")
        if renewals:
            _tell(
                now, f"All evidence records are renewed with {counted(renewals, 'token')}.", "dim"
            )
        for problem in report.problems:
            _tell(now, problem)

    def _compromise(self) -> None:
        from preservation.api import Archive
        from preservation.archive.repository import ArchiveConfig
        from preservation.sandbox.practice import own_sandbox

        with own_sandbox(ArchiveConfig.at(self._folder)) as sandbox:
            provider, now = sandbox.provider(), sandbox.clock.now()
            stolen = self._last_used or provider.tsa
            provider.revoke(stolen)
            if stolen.serial == provider.tsa.serial:
                provider.roll_over()
        news = "The TSA key behind the newest time-stamps is compromised, so they no longer count."
        _tell(now, news, "red")
        self._pass(always=True)
        with Archive(self._folder) as archive:
            carried = archive.documents(verdict="passed")
            saved = sum(each.protected_by == Protection.EVIDENCE_RECORD for each in carried)
        _tell(
            now,
            f"The other provider's evidence records keep {counted(saved, 'document')} proved.",
            "yellow",
        )

    def _advance(self, by: timedelta) -> None:
        from preservation.archive.repository import ArchiveConfig
        from preservation.sandbox.practice import own_sandbox

        with own_sandbox(ArchiveConfig.at(self._folder)) as sandbox:
            provider = sandbox.provider()
            before = provider.tsa
            sandbox.advance(by)
            self._tsa = provider.tsa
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
            for provider in sandbox.providers.values():
                provider.suite = Suite("secp384r1", "sha512")
                provider.roll_over()
        _tell(
            now,
            f"A new (invented) policy ends SHA-256 on {day(now + NOTICE)}: "
            f"{counted(affected, 'document')} planned again. The TSAs move to SHA-512.",
            "yellow",
        )


def _compare(archive: "Archive", folder: Path) -> None:
    """Every verdict is from exported files and records alone, as an outsider would."""
    from preservation.archive.records.export import content_of
    from preservation.archive.repository import ArchiveConfig, Repository
    from preservation.files import write_atomically
    from preservation.inspection import Inspector

    with closing(Repository.open(ArchiveConfig.at(folder))) as repository:
        inspector = Inspector.of(repository)
        # Not by `export`, which would add a record that no one would have made for such a copy.
        originals = {d.id: content_of(repository, d.id, 0)[0] for d in archive.documents()}
    rows: list[tuple[object, ...]] = []
    reasons = []
    for document in list(archive.documents()):
        kept, left = (
            folder / side / f"{document.id[:12]}.pdf" for side in ("maintained", "unmaintained")
        )
        record = archive.export(document.id, kept).evidence_record
        write_atomically(left, originals[document.id].chunks())
        if document.state == "blocked":
            rows.append((document.name, document.state, *[None] * 6))
            continue
        good, bad = inspector.inspect(kept, record), inspector.inspect(left)
        lapse = f"lapsed {day(bad.protected_until)}" if bad.protected_until else "never protected"
        maintained = good.verdict, good.protected_until, document.revisions
        alone = inspector.inspect(kept) if record else good
        rows.append((document.name, document.state, *maintained, alone.verdict, bad.verdict, lapse))
        if document.state != "protected":
            reasons.append(f"{document.name}: {document.reason}")
    output.say()
    output.say(f"On {day(inspector.at)}, beside copies that no one maintained:", "bold")
    headings = ["DOCUMENT", "STATE", "VERDICT", "UNTIL", "REVISIONS", "WITHOUT RECORD"]
    output.table([*headings, "UNMAINTAINED", ""], rows)
    for reason in reasons:
        output.say(reason)


def _compare_costs(bill: _Bill, documents: int) -> None:
    """The archive kept both kinds of proof, so the tokens of both were counted."""
    scaled = round(bill.stamps * LARGE_ARCHIVE / documents)
    output.say()
    output.say("Tokens for renewal until the compromise, in each of the two ways:", "bold")
    output.table(
        ["RENEW_WITH", f"COUNTED FOR {documents:,}", f"SCALED TO {LARGE_ARCHIVE:,} DOCUMENTS"],
        [
            ("document-timestamps", f"{bill.stamps:,}", f"{scaled:,}"),
            ("evidence-records", bill.record_renewals, bill.record_renewals),
        ],
    )
    output.say("Not counted: the first year, the ledger's seals, and trees for new revisions.")


def _tell(when: datetime, what: str, style: str | None = None) -> None:
    output.say(f"{day(when)}  {what}", style)


def _free_name() -> Path:
    names = (Path("demo-archive" if n == 1 else f"demo-archive-{n}") for n in count(1))
    return next(name for name in names if not name.exists())


def _program() -> str:
    """As the user can type it: `dev.py` does not put it on the path."""
    return "preservation" if shutil.which("preservation") else quote(os.path.relpath(sys.argv[0]))
