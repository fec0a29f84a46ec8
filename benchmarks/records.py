"""Evidence records for a huge number of documents."""

import json
import sqlite3
import timeit
from contextlib import closing
from functools import partial

from benchmarks.rig import YEAR, rig
from benchmarks.size import MILLION, best, multiply
from preservation import Archive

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
        assert _count(database, "leaves WHERE tree = 2") >= MILLION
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
