"""One huge file, and a huge number of files."""

import hashlib
import os
import sqlite3
import statistics
import timeit
from contextlib import closing

from sqlalchemy import select

from benchmarks.rig import PROGRAM, YEAR, rig, scaled, timed
from benchmarks.words import Words, words_of
from preservation.archive.database.connection import Database, database_url
from preservation.archive.database.tables import Document
from preservation.archive.documents import queries, search
from preservation.archive.trust.policies import shipped
from preservation.sandbox.samples import signed_pdf
from tests.helpers.backends import counting_s3, s3_environment

MILLION = 1_000_000
FILTERS = (
    "--state protected",  # fits all; the others fit none, which is the slow case
    "--state lapsed",
    "--state due",
    "--verdict failed",
    "--runs-out-before 2020-01-01",
    "--signer nobody",
)


def large_file(folder):
    with rig(folder) as place:
        file = place.files / "large.pdf"
        file.write_bytes(
            signed_pdf(place.sandbox, "B-T", "large", filler=os.urandom(1 << 20) * 1024)
        )
        place.sandbox.advance(YEAR / 365)
        hashing = {name: _hashing_time(file, name) for name in ("sha256", "sha512")}
        yield "Hashing a 1 GB PDF", ", ".join(f"{n} {each:.1f} s" for n, each in hashing.items())
        yield "  a pass with nothing to do", f"{best(place, ['run', '--once']):.1f} s"
        steps = [
            ("adding it", ("add", file), "Added 1 document"),
            ("its first stamp", ("run", "--once"), ": 1 time-stamp"),
            ("renewing it", ("run", "--once"), ": 1 time-stamp"),
        ]
        for title, arguments, expected in steps:
            if title == "renewing it":
                place.sandbox.advance(5.5 * YEAR)
            seconds = place.median(lambda arguments=arguments: place.run(*arguments).seconds)
            watched = place.run(*arguments, watch_memory=True)
            assert expected in watched.output, watched.output
            shares = " and ".join(f"{each / seconds:.0%}" for each in hashing.values())
            yield (
                f"  {title}",
                f"{seconds:.1f} s, {shares} of those speeds; {watched.megabytes:.0f} MB",
            )


def large_file_on_s3(folder):
    """moto's speed says nothing of a real service's, so only memory and bytes are measured."""
    with counting_s3("benchmark") as (endpoint, downloaded):
        os.environ.update(s3_environment(endpoint), AWS_TIMEOUT="10m")
        with rig(folder, store="s3://benchmark") as place:
            file, filler = place.files / "large.pdf", os.urandom(1 << 20) * scaled(1024)
            size = file.write_bytes(signed_pdf(place.sandbox, "B-T", "large", filler=filler))
            steps = [
                (f"Adding a PDF of {size >> 20:,} MB to S3", ("add", file), "Added 1 document", 0),
                ("  its first stamp", ("run", "--once"), ": 1 time-stamp", YEAR / 365),
                ("  renewing it", ("run", "--once"), ": 1 time-stamp", 5.5 * YEAR),
            ]
            for title, arguments, expected, later in steps:
                if later:
                    place.sandbox.advance(later)
                downloaded.clear()
                watched = place.run(*arguments, watch_memory=True)
                assert expected in watched.output, watched.output
                times = downloaded.total() / size
                yield title, f"{watched.megabytes:.0f} MB; downloads {times:.2f} times its size"


def _hashing_time(file, name):
    def once():
        with file.open("rb") as source:
            hashlib.file_digest(source, name)

    return statistics.median(timeit.repeat(once, number=1, repeat=3))


def million(folder):
    with rig(folder) as place:
        place.write_signed(1)
        place.run("add", place.files)
        place.renew(1)
        commands = {"a pass with nothing due": ["run", "--once"], "`status`": ["status"]}
        for words in FILTERS:
            commands[f"a page of `list {words}`"] = ["list", *words.split(), "--limit", "50"]
        small = {title: best(place, arguments) for title, arguments in commands.items()}
        memory = place.run("run", "--once", watch_memory=True).megabytes
        multiply(place.archive / "archive.db")
        yield (
            "1,000,000 documents in the database",
            f"{(place.archive / 'archive.db').stat().st_size / 1e9:.1f} GB",
        )
        for title, arguments in commands.items():
            yield (
                f"  {title}",
                f"{max(0, best(place, arguments) - small[title]):.2f} s over start-up",
            )
        large = place.run("run", "--once", watch_memory=True).megabytes
        yield "  memory of that pass", f"{large:.0f} MB; {memory:.0f} MB with one document"
        policy = _policy_that_ends_sha256(place)
        timing = place.run("policy", "load", policy, watch_memory=True)
        assert "1,000,000 documents affected" in timing.output, timing.output
        yield (
            "  a new policy that affects all",
            f"{timing.seconds:.1f} s; {timing.megabytes:.0f} MB",
        )


def start_up(folder):
    with rig(folder) as place:
        yield "`--help`", f"{min(timed(PROGRAM, '--help').seconds for _ in range(3)):.2f} s"
        yield "`status`", f"{best(place, ['status']):.2f} s"


def best(place, arguments):
    return min(place.run(*arguments).seconds for _ in range(3))


def _policy_that_ends_sha256(place):
    end = (place.sandbox.clock.now() + 2 * YEAR).date()
    start, rest = shipped("default").decode().split('"SHA-256"')
    file = place.folder / "policy.json"
    file.write_text(
        start + '"SHA-256"' + rest.replace('"Validity": {}', f'"Validity": {{"End": "{end}"}}', 1)
    )
    return file


def multiply(database):
    """Copies of the one real document's rows, with other ids and words. The store gets nothing."""
    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute("PRAGMA cache_size = -1000000")
        connection.execute(f"CREATE TEMP TABLE words ({', '.join(Words._fields)})")
        connection.executemany(
            f"INSERT INTO words VALUES ({', '.join('?' * len(Words._fields))})",
            map(words_of, range(1, MILLION)),
        )
        fresh = {each: f"words.{each}" for each in Words._fields}
        _insert_copies(connection, "documents", "words", id="lower(hex(randomblob(32)))", **fresh)
        ids = "(SELECT id FROM documents ORDER BY id)"
        _insert_copies(connection, "revisions", ids, document_id="id", sha256="hex(randomblob(32))")
    with closing(Database(database_url(database.name, database.parent))) as opened:
        for rows in queries.in_pages(opened, select(Document.id)):
            with opened.write() as connection:
                search.refresh(connection, [row.id for row in rows])


def _insert_copies(connection, table, one_for_each, **fresh):
    columns = [row[1] for row in connection.execute(f"PRAGMA table_info({table})")]
    values = ", ".join(fresh.get(each, f"model.{each}") for each in columns)
    connection.execute(
        f"INSERT OR IGNORE INTO {table} SELECT {values} FROM {one_for_each}, {table} AS model"
    )
