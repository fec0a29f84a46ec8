"""Signed XML in the store, where each part is a whole file."""

import hashlib
import shutil

import pytest

from tests.helpers.office import DAY, HOUR, spoil
from tests.helpers.xml_files import augmented
from tests.helpers.xml_signing import INVOICE, sign_xml

NAMES = ["0000.xml", "0001.xml", "0002.xml"]


@pytest.fixture
def replica(office):
    (office.place / "replica").mkdir()
    office.configure(replica=office.place / "replica")
    return office.place / "replica"


@pytest.fixture
def revisions(office, signer):
    original = sign_xml(INVOICE, signer)
    with_data = augmented(office, original, stamps=False)
    office.wait(HOUR)
    return [original, with_data, augmented(office, with_data)]


def kept(office, revisions):
    """The later revisions are found in the store, as after a crash."""
    document = office.add(revisions[0], "invoice.xml")
    for name, data in zip(NAMES[1:], revisions[1:], strict=True):
        (office.parts(document) / name).write_bytes(data)
    assert office.run().ok
    return document


def parts_in(folder):
    return [each.read_bytes() for each in sorted(folder.glob("*.xml"))]


def findings(office, *arguments, expect=1):
    found = office.json("verify", *arguments, expect=expect)
    return [(each["kind"], each["path"].rpartition("/")[2]) for each in found]


@pytest.mark.both_databases
def test_each_revision_is_adopted_exported_and_rebuilt(office, revisions):
    document = kept(office, revisions)
    office.wait(DAY)
    office.run()
    for _ in range(2):
        recorded = [(each.size, each.sha256) for each in office.detail(document).revisions]
        assert recorded[:3] == [(len(each), hashlib.sha256(each).hexdigest()) for each in revisions]
        assert [office.export(document, n).read_bytes() for n in range(3)] == revisions
        assert findings(office, expect=0) == []
        office.lose_database()
        office.cli("rebuild")
        assert office.run().ok
    [receipt] = office.json("add", office.write("again.xml", revisions[1]))
    assert (receipt["result"], receipt["id"]) == ("known", document)


def test_a_part_that_is_no_augmentation_is_not_adopted(office, revisions):
    document = office.add(revisions[0], "invoice.xml")
    (office.parts(document) / "0001.xml").write_bytes(revisions[1].replace(b">100 ", b">900 "))
    office.run()
    info = office.info(document)
    assert (info.state, info.revisions) == ("blocked", 1)
    assert "0001.xml is no sound revision: it is not the same XML" in info.reason


@pytest.mark.parametrize("number", range(3))
def test_damage_in_any_revision_blocks_it_until_a_copy_mends_it(office, revisions, number):
    document, name = kept(office, revisions), NAMES[number]
    spoil(office.parts(document) / name)
    assert findings(office) == [("damaged", name)]
    office.run()
    info = office.info(document)
    assert info.state == "blocked" and f"{name} is damaged" in info.reason
    others = [each for each in range(3) if each != number]
    assert all(office.export(document, each).read_bytes() == revisions[each] for each in others)

    office.cli("recover", document, "--from", office.write("copy.xml", revisions[number]))
    assert parts_in(office.parts(document))[:3] == revisions
    assert office.run().ok and office.info(document).state != "blocked"


@pytest.mark.parametrize("where", ["store", "replica"])
def test_the_store_and_the_replica_mend_each_other(office, replica, revisions, where):
    document = kept(office, revisions)
    copies = replica / "documents" / document[:2] / document
    folder = office.parts(document) if where == "store" else copies
    assert parts_in(copies)[:3] == revisions
    spoil(folder / "0001.xml")
    (folder / "0000.xml").unlink()
    assert findings(office) == [("missing", "0000.xml"), ("damaged", "0001.xml")]
    assert findings(office, "--repair", expect=0) == [("repaired", name) for name in NAMES[:2]]
    assert parts_in(folder)[:3] == revisions


def test_a_lost_folder_comes_back_and_a_deleted_one_does_not(office, replica, revisions):
    document = kept(office, revisions)
    shutil.rmtree(office.parts(document))
    office.lose_database()
    office.cli("rebuild")
    assert office.run().ok and parts_in(office.parts(document))[:3] == revisions
    office.cli("delete", document, "--reason", "a test")
    office.run()
    assert not [*office.folder.rglob("000?.xml"), *replica.rglob("000?.xml")]


def test_after_a_loss_it_goes_on_from_the_revision_before(office, revisions):
    document = kept(office, revisions)
    (office.parts(document) / "0002.xml").unlink()
    result = office.cli("recover", document, "--accept-loss", "--reason", "a disk")
    assert "0002.xml" in result.stdout and office.export(document).read_bytes() == revisions[1]
    assert office.run().ok


def test_a_part_of_the_other_format_is_a_stray(office, revisions):
    [pdf], xml = office.protected(), kept(office, revisions)
    (office.parts(pdf) / "0002.xml").write_bytes(revisions[2])
    (office.parts(xml) / "0003.update").write_bytes(b"more")
    assert sorted(findings(office)) == [("stray", "0002.xml"), ("stray", "0003.update")]
    assert office.export(xml).read_bytes() == revisions[2]
