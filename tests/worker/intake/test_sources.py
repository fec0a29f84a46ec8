"""Documents that live in an office's own database, or in a folder on another machine."""

import json
import os
import socket
import sqlite3
import time
from contextlib import closing
from datetime import date
from threading import Event

import boto3
import psycopg
import pytest

from preservation.archive.settings_file import parse_settings
from preservation.basics.errors import UsageError
from preservation.sandbox.samples import blank_pdf, signed_pdf
from tests.helpers.records import foreign_record
from tests.helpers.servers import serving
from tests.helpers.web import call, served, token
from tests.helpers.webdav import serving_webdav

ODD_NAMES = ["Übergabe 100% #1?.pdf", "a+b/[c] %41*;d:e.pdf"]


def pdf(office, title):
    return signed_pdf(office.sandbox, "B-T", title)


def names(office):
    return sorted(each.name for each in office.documents())


def attention(office):
    return office.cli("status", "--check", expect=None).stdout


def imported_records(office):
    return [each for each in office.events("evidence_record") if each.outcome == "imported"]


def settled(path):
    os.utime(path, (time.time() - 3600,) * 2)
    return path


@pytest.fixture
def theirs(postgres):
    url = postgres.new_database()
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(
            "CREATE TABLE files (title text, body bytea, number text, edition int, keep date)"
        )
        connection.url = url
        connection.add = lambda *row: connection.execute(
            "INSERT INTO files VALUES (%s, %s, %s, %s, %s)", [*row, None, None, None][:5]
        )
        yield connection


QUERY = """SELECT title AS "Name", body::bytea AS content, number AS reference, edition AS version,
    keep AS retain_until FROM files WHERE coalesce(title, '') NOT LIKE '%:draft' -- not these
;"""


@pytest.fixture
def share(office):
    with serving_webdav(office.files) as share:
        yield share


def test_rows_are_read_when_their_version_changes_and_bad_ones_are_told(office, theirs):
    theirs.add("deed.pdf", pdf(office, "deed"), "2027/114", 1, "2057-12-31")
    theirs.add("ever.pdf", pdf(office, "ever"), "2027/1140", 1, "infinity")
    theirs.add("twin.pdf", pdf(office, "one twin"), None, 1)
    theirs.add("late.pdf", None, None, 1)
    theirs.add("junk.pdf", b"junk", None, 1)
    theirs.add("old.pdf", pdf(office, "old"), None, 1, "0044-03-15 BC")
    theirs.add(None, pdf(office, "nameless"), "2027/9", 1)
    theirs.add("x:draft", pdf(office, "draft"), None, 1)
    office.configure(source=[{"url": theirs.url, "query": QUERY, "name": "registry"}])
    told = " ".join(office.run().problems)
    assert {(each.name, each.reference, each.retain_until) for each in office.documents()} == {
        ("deed.pdf", "2027/114", date(2057, 12, 31)),
        ("ever.pdf", "2027/1140", date.max),
        ("twin.pdf", None, None),
    }
    for name in ("late.pdf", "junk.pdf", "old.pdf", "2027/9"):
        assert f"Refused {name} of the source registry" in told

    reader = token(office, "read")
    with served(office) as url:
        found = call("GET", f"{url}/api/v1/documents?exact_reference=2027/114", reader).json()
    assert [each["name"] for each in found["documents"]] == ["deed.pdf"]
    assert office.json("list", "--exact-reference", "2027/11") == []

    theirs.execute("UPDATE files SET body = %s WHERE title = 'deed.pdf'", [pdf(office, "other")])
    theirs.execute("UPDATE files SET body = %s WHERE title = 'late.pdf'", [pdf(office, "late")])
    theirs.add("twin.pdf", pdf(office, "the other twin"), None, 1)
    assert office.run().ok
    assert names(office) == ["deed.pdf", "ever.pdf", "late.pdf", "twin.pdf", "twin.pdf"]
    theirs.execute("UPDATE files SET edition = 2 WHERE title = 'deed.pdf'")
    assert office.run().ok and names(office).count("deed.pdf") == 2
    theirs.execute("UPDATE files SET keep = '2030-01-01' WHERE title = 'ever.pdf'")
    theirs.execute("UPDATE files SET keep = '2030-01-01' WHERE title = 'late.pdf'")
    assert office.run().ok
    dates = {each.name: each.retain_until for each in office.documents()}
    assert (dates["ever.pdf"], dates["late.pdf"]) == (date.max, date(2030, 1, 1))
    assert not (office.folder / ".source-spool").exists()


