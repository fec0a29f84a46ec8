"""Evidence records go out with their documents: singly, in the export folder, and in packages."""

import hashlib
import json

import bagit
import pytest
from lxml import etree

from preservation.audit.premis import NAMESPACE
from tests.helpers import judges
from tests.helpers.office import DAY, HOUR, YEAR, Office
from tests.helpers.records import next_day, proof_of, tree_files


def validation_data(office, count=1):
    office.configure(renew_with="evidence-records")
    return office.protected(count)


def names(folder):
    return sorted(each.name for each in folder.iterdir())


def verdict(office, file):
    return office.inspect(file, evidence_record=f"{file}.ers").verdict


def other_office(office, name="other"):
    (office.place / name).mkdir()
    return Office(office.place / name, office.sandbox)


@pytest.fixture
def out(office):
    (office.place / "out").mkdir()
    return office.place / "out"


@pytest.mark.quick
def test_a_record_comes_with_the_revision_that_it_proves(office, out):
    [document] = office.add_samples()
    file, record = out / "a.pdf", out / "proof.ers"
    command = ("export", document, "--output", file, "--evidence-record", record)
    assert "no evidence record" in office.cli(*command, expect=2).stderr and names(out) == []
    office.run()
    office.wait(HOUR)
    office.cli("renew", document)
    assert "proves revision 1" in office.cli(*command).stdout
    assert file.read_bytes() == office.export(document, 1).read_bytes()
    assert "Revision 2 has no" in office.cli(*command, "--revision", "2", expect=2).stderr
    next_day(office)
    assert "revision" not in office.cli(*command).stdout
    detail = json.loads(office.events("export")[-1].detail)
    assert detail["evidence_record"] == hashlib.sha256(record.read_bytes()).hexdigest()
    assert file.read_bytes() == office.export(document).read_bytes()
    assert office.inspect(file, evidence_record=record).evidence_record.verdict == "passed"
    assert "need a file each" in office.cli(*command[:-1], file, expect=2).stderr
    assert "is a folder" in office.cli(*command[:-1], out, expect=2).stderr
    office.cli("export", "--all", *command[2:], expect=2)


def test_no_record_is_replaced_that_the_archive_does_not_hold(office, out):
    first, second = validation_data(office, 2)
    file, record = out / "a.pdf", out / "a.pdf.ers"
    other = other_office(office)
    same = other.add(office.export(first).read_bytes())
    other.run()
    foreign = [b"notes", proof_of(office, second)[1].read_bytes()]
    foreign.append(proof_of(other, same, 0)[1].read_bytes())
    for data in foreign:
        for place in (record, out / "a.pdf.123.ers"):
            place.write_bytes(data)
            assert "another file" in office.cli("export", first, "-o", file, expect=2).stderr
            assert names(out) == [place.name] and place.read_bytes() == data
            office.cli("export", first, "-o", file, "--force")
            assert names(out) == ["a.pdf", "a.pdf.ers"] and verdict(office, file) == "passed"
            file.unlink()
            record.unlink()


def test_whoever_gets_a_file_that_needs_its_record_is_told_and_gets_both(office, out):
    [document] = validation_data(office)
    file = out / "a.pdf"
    for _ in range(2):
        assert "needs its record" in office.cli("export", document, "-o", file).stdout
        office.wait_until_due()
        office.run()
    assert (office.inspect(file).verdict, verdict(office, file)) == ("indeterminate", "passed")
    for tree in tree_files(office):
        tree.unlink()
    damaged = office.cli("export", document, "-o", out / "b.pdf", expect=1)
    assert "but not its evidence record" in damaged.stderr
    assert (out / "b.pdf").read_bytes() == file.read_bytes()


