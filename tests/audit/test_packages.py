"""A package's reports and events, checked as its own instructions say."""

import hashlib
import json
import os
import re
import subprocess
import textwrap

import bagit

from preservation.sandbox.samples import signed_pdf
from tests.helpers import schemas
from tests.helpers.office import DAY, spoil


def run_step(bag, number):
    text = (bag / "metadata/ledger/CHECKING.txt").read_text()
    commands = re.search(rf"^{number}\. .*?\n\n(.*?)\n\n", text, re.DOTALL | re.MULTILINE)[1]
    shell = ["sh", "-ec", textwrap.dedent(commands)]
    return subprocess.run(shell, cwd=bag, capture_output=True, text=True)


def test_its_time_stamps_can_be_checked_as_step_4_says(office, need):
    need("openssl", "xxd")
    office.protected()
    office.wait_until_due()
    assert office.run().renewed == 1
    bag = office.place / "bag"
    office.cli("export", "--package", "sample0.pdf", "--output", bag)
    step = re.search(r"(?ms)^4\. .*?^5\. ", (bag / "CHECKING.txt").read_text())[0]
    listing, checking = re.findall(r"(?m)(?:^ {7}.*\n)+", step.replace("NAME", "sample0"))

    def shell(*commands):
        options = {"cwd": bag, "env": os.environ | {"TMPDIR": str(office.place)}, "text": True}
        return subprocess.run(["sh", "-c", "\n".join(commands)], capture_output=True, **options)

    stamps = shell(listing).stdout.splitlines()
    assert len(stamps) == 2  # and not the signature
    packed = re.search(r"Bagging-Date: (.*)", (bag / "bag-info.txt").read_text())[1]
    times = [stamps[1].partition("# made ")[2], f"{packed} 23:59:59 UTC"]

    def passes(stamp, time):
        checked = shell(listing, stamp, f"T=$(date -d '{time}' +%s)", checking)
        return "Verification: OK" in checked.stdout

    assert list(map(passes, stamps, times)) == [True, True]
    assert not passes(stamps[0], "2200-01-01")
    spoil(bag / "data/sample0.pdf")
    assert list(map(passes, stamps, times)) == [False, False]


def test_its_events_can_be_checked_against_the_sealed_ledger(office, need):
    need("openssl", "python3")
    office.add(signed_pdf(office.sandbox, "B-T", "Merger"), "Merger.pdf")
    office.cli("edit", "Merger.pdf", "--reference", "Merger-1", "--tag", "Merger-tag")
    office.cli("hold", "Merger.pdf", "--reason", "Merger suit")
    [document] = office.protected()
    office.cli("edit", document, "--tag", "audit", "--name", "Größe.pdf")
    office.wait(2 * DAY)
    assert office.run().ok
    office.cli("hold", document, "--reason", "not sealed yet")
    bag = office.place / "bag"
    told = office.cli("export", "--package", "--ledger", "--tag", "audit", "--output", bag)
    assert "about 1 other document" in told.stdout and "1 event." in told.stderr
    bagit.Bag(str(bag)).validate()
    assert not any(b"Merger" in each.read_bytes() for each in bag.rglob("*") if each.is_file())
    report = (bag / f"metadata/reports/{document}.html").read_text()
    assert hashlib.sha256((bag / "data/Größe.pdf").read_bytes()).hexdigest() in report

    [event] = office.events("export")
    manifest = hashlib.sha256((bag / "tagmanifest-sha256.txt").read_bytes()).hexdigest()
    assert event.note.endswith("a package of documents with tag=audit")
    assert json.loads(event.detail)["package"] == manifest

    seals = sorted(bag.glob("metadata/ledger/*.tst"))
    assert run_step(bag, 1).stdout.count("Verification: OK") == len(seals) == 2
    sealed = len(office.json("audit", document)) - 2  # the hold and this export
    assert f"{{'same': {sealed}, 'DIFFERENT': 0, 'not sealed': 1}}" in run_step(bag, 2).stdout
    premis = bag / f"metadata/premis/{document}.xml"
    sound = premis.read_text()
    assert "not here" not in run_step(bag, 2).stdout
    for old, new, said in (
        (">protected<", ">lapsed<", "is DIFFERENT"),
        (">ingestion<", ">deletion<", "is DIFFERENT"),
        ("(?<=<eventOutcomeDetailNote>)[^<]*", "", "a note that is not here"),
    ):
        premis.write_text(re.sub(old, new, sound))
        assert said in run_step(bag, 2).stdout
    spoil(seals[0].with_suffix(".jsonl"))
    assert run_step(bag, 1).returncode != 0

    spoil(office.folder / "store/ledger/000001.jsonl")
    again = ["export", "--package", "--ledger", "--output", office.place / "other"]
    assert "missing or damaged" in office.cli(*again, expect=1).stderr
    assert not (office.place / "other").exists()


def test_a_rebuilt_archive_still_finds_its_seals_and_its_tsas_name(office, need):
    need("openssl", "python3")
    [document] = office.protected()
    office.cli("edit", document, "--tag", "audit")
    office.wait(2 * DAY)
    assert office.run().ok
    sealed = len(office.json("audit", document))
    office.lose_database()
    office.cli("rebuild")
    assert [each["id"] for each in office.json("list", "--tsa", "first")] == [document]
    bag = office.place / "bag"
    office.cli("export", "--package", "--ledger", "--output", bag)
    assert run_step(bag, 1).stdout.count("Verification: OK") == 2
    assert f"{{'same': {sealed}, 'DIFFERENT': 0," in run_step(bag, 2).stdout


def test_premis_fits_its_schema_and_no_event_names_another_document(office, corpus):
    first, second = office.protected(2)
    office.cli("export", "--package", "sample0.pdf", "sample1.pdf", "-o", office.place / "bag")
    assert list((office.place / "bag/data").glob("*.ers"))
    schemas.valid(
        corpus, schemas.PREMIS, (office.place / f"bag/metadata/premis/{first}.xml").read_bytes()
    )
    office.cli("delete", second, "--reason", "asked")
    assert not any("sample1" in (each.note or "") for each in office.events("export"))