def test_the_content_of_an_unchanged_row_is_not_even_asked_for(office, theirs):
    theirs.add("deed.pdf", pdf(office, "deed"), None, 1)
    query = "SELECT title AS name, edition AS version, body_of(body) AS content FROM files"
    function = "CREATE OR REPLACE FUNCTION body_of(b bytea) RETURNS bytea STABLE LANGUAGE plpgsql"
    theirs.execute(f"{function} AS 'BEGIN RETURN b; END'")
    office.configure(source=[{"url": theirs.url, "query": query}])
    assert office.run().ok and names(office) == ["deed.pdf"]
    theirs.execute(f"{function} AS 'BEGIN RAISE division_by_zero; END'")
    assert office.run().ok


def test_a_row_whose_content_fails_on_the_server_keeps_no_other_back(office, theirs):
    theirs.execute("CREATE TABLE large (name text, object oid)")
    theirs.execute(
        "CREATE FUNCTION body_of(o oid) RETURNS bytea STABLE LANGUAGE plpgsql "
        "AS 'BEGIN RETURN lo_get(o); END'"
    )
    for name in ("a.pdf", "b.pdf", "../c.pdf"):
        insert = "INSERT INTO large VALUES (%s, lo_from_bytea(0, %s))"
        theirs.execute(insert, [name, pdf(office, name)])
    theirs.execute("SELECT lo_unlink(object) FROM large WHERE name = 'b.pdf'")
    query = "SELECT name, body_of(object) AS content FROM large"
    office.configure(source=[{"url": theirs.url, "query": query}], export_to=office.files / "out")
    [problem] = office.run().problems
    assert "1 item of the source #1" in problem and "b.pdf. UndefinedObject" in problem
    assert names(office) == ["../c.pdf", "a.pdf"]
    assert (
        len(list(office.files.rglob("*.pdf"))) == len(list(office.files.glob("out/**/*.pdf"))) == 2
    )


def test_a_query_cannot_write(office, theirs):
    theirs.add("deed.pdf", pdf(office, "deed"))
    theirs.execute(
        "CREATE FUNCTION take() RETURNS TABLE (name text, content bytea) LANGUAGE sql "
        "AS 'DELETE FROM files RETURNING title, body'"
    )
    queries = "SELECT * FROM take()", "SELECT title AS name, body, 1 AS versions FROM files"
    office.configure(source=[{"url": theirs.url, "query": each} for each in queries])
    first, second = office.run().problems
    assert "read-only transaction" in first and "either `content` or `path`" in second
    assert theirs.execute("SELECT count(*) FROM files").fetchone() == (1,)


def test_rows_that_name_files_and_a_deletion_that_lasts(office, provider):
    deed = office.write("dms/1.bin", pdf(office, "deed"))
    office.write("outside.pdf", pdf(office, "outside"))
    rows = [("deed.pdf", "1.bin"), ("late.pdf", "2.bin"), ("out.pdf", "../outside.pdf")]
    with closing(sqlite3.connect(office.place / "dms.db")) as database, database:
        database.execute("CREATE TABLE files (name, path)")
        database.executemany("INSERT INTO files VALUES (?, ?)", rows)
        database.execute("INSERT INTO files VALUES (CAST(x'ff' AS TEXT), '1.bin')")
    source = {"url": "sqlite:///../dms.db", "query": "SELECT * FROM files", "folder": deed.parent}
    office.configure(source=[source])
    told = " ".join(office.run().problems)
    assert "leads out of the source's `folder`" in told and "not UTF-8" in told
    assert names(office) == ["deed.pdf"] and "such as late.pdf" in attention(office)

    office.write("dms/2.bin", pdf(office, "late"))
    office.write("dms/1.bin.ers", foreign_record(provider, deed.read_bytes()))
    assert office.run().ok and "late.pdf" not in attention(office)
    assert names(office) == ["deed.pdf", "late.pdf"] and len(imported_records(office)) == 1

    office.cli("delete", "late.pdf", "--reason", "not ours")
    office.lose_database()
    office.cli("rebuild")
    office.run()
    assert names(office) == ["deed.pdf"]


