"""The store, its replica and the sealed ledger are the truth together."""

import hashlib
import shutil

import pytest

from preservation.archive.store import layout
from preservation.archive.store.base import read_bytes
from preservation.archive.store.replica import copy_document
from preservation.formats.file_types import PDF
from tests.helpers.office import DAY, HOUR, Office, assert_whole, spoil


@pytest.fixture
def replica(office):
    (office.place / "replica").mkdir()
    office.configure(replica=office.place / "replica")
    return office.place / "replica"


def renewed(office, *, sealed):
    """A document with 0002.update, of which the sealed ledger knows or does not."""
    [document] = office.protected()
    office.cli("renew", document)
    office.wait(DAY if sealed else HOUR)
    assert office.run().ok
    return document


def seal(office):
    office.wait(DAY)
    office.run()


def findings(office, *arguments, expect=1):
    return sorted(
        (each["kind"], each["path"].rpartition("/")[2])
        for each in office.json("verify", *arguments, expect=expect)
    )


def contents(folder):
    files = (each for each in folder.rglob("*") if each.is_file())
    return {str(each.relative_to(folder)): each.read_bytes() for each in files}


def back_up_store(office):
    """Returns a function that restores it."""
    shutil.copytree(office.folder / "store", office.place / "store-backup")

    def restore():
        shutil.rmtree(office.folder / "store")
        shutil.copytree(office.place / "store-backup", office.folder / "store")

    return restore


@pytest.mark.both_databases
@pytest.mark.parametrize("sealed", [True, False])
def test_rebuild_takes_the_newest_part_from_the_replica(office, replica, sealed):
    document = renewed(office, sealed=sealed)
    before = contents(office.parts(document))
    (office.parts(document) / "0002.update").unlink()
    office.lose_database()
    assert office.cli("rebuild").stdout.count("0002.update: It was missing or damaged") == 1
    assert contents(office.parts(document)) == before
    assert office.run().renewed == 0
    assert_whole(office, revisions=3)


@pytest.mark.both_databases
def test_an_older_database_does_not_hide_a_lost_part(office, replica):
    [document] = office.protected()
    restore = office.back_up_database()
    office.cli("renew", document)
    office.run()
    before = contents(office.parts(document))
    (office.parts(document) / "0002.update").unlink()
    restore()
    assert findings(office) == [("missing", "0002.update")]
    assert findings(office, "--repair", expect=0) == [("repaired", "0002.update")]
    (office.parts(document) / "0002.update").unlink()
    office.cli("renew", document)
    assert contents(office.parts(document)).items() > before.items()
    assert_whole(office, revisions=4)


@pytest.mark.parametrize("where", ["store", "replica"])
def test_a_lost_folder_comes_back_with_s3(tmp_path, sandbox, bucket, where):
    office = Office(tmp_path, sandbox, **({"store": bucket} if where == "store" else {}))
    (tmp_path / "replica").mkdir()
    office.configure(replica=bucket if where == "replica" else tmp_path / "replica")
    document = renewed(office, sealed=False)
    office.cli("hold", document, "--reason", "lawsuit")
    office.run()
    with office.repository() as repository:
        newest = read_bytes(repository.store, layout.part_key(document, 2, PDF))
        for folder in (layout.folder_of(document), "ledger", "trust"):
            repository.store.remove(folder)
    office.lose_database()
    office.cli("rebuild")
    assert (office.info(document).name, office.info(document).hold) == ("sample0.pdf", "lawsuit")
    assert office.run().renewed == 0 and office.export(document).read_bytes().endswith(newest)
    assert_whole(office, revisions=3)


@pytest.mark.parametrize("with_database", [True, False])
def test_a_store_from_an_older_backup_catches_up_with_the_replica(office, replica, with_database):
    old, gone = office.protected(2)
    restore_store, restore_database = back_up_store(office), office.back_up_database()
    [new] = office.protected()
    office.cli("renew", old)
    office.cli("hold", old)
    office.cli("delete", gone, "--reason", "test")
    office.cli("policy", "load", "post-quantum-2035")
    seal(office)
    before, tokens = contents(office.folder / "store/documents"), office.tokens
    restore_store()
    if with_database:
        restore_database()
    office.cli("export", old, "--revision", "0", "-o", office.place / "old.pdf")  # an event
    assert office.run().ok
    assert contents(office.folder / "store/documents") == before == contents(replica / "documents")
    assert {each.id: each.revisions for each in office.documents()} == {old: 3, new: 2}
    assert office.info(old).hold and office.tokens == tokens
    assert office.json("policy", "show")[0]["version"] == 2
    assert_whole(office)


