"""What inboxes and sources do with deleted documents and refused files, also after a rebuild."""

import os
import sqlite3
import time
from contextlib import closing

import pytest
import urllib3

from preservation.sandbox.samples import sign, signed_pdf
from tests.helpers.office import DAY, HOUR
from tests.helpers.todo import todo


def drop(office, name, data):
    path = office.write(name, data)
    os.utime(path, (time.time() - 3600,) * 2)
    return path


def refused(office):
    return sorted(each["note"].partition(": ")[0] for each in office.json("refusals"))


def rebuild(office):
    office.wait(2 * DAY)
    office.run()  # it seals the ledger
    office.lose_database()
    office.cli("rebuild")


def test_an_inbox_brings_back_no_revision_of_a_deleted_document(office):
    original = signed_pdf(office.sandbox, "B-T", "deed")
    drop(office, "in/deed.pdf", original)
    office.configure(inboxes=[office.files / "in"])
    office.wait(HOUR)
    office.run()
    [document] = office.documents()
    stamped = office.export(document.id).read_bytes()
    assert len(stamped) > len(original)
    office.cli("delete", document.id, "--reason", "over")
    rebuild(office)
    drop(office, "in/stamped.pdf", stamped)
    drop(office, "in/countersigned.pdf", sign(stamped, office.provider.issue("Bob")))
    assert office.run().ok
    assert [each.name for each in office.documents()] == ["countersigned.pdf"]
    assert office.json("add", office.files / "in/deed.pdf")[0]["result"] == "added"


@pytest.mark.both_databases
def test_a_refusal_ends_with_a_sound_copy_and_an_acknowledged_one_stays_so(office):
    first, second = (signed_pdf(office.sandbox, "B-T", each) for each in "ab")
    for name in ("in/a.pdf", "in/b.pdf", "in/letter.pdf", "other/a.pdf"):
        drop(office, name, first[:900])
    office.configure(inboxes=[office.files / "in", office.files / "other"])
    assert office.run().failed == 4
    drop(office, "in/a.pdf", first)
    drop(office, "in/b.pdf", second[:950])
    office.run()
    assert refused(office) == ["a.pdf", "b.pdf", "letter.pdf"]  # the other inbox's, and b once
    office.add(second, "b.pdf")
    assert refused(office) == ["a.pdf", "letter.pdf"]

    office.cli("acknowledge", "--refusals", "--reason", "not records")
    (office.files / "in/b.pdf").unlink()
    drop(office, "in/new.pdf", first[:900])
    rebuild(office)
    assert office.run().failed == 1
    assert refused(office) == ["new.pdf"] and todo(office)["refused"]["count"] == 1


def test_a_refused_row_is_replaced_only_by_one_with_its_reference(office):
    sound, file = signed_pdf(office.sandbox, "B-T", "deed"), office.place / "theirs.db"
    office.configure(source=[{"url": f"sqlite:///{file}", "query": "SELECT * FROM files"}])
    with closing(sqlite3.connect(file, isolation_level=None)) as theirs:
        theirs.execute("CREATE TABLE files (name, content, reference)")
        rows = [(sound[:900], "1"), (sound[:900], "2")]
        theirs.executemany("INSERT INTO files VALUES ('scan.pdf', ?, ?)", rows)
        office.run()
        theirs.execute("UPDATE files SET content = ? WHERE reference = '1'", [sound])
    office.run()
    assert refused(office) == ["scan.pdf"]


def test_a_bucket_is_reached_through_the_usual_variables(office, bucket, s3_endpoint):
    key = f"{s3_endpoint}/{bucket.removeprefix('s3://')}/deed.pdf"
    urllib3.request("PUT", key, body=signed_pdf(office.sandbox, "B-T", "deed"))
    office.configure(source=[{"url": bucket}])
    office.cli("run", "--once", env={})  # a new process, whose workers see the variables
    assert [each.name for each in office.documents()] == ["deed.pdf"]