def test_a_webdav_folder_is_read_like_an_inbox(office, provider, share):
    deed = pdf(office, "deed")
    for name in [*ODD_NAMES, "copying.pdf.part", "._deed.pdf"]:
        settled(office.write(name, pdf(office, name)))
    settled(office.write("2027/deed.pdf", deed))
    settled(office.write("notes.txt", b"notes"))
    fresh = office.write("fresh.pdf", pdf(office, "fresh"))
    office.configure(source=[{"url": share.url}], inbox_settles_in="30m")
    [refusal] = office.run().problems
    assert "notes.txt" in refusal and names(office) == sorted([*ODD_NAMES, "2027/deed.pdf"])
    share.seen.clear()
    assert office.run().ok and {method for method, _ in share.seen} == {"PROPFIND"}

    def write_on(method, path):
        if method == "GET" and path.endswith("fresh.pdf"):
            settled(office.write("fresh.pdf", pdf(office, "fresh, and still being written")))

    settled(fresh)
    settled(office.write("2027/deed.pdf.ers", foreign_record(provider, deed)))
    share.before = write_on
    assert office.run().ok and "fresh.pdf" not in names(office)
    assert len(imported_records(office)) == 1
    share.before = lambda *_: None
    assert office.run().ok and "fresh.pdf" in names(office)
    assert {method for method, _ in share.seen} == {"PROPFIND", "GET"}


def test_one_file_that_hangs_or_is_denied_keeps_no_other_back(office, share):
    for name in ("a.pdf", "b.pdf", "c.pdf", "closed/d.pdf"):
        settled(office.write(name, pdf(office, name)))
    released = Event()

    def obstruct(method, path):
        if (method, path) == ("GET", "/share/a.pdf"):
            released.wait(120)
        if (method, path) == ("GET", "/share/b.pdf") or "closed" in path:
            return "403 Forbidden"
        return None

    share.before = obstruct
    office.configure(source=[{"url": share.url, "timeout": "3s"}])
    [problem] = office.run().problems
    released.set()
    assert "3 items of the source #1 could not be fetched, such as a.pdf. It gave no" in problem
    assert names(office) == ["c.pdf"]
    share.before = lambda *_: None
    assert office.run().ok and len(names(office)) == 4


def test_a_bucket(office, provider, bucket, s3_endpoint):
    name = bucket.split("/")[2]
    client = boto3.client("s3", endpoint_url=s3_endpoint)
    url = f"s3://key:hunter2@{name}/in?endpoint={s3_endpoint}"
    office.configure(source=[{"url": url}])
    assert office.run().ok
    deed = pdf(office, "deed")
    files = {f"in/{each}": pdf(office, each) for each in ODD_NAMES} | {
        "in/": b"",
        "in/2027/": b"",
        "in/2027/deed.pdf": deed,
        "in/2027/deed.pdf.ers": foreign_record(provider, deed),
        "in/plain.pdf": blank_pdf("plain"),
        "inside/other.pdf": pdf(office, "other"),
    }
    for key, data in files.items():
        client.put_object(Bucket=name, Key=key, Body=data)
    [refusal] = office.run().problems
    assert "plain.pdf" in refusal and names(office) == sorted([*ODD_NAMES, "2027/deed.pdf"])
    assert len(imported_records(office)) == 1

    client.put_object(Bucket=name, Key="in/2027/deed.pdf", Body=pdf(office, "a new deed"))
    client.delete_object(Bucket=name, Key="in/2027/deed.pdf.ers")
    missing = {"url": url.replace(name, "no-such-bucket")}
    office.configure(source=[{"url": url, "allow_unsigned": True}, missing])
    [problem] = office.run().problems
    assert "The source #2 cannot be read" in problem and "NoSuchBucket" in problem
    assert names(office).count("2027/deed.pdf") == 2 and "plain.pdf" in names(office)