@pytest.mark.both_databases
@pytest.mark.parametrize("database", ["kept", "lost"])
def test_a_part_that_is_lost_for_good_stops_renewal_until_that_is_accepted(office, database):
    [document] = office.protected()
    end_of_first = office.info(document).protected_until
    office.wait_until_due()
    office.run()
    restore = office.back_up_database()
    (office.parts(document) / "0002.update").unlink()
    if database == "lost":
        office.lose_database()
        assert "0002.update is missing" in office.cli("rebuild", expect=1).stdout
    assert findings(office) == [("missing", "0002.update")]
    office.cli("renew", document, expect=1)
    assert (office.tokens, office.info(document).protected_until) == (2, end_of_first)
    told = office.cli("status", "--check", expect=2).stdout
    assert "days left" in told and f"preservation recover {document[:12]}" in told

    office.cli("recover", document, "--accept-loss", expect=2)
    office.cli("recover", document, "--accept-loss", "--reason", "no backup has it")
    [loss] = office.json("audit", document, "--kind", "loss")
    assert (loss["note"], loss["detail"]["files"]) == ("no backup has it", ["0002.update"])
    office.wait(DAY)
    assert office.run().renewed == 1
    assert office.inspect(office.export(document)).verdict == "passed"
    restore()  # which still has the lost revision
    assert office.run().ok
    office.lose_database()
    office.cli("rebuild")
    assert office.run().renewed == 0
    assert_whole(office, revisions=3)


def test_parts_after_a_lost_one_are_kept_aside(office):
    document = renewed(office, sealed=True)
    last = (office.parts(document) / "0002.update").read_bytes()
    assert "Nothing was" in office.cli("recover", document, "--accept-loss", "--reason", "x").stdout
    spoil(office.parts(document) / "0001.update", -60)
    office.cli("recover", document, "--accept-loss", "--reason", "x")
    assert last in contents(office.folder / "store/damaged").values()
    assert office.run().renewed == 1
    assert_whole(office, revisions=2)


@pytest.mark.both_databases
def test_a_lost_folder_is_noticed_and_comes_back_from_an_exported_copy(office):
    document = renewed(office, sealed=True)
    copy, other = office.export(document), office.write("other.pdf", b"%PDF-1.7 no")
    before = contents(office.parts(document))
    shutil.rmtree(office.parts(document))
    office.lose_database()
    office.cli("rebuild", expect=1)
    assert office.states() == {"blocked"} and ("missing", "0000.pdf") in findings(office)
    assert (
        "no revision of this" in office.cli("recover", document, "--from", other, expect=2).stderr
    )
    office.cli("recover", document, "--from", copy)
    assert findings(office) == [("missing", "0000.json")]
    (office.parts(document) / "0000.json").write_bytes(before["0000.json"])
    assert contents(office.parts(document)) == before and findings(office, expect=0) == []
    assert office.run().renewed == 0 and office.info(document).name == "sample0.pdf"
    assert_whole(office, revisions=3)


def test_a_document_that_is_wholly_lost_can_be_closed(office):
    [document] = office.protected()
    shutil.rmtree(office.parts(document))
    office.cli("delete", document, "--reason", "lost", expect=1)
    office.cli("recover", document, "--accept-loss", "--reason", "fire", expect=1)
    office.cli("delete", document, "--reason", "lost")
    assert findings(office, expect=0) == [] == office.documents()


def test_verify_finds_a_lost_folder_that_an_older_database_never_knew(office, replica):
    office.protected()
    restore = office.back_up_database()
    [document] = office.protected()
    shutil.rmtree(office.parts(document))
    restore()
    assert [kind for kind, _ in findings(office)] == ["missing"] * 3
    assert [kind for kind, _ in findings(office, "--repair", expect=0)] == ["repaired"] * 3
    assert office.run().renewed == 0
    assert_whole(office, revisions=2)


