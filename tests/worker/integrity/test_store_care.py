"""`verify`, fixity, the replica, `rebuild`, and older backups."""

import errno
import hashlib
import os
import shutil

import pikepdf
import pytest

from preservation.sandbox.samples import blank_pdf
from tests.helpers.office import DAY, HOUR, YEAR, assert_whole, spoil

pytestmark = pytest.mark.both_databases


def found(office, *arguments, expect=1):
    return sorted(
        (each["kind"], each["path"].rpartition("/")[2])
        for each in office.json("verify", *arguments, expect=expect)
    )


@pytest.mark.quick
def test_verify_tells_damaged_missing_and_stray_apart(office):
    damaged, missing, cluttered, sound = office.protected(4)
    assert found(office, expect=0) == []
    spoil(office.parts(damaged) / "0000.pdf")
    (office.parts(missing) / "0001.update").unlink()
    (office.parts(cluttered) / "0007.update").write_bytes(b"x")
    (office.folder / "store/documents/notes.txt").write_bytes(b"x")
    assert found(office) == [
        ("damaged", "0000.pdf"),
        ("missing", "0001.update"),
        ("missing", "0002.update"),  # for all that is known, 0007 is what is left of more revisions
        ("stray", "0007.update"),
        ("stray", "notes.txt"),
    ]
    assert [office.info(each).state for each in (damaged, missing, sound)] == [
        "blocked",
        "blocked",
        "protected",
    ]
    office.cli("export", damaged, "-o", office.place / "out.pdf", expect=1)
    assert not (office.place / "out.pdf").exists()


def test_the_stamps_expose_a_change_that_the_database_was_made_to_fit(office):
    [document] = office.protected()
    part = office.parts(document) / "0001.update"
    spoil(part, -60)
    whole = (office.parts(document) / "0000.pdf").read_bytes() + part.read_bytes()
    office.sql(
        "UPDATE revisions SET sha256 = :whole, part_sha256 = :part WHERE number = 1",
        whole=hashlib.sha256(whole).hexdigest(),
        part=hashlib.sha256(part.read_bytes()).hexdigest(),
    )
    assert found(office) == [("damaged", "0001.update")]


def test_a_damaged_document_is_not_stamped_and_recovers_when_restored(office):
    damaged, _ = office.protected(2)
    original = spoil(office.parts(damaged) / "0000.pdf")
    office.wait_until_due()
    assert (office.run().renewed, office.info(damaged).state) == (1, "blocked")
    (office.parts(damaged) / "0000.pdf").write_bytes(original)
    office.wait(DAY)
    assert office.run().ok
    assert_whole(office, revisions=3)


def test_an_unsound_part_is_not_adopted_and_no_gap_is_filled(office):
    first, second = office.add_samples(2)
    (office.parts(first) / "0001.update").write_bytes(b"\n1 0 obj null endobj\n")
    (office.parts(second) / "0002.update").write_bytes(b"x")
    assert office.run().failed == 2
    assert (office.states(), office.tokens) == ({"blocked"}, 0)


def test_every_document_is_read_within_the_period_a_slice_at_a_time(office):
    office.configure(fixity_period="12d")
    office.protected(12)
    per_day = []
    for _ in range(12):
        office.wait(DAY)
        before = len(office.events("fixity"))
        office.run()
        per_day.append(len(office.events("fixity")) - before)
    assert len({each.document_id for each in office.events("fixity")}) == 12
    assert max(per_day) <= 4


@pytest.fixture
def replica(office):
    (office.place / "replica").mkdir()
    office.configure(replica=office.place / "replica")
    return office.place / "replica"


@pytest.mark.quick
def test_each_store_repairs_the_other(office, replica):
    first, second = office.protected(2)
    spoil(office.parts(first) / "0001.update")
    (office.parts(first) / "0000.json").unlink()
    spoil(replica / "documents" / second[:2] / second / "0000.pdf")
    assert [kind for kind, _ in found(office)] == ["damaged", "damaged", "missing"]
    office.wait(91 * DAY)
    assert office.run().ok
    assert_whole(office, revisions=2)
    assert len(list((office.folder / "store/damaged").glob("*/*"))) == 1


def test_verify_repairs_on_request(office, replica):
    [document] = office.protected()
    (office.parts(document) / "0000.pdf").unlink()
    assert "verify --repair" in office.cli("verify", expect=1).stdout
    assert "verify --repair" in office.cli("status", "--check", expect=2).stdout
    assert found(office, "--repair", expect=0) == [("repaired", "0000.pdf")]
    assert "--repair" not in office.cli("status", "--check", expect=1).stdout
    assert office.info(document).state == "protected"


def test_verify_withdraws_a_passs_call_for_a_repair_that_was_made(office):
    [document] = office.protected()
    part = office.parts(document) / "0000.pdf"
    sound = spoil(part)
    office.wait(91 * DAY)
    assert not office.run().ok
    assert "verify --repair" in office.cli("status", "--check", expect=2).stdout
    office.cli("verify", "--repair", expect=1)
    assert office.info(document).state == "blocked"
    part.write_bytes(sound)  # from a backup
    office.cli("verify")
    assert "--repair" not in office.cli("status", "--check", expect=1).stdout