def test_sources_that_are_down_are_alerts_and_keep_nothing_back(office, theirs, share, monkeypatch):
    [waiting] = office.add_samples()
    theirs.add("deed.pdf", pdf(office, "deed"))
    settled(office.write("dav/scan.pdf", pdf(office, "scan")))
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        serving(lambda _: (200, {}, b"")) as hook,
    ):
        hanging = f"postgresql://clerk:hunter2@127.0.0.1:{silent.getsockname()[1]}/files"
        monkeypatch.setenv("PRESERVATION_SOURCE_1_URL", hanging)
        sources = [
            {"query": QUERY, "timeout": "1s", "name": "registry"},
            {"url": f"{share.url}/dav", "password": "hunter2, but wrong"},
            {"url": f"{theirs.url}?sslmode=hunter2", "query": QUERY},
            {"url": f"{share.url}/dav"},
        ]
        office.configure(source=sources, alerts=[hook.url.replace("http", "json")])
        result = office.cli("run", "--once", expect=1)
        [alert] = [json.loads(each.body)["message"] for each in hook.seen]
    assert "The source registry cannot be read. It gave no answer for 1 s" in alert
    assert "The source #2 cannot be read" in alert and "401" in alert and "#3" in alert
    assert office.info(waiting).state == "protected" and "scan.pdf" in names(office)
    assert "hunter2" not in result.stdout + result.stderr + alert + attention(office)
    kept = [each for each in office.folder.rglob("*") if each.is_file() and each.suffix != ".toml"]
    assert not any(b"hunter2" in each.read_bytes() for each in kept)

    monkeypatch.setenv("PRESERVATION_SOURCE_1_URL", theirs.url)
    office.configure(source=[{"query": QUERY, "name": "registry"}], alerts=[])
    assert office.run().ok and "deed.pdf" in names(office) and "source" not in attention(office)


def test_doctor_tries_each_source_and_takes_nothing_in(office, theirs, share):
    theirs.add("deed.pdf", pdf(office, "deed"))
    misspelt = QUERY.replace("retain_until", "retain_untill")
    queries = [{"url": theirs.url, "query": each} for each in (QUERY, misspelt)]
    office.configure(source=[*queries, {"url": f"{share.url}/gone"}])
    found = [each for each in office.json("doctor", expect=1) if "source" in each["check"]]
    assert [each["result"] for each in found] == ["ok", "failed", "failed"]
    assert "gives 1 row" in found[0]["detail"] and "is it `retain_until`" in found[1]["detail"]
    assert names(office) == []


def test_a_source_that_takes_too_long_is_left_for_the_next_pass(office):
    settled(office.write("deed.pdf", pdf(office, "deed")))
    office.configure(source=[{"url": office.files.as_uri(), "time_limit": "0.001s"}])
    assert "within its `time_limit`" in " ".join(office.run().problems)
    office.configure(source=[{"url": office.files.as_uri()}])
    assert office.run().ok and names(office) == ["deed.pdf"]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("table", "advice"),
    [
        ('url = "postgresql://clerk:hunter2@db/files"', "give a `query`"),
        ('url = "s3://key:hunter2@bucket"\nquery = "SELECT 1"', "are for a database"),
        ('url = "sftp://clerk:my@hunter2@host/in"', "%40"),
        ('url = "sftp://clerk:hunter2/x@host/in"', "%2F"),
        ('url = "sftp://clerk:hunter2/in"', "host or port"),
        ('url = "host=db password=hunter2"', "write an address"),
        ('url = "s3://bucket"\npasword = "hunter2"', "is it `password`"),
        ('url = "s3://bucket"\nschedule = "1h"', "above the first [[source]]"),
    ],
)
def test_wrong_settings_are_explained_without_their_secret(tmp_path, table, advice):
    with pytest.raises(UsageError) as raised:
        parse_settings(f"[[source]]\n{table}", tmp_path, {})
    assert advice in str(raised.value) and "hunter2" not in str(raised.value)