def test_a_sound_part_of_the_replica_is_never_replaced(office, replica):
    document = renewed(office, sealed=False)
    theirs = contents(replica / layout.folder_of(document))
    (office.parts(document) / "0002.update").unlink()
    office.lose_database()
    replica.rename(office.place / "unmounted")
    assert "replica is needed" in office.cli("rebuild", expect=1).stderr
    office.cli("rebuild", env={"PRESERVATION_REPLICA": str(office.files)})
    for _ in range(2):
        office.cli("renew", document)
    (office.place / "unmounted").rename(replica)

    office.wait(91 * DAY)
    assert not office.run().ok
    assert ("damaged", "0002.update") in findings(office, "--repair")
    assert contents(replica / layout.folder_of(document)) == theirs
    office.cli("recover", document, "--accept-loss", "--reason", "stamped twice")
    assert theirs["0002.update"] in contents(replica / "damaged").values()
    assert office.run().ok
    assert_whole(office, revisions=4)


@pytest.mark.parametrize("database", ["kept", "lost"])
def test_a_hold_outlasts_its_label(office, database):
    [document] = office.protected()
    office.cli("hold", document, "--reason", "lawsuit")
    seal(office)
    (office.parts(document) / "0001.json").unlink()
    if database == "lost":
        office.lose_database()
        office.cli("rebuild", expect=1)
    assert office.info(document).hold and findings(office) == [("missing", "0001.json")]
    assert "label" in office.cli("delete", document, "--reason", "x", expect=1).stderr
    office.cli("renew", document)
    office.cli("recover", document, "--accept-loss", "--reason", "x")
    assert "on hold" in office.cli("delete", document, "--reason", "x", expect=1).stderr
    assert_whole(office, revisions=3)


@pytest.mark.parametrize("witness", ["database", "sealed ledger", "replica"])
def test_a_deleted_document_does_not_come_back_with_its_folder(office, request, witness):
    if witness == "replica":
        request.getfixturevalue("replica")
    kept, gone = office.protected(2)
    shutil.copytree(office.parts(gone), office.place / "folder")
    office.cli("delete", gone, "--reason", "test")
    if witness == "sealed ledger":
        seal(office)
    shutil.copytree(office.place / "folder", office.parts(gone))
    shutil.rmtree(office.folder / "store/deleted")
    if witness == "database":
        assert [kind for kind, _ in findings(office)] == ["leftover", "missing"]
    else:
        office.lose_database()
        office.cli("rebuild")
    assert office.run().ok
    assert [each.id for each in office.documents()] == [kept] and not office.parts(gone).exists()
    assert_whole(office)


def test_a_deleted_document_does_not_come_back_from_the_replica(office, replica):
    _, gone = office.protected(2)
    office.cli("delete", gone, "--reason", "test", env={"PRESERVATION_REPLICA": str(office.files)})
    assert office.run().ok and not (replica / layout.folder_of(gone)).exists()
    assert len(office.documents()) == 1


def test_a_deletion_that_the_replica_refuses_is_told_and_holds_up_nothing(office, replica):
    [gone] = office.protected()
    folder = replica / layout.folder_of(gone)
    folder.symlink_to(folder.rename(office.place / "elsewhere"))  # no store removes a link's target
    office.cli("delete", gone, "--reason", "test", expect=1)
    office.add_samples()
    assert office.run().renewed == 1
    assert "is not finished" in office.cli("status", "--check", expect=1).stdout
    folder.unlink()
    assert office.run().ok and len(office.documents()) == 1


def test_a_document_that_was_added_again_is_not_deleted_when_it_loses_its_label(office):
    [document] = office.protected()
    office.cli("delete", document, "--reason", "test")
    office.wait(HOUR)
    office.cli("add", office.files / "sample0.pdf")
    seal(office)
    (office.parts(document) / "0000.json").unlink()
    office.lose_database()
    office.cli("rebuild", expect=1)
    assert office.info(document).revisions == 2


OTHER_FILES = [
    "ledger/000001.jsonl",
    "ledger/000002.jsonl",
    "ledger/000002.tst",
    "policies/0002",
    "trust/sets/000001.json",
    "trust/certificates/*",
    "deleted/*/*",
]


