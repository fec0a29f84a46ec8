"""Evidence records for a huge number of documents."""

import sqlite3
from contextlib import closing

from benchmarks.rig import YEAR, rig
from benchmarks.size import MILLION, best, multiply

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
        export = ["export", "1.pdf", "--output", file, "--evidence-record", f"{file}.ers"]
        seconds, start_up = best(place, export), best(place, ["inspect", place.files / "1.pdf"])
        assert "passed" in place.run("inspect", file, "--evidence-record", f"{file}.ers").output
        yield (
            "  one document's record",
            f"{seconds:.2f} s; `inspect` of that file takes {start_up:.2f} s",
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
