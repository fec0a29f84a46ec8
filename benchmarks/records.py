"""Evidence records for a huge number of documents, and of trees."""

import hashlib
import json
import sqlite3
import statistics
import timeit
from contextlib import closing
from functools import partial

from benchmarks.rig import YEAR, rig, scaled
from benchmarks.size import MILLION, best, multiply
from preservation import Archive
from preservation.archive.creation import set_sandbox_clock
from preservation.archive.evidence_records.tree_file import NewTree, TreeLeaf
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.library.operations import open_services
from preservation.sandbox.samples import blank_pdf
from preservation.worker.evidence_records.building import TreeStamper
from preservation.worker.timestamping import TokenRequirements

DAY = YEAR / 365


def million_records(folder):
    with rig(folder) as place:
        settings, database = place.archive / "preservation.toml", place.archive / "archive.db"
        settings.write_text(
            settings.read_text().replace('= "document-timestamps"', '= "evidence-records"')
        )
        place.write_signed(2)
        place.run("add", place.files / "0.pdf")
        place.run("run", "--once")
        multiply(database)
        _let_all_wait(database)
        place.run("add", place.files / "1.pdf")
        place.sandbox.advance(DAY)
        timing = place.run("run", "--once", watch_memory=True)
        [tree] = sorted(place.archive.glob("store/evidence-records/*.tree"))[1:]
        assert _count(database, f"leaves WHERE tree = {tree.stem}") >= MILLION
        yield (
            "A tree over 1,000,000 documents whose hashes are known",
            f"{timing.seconds:.0f} s; {timing.megabytes:.0f} MB; "
            f"a file of {tree.stat().st_size / 1e6:.0f} MB",
        )

        place.sandbox.advance(5.5 * YEAR)
        tokens, due = place.provider.requests["token"], place.run("status", "--json").output
        assert f'"due": {MILLION + 1}' in due, due
        timing = place.run("run", "--once", watch_memory=True)
        tokens = place.provider.requests["token"] - tokens
        assert f'"protected": {MILLION + 1}' in place.run("status", "--json").output
        yield (
            "  renewing them all",
            f"{timing.seconds:.0f} s; {timing.megabytes:.0f} MB; {tokens} tokens with the ledger's",
        )

        file = place.folder / "exported.pdf"
        record = file.with_suffix(".pdf.ers")
        command = best(place, ["export", "1.pdf", "--output", file, "--evidence-record", record])
        with Archive(place.archive) as archive:
            export = partial(archive.export, "1.pdf", file, evidence_record=record)
            call = min(timeit.repeat(export, number=1, repeat=3))
        [report] = place.run(
            "inspect", file, "--evidence-record", record, "--json"
        ).output.splitlines()
        assert json.loads(report)["evidence_record"]["verdict"] == "passed"
        yield (
            "  one document's record",
            f"{call:.2f} s; as a command, with start-up, {command:.1f} s",
        )


def daily_trees(folder):
    """Seven years of a tree and a seal a day, under a TSA whose CA has only a large weekly CRL."""
    days = scaled(2500)
    with rig(folder) as place:
        settings = place.archive / "preservation.toml"
        settings.write_text(
            settings.read_text().replace('= "document-timestamps"', '= "evidence-records"')
        )
        provider, behaviour = place.provider, place.provider.behaviour
        ca = provider.issue("Lasting CA", "ca", 12 * YEAR, provider.root)
        provider.current["tsa"] = provider.issue("Lasting TSA", "tsa", 9 * YEAR, ca)
        behaviour.rotates, behaviour.ocsp_down, behaviour.crl_filler = False, True, 5900
        behaviour.publishes_every, behaviour.data_lasts = 7 * DAY, 8 * DAY
        place.sandbox.advance(7 * DAY)
        for number in range(days):
            (place.files / f"{number}.pdf").write_bytes(blank_pdf(str(number)))
        first, *others = sorted(place.files.iterdir())
        place.run("add", "--allow-unsigned", first)
        place.run("run", "--once")
        new = _idle_pass(place)

        place.run("add", "--allow-unsigned", place.files)
        for file in others:
            place.sandbox.advance(DAY)
            _stamp_tree_and_seal(place, file.read_bytes())
        place.run("run", "--once")
        assert f'"protected": {days}' in place.run("status", "--json").output
        old = _idle_pass(place)
        yield f"An idle pass with {days:,} daily trees", f"{old:.1f} s; {new:.1f} s with one tree"
        place.sandbox.advance(7 * DAY)
        timing = place.run("run", "--once", watch_memory=True)
        yield (
            "  with the weekly check of the ledger",
            f"{timing.seconds:.0f} s; {timing.megabytes:.0f} MB",
        )

        provider.current["tsa"] = provider.issue("Next TSA", "tsa", 11.9 * YEAR, provider.root)
        place.sandbox.advance(8.2 * YEAR - days * DAY)
        timing = place.run("run", "--once", watch_memory=True)
        assert f'"protected": {days}' in place.run("status", "--json").output
        trees = sorted(place.archive.glob("store/evidence-records/*.tree"))
        assert len(trees) == days + 1
        yield (
            f"  renewing them all, with a CRL of {len(provider.crl(ca)) / 1e3:.0f} KB",
            f"{timing.seconds:.0f} s; {timing.megabytes:.0f} MB; "
            f"a file of {trees[-1].stat().st_size / 1e6:.1f} MB",
        )


def _stamp_tree_and_seal(place, document):
    """What a day's pass leaves in the store, without its other jobs."""
    set_sandbox_clock(place.archive, place.sandbox.clock)
    leaf = TreeLeaf(hashlib.sha256(document).hexdigest(), "", hashlib.sha512(document).digest())
    with (
        closing(Repository.open(ArchiveConfig.at(place.archive))) as repository,
        open_services(repository, online=True) as services,
    ):
        stamper = TreeStamper(repository, services.timestamper, lambda: None)
        stamper.stamp(NewTree("sha512", [leaf], {}), TokenRequirements())
        services.ledger_sealer().seal_if_due()


def _idle_pass(place):
    """The median of three days, so that each pass has its daily checks to do."""
    seconds = []
    for _ in range(3):
        place.sandbox.advance(DAY)
        seconds.append(place.run("run", "--once").seconds)
    return statistics.median(seconds)


def _let_all_wait(database):
    """Each copy's current revision, with a random hash."""
    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute(
            "INSERT INTO waiting_leaves "
            "(document_id, subject, follows, hash, digest, since, is_awaited) "
            "SELECT document_id, sha256, '', 'sha512', randomblob(64), created_at, 0 "
            "FROM revisions WHERE number = 1"
        )


def _count(database, rows):
    with closing(sqlite3.connect(database)) as connection:
        return connection.execute(f"SELECT COUNT(*) FROM {rows}").fetchone()[0]
