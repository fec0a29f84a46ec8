"""The demo's thirty years, and what it shows at their end."""

import json
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from preservation.archive.documents import queries, schedule
from preservation.archive.documents.filters import Filter, matching
from preservation.archive.evidence_records import tree_index, waiting_leaves
from preservation.archive.export.revisions import content_of
from preservation.archive.locking import exclusively
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.trust import policies
from preservation.basics.files import write_atomically
from preservation.cli import output
from preservation.evidence.terms import Protection, State
from preservation.library import operations
from preservation.library.archive import Archive
from preservation.library.inspection import Inspector
from preservation.sandbox.certificates import Identity, Suite
from preservation.sandbox.practice import own_sandbox
from preservation.text import counted, day

YEARS = 30
WARNING_YEAR = 6  # in which a new policy announces the end of SHA-256
# In its middle, the key behind the newest time-stamps is stolen. All older ones have run out by then.
COMPROMISE_YEAR = 16
LARGE_ARCHIVE = 100_000  # documents
NOTICE = timedelta(days=700)


@dataclass(frozen=True)
class Stock:
    documents: list[queries.DocumentInfo]
    stamps: int  # the tokens bought so far for documents
    record_renewals: int  # and those that renewed the evidence records


@dataclass
class Bill:
    """The tokens bought for renewal, from the end of the first year until the compromise."""

    stamps: int = 0
    record_renewals: int = 0


class Story:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ok = True
        self.bill = Bill()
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
        with closing(Repository.open(ArchiveConfig.at(self._folder))) as repository:
            if not (always or has_work(repository)):
                return
            now, before = repository.clock.now(), take_stock(repository)
            with exclusively(repository):
                report = operations.run(repository, None)
            after = take_stock(repository)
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
            tell(now, f"{why}: {counted(stamps, 'time-stamp')}, good until {day(min(ends))}.")
        if renewals:
            tell(now, f"All evidence records are renewed with {counted(renewals, 'token')}.", "dim")
        for problem in report.problems:
            tell(now, problem)

    def _compromise(self) -> None:
        with own_sandbox(ArchiveConfig.at(self._folder)) as sandbox:
            provider, now = sandbox.provider(), sandbox.clock.now()
            stolen = self._last_used or provider.tsa
            provider.revoke(stolen)
            if stolen.serial == provider.tsa.serial:
                provider.roll_over()
        news = "The TSA key behind the newest time-stamps is compromised, so they no longer count."
        tell(now, news, "red")
        self._pass(always=True)
        with Archive(self._folder) as archive:
            passing = archive.documents(verdict="passed")
            saved = sum(each.protected_by == Protection.EVIDENCE_RECORD for each in passing)
        tell(
            now,
            f"The other provider's evidence records keep {counted(saved, 'document')} proved.",
            "yellow",
        )

    def _advance(self, by: timedelta) -> None:
        with own_sandbox(ArchiveConfig.at(self._folder)) as sandbox:
            provider = sandbox.provider()
            before = provider.tsa
            sandbox.advance(by)
            self._tsa = provider.tsa
            if provider.tsa is not before:
                root = "" if provider.root is before.chain[-1] else ", under a new root"
                tell(sandbox.clock.now(), f"The TSA rolls over to a new certificate{root}.", "dim")

    def _end_sha256(self) -> None:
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
        tell(
            now,
            f"A new (invented) policy ends SHA-256 on {day(now + NOTICE)}: "
            f"{counted(affected, 'document')} planned again. The TSAs move to SHA-512.",
            "yellow",
        )


def compare(archive: Archive, folder: Path) -> None:
    """Every verdict is from exported files and records alone, as an outsider would."""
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


def compare_costs(bill: Bill, documents: int) -> None:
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


def tell(when: datetime, what: str, style: str | None = None) -> None:
    output.say(f"{day(when)}  {what}", style)


def take_stock(repository: Repository) -> Stock:
    with repository.database.read() as connection:
        documents = list(matching(connection, Filter(), repository.clock.now()))
        revisions = (each for d in documents for each in queries.revisions(connection, d.id))
        stamps = sum(each.token_time is not None for each in revisions)
        return Stock(
            documents, stamps, sum(row.is_renewal for row in tree_index.all_trees(connection))
        )


def has_work(repository: Repository) -> bool:
    """A document is due, or a tree is to be made."""
    now = repository.clock.now()
    with repository.database.read() as connection:
        return (
            bool(schedule.due_ids(connection, now, 1))
            or any(row.due_at and row.due_at <= now for row in tree_index.chains(connection))
            or waiting_leaves.has_any(connection)
        )