@pytest.mark.parametrize("harm", ["lost", "damaged"])
def test_every_other_file_is_checked_and_repaired(office, replica, harm):
    _, gone = office.protected(2)
    office.cli("delete", gone, "--reason", "test")
    office.cli("policy", "load", "post-quantum-2035")
    seal(office)
    sound = {
        path: path.read_bytes() for p in OTHER_FILES for path in office.folder.glob(f"store/{p}")
    }
    assert len(sound) == len(OTHER_FILES)

    def do_harm():
        for path in sound:
            path.unlink() if harm == "lost" else spoil(path, 0 if "deleted" in path.parts else -3)

    do_harm()
    kind = "missing" if harm == "lost" else "damaged"
    assert set(findings(office)) >= {(kind, path.name) for path in sound}
    assert findings(office, "--repair", expect=0) == sorted(("repaired", p.name) for p in sound)
    do_harm()
    office.lose_database()
    office.cli("rebuild")
    assert {path: path.read_bytes() for path in sound} == sound
    assert_whole(office, revisions=2)


def test_a_lost_policy_is_told_until_one_is_loaded(office):
    office.cli("policy", "load", "post-quantum-2035")
    office.protected()
    (office.folder / "store/policies/0002").unlink()
    office.lose_database()
    assert "policies/0002" in office.cli("rebuild", expect=1).stdout
    assert "policy load" in office.cli("run", "--once", expect=1).stdout
    office.cli("policy", "load", "post-quantum-2035")
    assert office.run().ok
    assert_whole(office)


@pytest.mark.parametrize(("lost", "database"), [(2, "lost"), (3, "kept")])
def test_sealing_goes_on_after_a_stretch_is_lost_for_good(office, lost, database):
    document = renewed(office, sealed=True)
    office.cli("renew", document)
    seal(office)
    for path in office.folder.glob(f"store/ledger/00000{lost}.*"):
        path.unlink()
    if database == "lost":  # the stretch after the gap still tells of the last revision
        last = (office.parts(document) / "0003.update").rename(office.place / "last")
        office.lose_database()
        assert "0003.update is missing" in office.cli("rebuild", expect=1).stdout
        last.rename(office.parts(document) / "0003.update")
    assert ("missing", f"00000{lost}.jsonl") in findings(office)
    office.cli("recover", "--accept-loss", "--reason", "fire")
    for _ in range(2):
        office.wait(DAY)
        office.export(document)
        assert office.run().ok
    assert (office.folder / "store/ledger/000004.tst").exists()
    assert_whole(office, revisions=4)


@pytest.mark.parametrize("then", ["put back", "given up"])
def test_no_stretch_takes_the_name_of_a_last_one_that_is_away(office, then):
    renewed(office, sealed=True)
    last = max(office.folder.glob("store/ledger/*.jsonl"))
    away = last.rename(office.place / "away")
    office.lose_database()
    office.cli("rebuild", expect=1)
    office.wait(DAY)
    assert f"{last.name} is missing" in office.cli("run", "--once", expect=1).stdout
    assert not last.exists()

    if then == "put back":
        away.rename(last)
    else:
        office.cli("recover", "--accept-loss", "--reason", "fire")
    for _ in range(2):
        office.wait(DAY)
        office.cli("policy", "load", "post-quantum-2035")
        assert office.run().ok
    assert_whole(office, revisions=3)


def test_another_archives_store_is_no_replica(office, tmp_path):
    (tmp_path / "other").mkdir()
    other = Office(tmp_path / "other", office.sandbox)
    other.protected()
    ours = office.protected()
    office.configure(replica=other.folder / "store")
    assert "another archive" in office.cli("run", "--once", expect=1).stdout
    assert [each.id for each in office.documents()] == ours


def test_a_replica_that_was_emptied_is_filled_by_the_next_pass(office, replica):
    office.protected(2)
    shutil.rmtree(replica)
    replica.mkdir()
    assert office.run().ok
    assert contents(replica / "documents") == contents(office.folder / "store/documents")


def test_imported_records_are_no_strays_and_only_sound_ones_are_copied(office, replica):
    [document] = office.add_samples()
    sound, damaged = (
        layout.imported_name(1, hashlib.sha256(each).hexdigest()) for each in (b"one", b"two")
    )
    (office.parts(document) / sound).write_bytes(b"one")
    (office.parts(document) / damaged).write_bytes(b"tw0")
    with office.repository() as repository:
        copy_document(repository.store, repository.replica, document, [])
    copied = {each.name for each in (replica / layout.folder_of(document)).glob("*.ers")}
    assert copied == {sound}
    assert "stray" not in {each["kind"] for each in office.json("verify", expect=None)}