def test_a_plain_export_leaves_no_record_of_other_bytes(office, out):
    [document] = office.protected()
    file = out / "a.pdf"
    office.cli("export", document, "-o", file)
    assert names(out) == ["a.pdf"]
    office.cli("export", document, "-o", file, "--evidence-record", f"{file}.ers")
    office.wait(HOUR)
    office.cli("renew", document)
    next_day(office)
    office.cli("export", document, "-o", file)
    assert names(out) == ["a.pdf", "a.pdf.ers"]
    assert office.inspect(file, evidence_record=f"{file}.ers").evidence_record.intact
    office.cli("renew", document)
    office.cli("export", document, "-o", file)
    assert names(out) == ["a.pdf"]  # this revision has no record yet, and its verdict needs none


@pytest.mark.both_databases
def test_the_export_folder_follows_the_records(office, out):
    office.configure(export_to=out, fixity_period="100y")
    first, _ = validation_data(office, 2)
    assert names(out) == ["sample0.pdf", "sample0.pdf.ers", "sample1.pdf", "sample1.pdf.ers"]
    file, record = out / office.info(first).name, out / f"{office.info(first).name}.ers"
    written = file.stat().st_mtime_ns

    hidden = office.parts(first).rename(office.place / "hidden")  # so that it cannot be read
    assert "2 unchanged" in office.cli("export", "--all", "-o", out).stdout
    hidden.rename(office.parts(first))
    record.unlink()
    assert "lie beside 1 of them" in office.cli("export", "--all", "-o", out).stdout

    office.wait_until_due()
    assert office.run().ok
    report = office.inspect(file, office.now + 2 * YEAR, evidence_record=record)
    assert report.verdict == "passed" and file.stat().st_mtime_ns == written

    office.wait(2 * DAY)
    office.run()
    office.lose_database()
    office.cli("rebuild")
    assert office.run().ok and len(names(out)) == 4
    office.cli("delete", first, "--reason", "over")
    assert len(names(out)) == 2 and not record.exists()


def test_the_export_folder_drops_a_record_that_is_no_longer_needed(office, out):
    (out / "sample0.pdf.ers").write_text("someone's")
    office.configure(export_to=out)
    [document] = validation_data(office)
    name = f"sample0-{document[:12]}.pdf"
    assert names(out) == [name, f"{name}.ers", "sample0.pdf.ers"]
    office.configure(renew_with="document-timestamps")
    assert next_day(office).ok and office.info(document).protected_by == "document-timestamp"
    assert names(out) == [name, "sample0.pdf.ers"]
    assert (out / "sample0.pdf.ers").read_text() == "someone's"


def test_a_package_moves_documents_with_their_records(office, need):
    need("java", *judges.BOUNCY_CASTLE)
    first, second = validation_data(office, 2)
    office.cli("edit", first, "--name", "a.pdf")
    office.cli("edit", second, "--name", "a.pdf.ers")
    office.wait_until_due()
    office.run()
    office.wait(2 * YEAR)
    bag = office.place / "bag"
    office.cli("export", "--package", "--output", bag)
    bagit.Bag(str(bag)).validate()
    file, record = bag / "data/a.pdf", bag / "data/a.pdf.ers"
    assert len(names(bag / "data")) == 4
    assert (office.inspect(file).verdict, verdict(office, file)) == ("indeterminate", "passed")
    assert judges.bouncy_castle_on((file, record)) == ["accepted"]
    premis = etree.parse(bag / f"metadata/premis/{first}.xml")
    places = [each.text for each in premis.iter(f"{{{NAMESPACE}}}contentLocationValue")]
    assert places == ["data/a.pdf", "data/a.pdf.ers"]

    other, sound = other_office(office), record.read_bytes()
    record.unlink()
    assert "missing from its bag" in other.cli("add", bag, expect=1).stderr
    record.write_bytes(sound + b"\n")  # it still proves the file
    assert "not one that its bag's manifest lists" in other.cli("add", bag, expect=1).stderr
    record.write_bytes(sound)
    assert sorted(each["result"] for each in other.json("add", bag)) == ["added", "known"]
    other.run()
    assert {(each.state, each.verdict) for each in other.documents()} == {("protected", "passed")}