def test_the_replica_alone_is_enough_to_rebuild(office, replica):
    office.protected(2)
    office.lose_database()
    shutil.rmtree(office.folder / "store")
    shutil.copytree(replica, office.folder / "store")
    office.cli("rebuild")
    assert office.run().ok
    assert_whole(office, revisions=2)


@pytest.mark.quick
def test_rebuild_restores_names_revisions_deadlines_and_the_sealed_ledger(office, provider):
    first, _ = office.protected(2)
    office.cli("edit", first, "--reference", "A-1", "--tag", "deeds")
    office.cli("policy", "load", "post-quantum-2035")
    office.wait_until_due()
    office.run()

    def facts():
        keys = (
            "id",
            "name",
            "revisions",
            "protected_until",
            "reference",
            "tags",
            "added_at",
            "verdict",
        )
        tokens = office.sql(
            "SELECT sha256, token_serial, token_time FROM revisions ORDER BY sha256"
        )
        return [[each[key] for key in keys] for each in office.json("list")], tokens

    before, ledger, asked = (
        facts(),
        office.sql("SELECT hash FROM events ORDER BY id"),
        provider.requests.total(),
    )
    office.lose_database()
    assert "preservation rebuild" in office.cli("list", expect=2).stderr
    office.cli("rebuild")
    assert (facts(), provider.requests.total()) == (before, asked)
    assert office.sql("SELECT hash FROM events ORDER BY id")[: len(ledger)] == ledger
    assert office.json("policy", "show")[0]["version"] == 2
    assert office.run().renewed == 0
    assert_whole(office, revisions=3)


@pytest.mark.sqlite_only
def test_rebuild_replaces_a_damaged_database_file(office):
    office.protected()
    office.lose_database()
    (office.folder / "archive.db").write_bytes(b"not a database" * 999)
    assert "preservation rebuild" in office.cli("list", expect=1).stderr
    office.cli("rebuild")
    assert office.run().ok
    assert_whole(office, revisions=2)


def test_an_older_backup_catches_up_by_itself(office):
    old, gone = office.protected(2)
    restore = office.back_up_database()
    office.wait(YEAR)
    [new] = office.protected()
    office.cli("renew", old)
    office.cli("hold", old)
    office.cli("delete", gone, "--reason", "test")
    tokens = office.tokens
    restore()
    assert {each["kind"] for each in office.json("verify") if each["id"] == gone} == {"leftover"}
    office.wait(HOUR)
    assert office.run().ok
    assert {each.id: each.revisions for each in office.documents()} == {old: 3, new: 2}
    assert office.info(old).hold and office.tokens == tokens
    assert_whole(office)


def test_a_bad_sector_is_damage_to_one_document_and_stops_no_other(office, replica, monkeypatch):
    bad, other = office.protected(2)
    part, read = office.parts(bad) / "0001.update", os.pread
    sector = part.open("rb")  # kept open, so that no other file gets its inode
    spoil(office.parts(other) / "0001.update")

    def failing(descriptor, length, start):
        if os.path.sameopenfile(descriptor, sector.fileno()):
            raise OSError(errno.EIO, "Input/output error")
        return read(descriptor, length, start)

    monkeypatch.setattr(os, "pread", failing)
    office.wait(91 * DAY)
    with sector:
        assert not office.run().ok
        assert (office.info(bad).state, office.info(other).state) == ("blocked", "protected")
        assert "move it away" in office.info(bad).reason
        part.rename(office.place / "away")
        office.cli("verify", "--repair")
        assert_whole(office, revisions=2)


def test_a_part_after_a_gap_is_told_of_long_before_the_renewal(office):
    [document] = office.protected()
    (office.parts(document) / "0003.update").write_bytes(b"junk")
    office.wait(91 * DAY)
    assert not office.run().ok and office.info(document).state == "blocked"
    assert "0002.update is missing though" in office.cli("verify", expect=1).stdout
    (office.parts(document) / "0003.update").unlink()
    office.cli("verify")
    assert_whole(office, revisions=2)


@pytest.fixture
def locked(office, replica):
    """The id of a protected document whose password the archive no longer has."""
    passwords = office.write("passwords.txt", b"secret")
    office.configure(passwords_file=passwords)
    pdf = blank_pdf("x", encryption=pikepdf.Encryption(user="secret", owner="secret"))
    document = office.add(pdf, allow_unsigned=True)
    assert office.run().ok
    passwords.write_text("another")
    return document


def test_a_part_that_cannot_be_checked_without_a_password_is_told_of(office, locked):
    (office.parts(locked) / "0002.update").write_bytes(b"junk")
    [finding] = office.json("verify")
    assert finding["path"].endswith("0002.update") and "password" in finding["detail"]
    assert not office.run().ok and office.info(locked).state == "blocked"


def test_the_replica_s_part_is_not_called_sound_without_the_password(office, replica, locked):
    [part] = replica.glob("documents/*/*/0001.update")
    sound = spoil(part)
    [finding] = office.json("verify", "--repair", expect=1)
    assert "password" in finding["detail"] and "accept-loss" not in finding["detail"]
    office.cli("recover", locked, "--accept-loss", "--reason", "slip", expect=None)
    office.run()
    assert part.read_bytes() == sound
