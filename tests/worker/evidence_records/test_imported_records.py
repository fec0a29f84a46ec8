"""An archive moves here from another product, with the evidence records that it made."""

import pytest

from preservation.sandbox.samples import signed_pdf
from tests.helpers import judges
from tests.helpers.office import DAY, YEAR, assert_whole, spoil
from tests.helpers.records import foreign_record, next_day, proof_of, report_on_proof


@pytest.fixture
def delivered(office, provider):
    """Only its record, from a TSA that lasts, still proves the signature."""
    theirs = office.sandbox.provider("theirs")
    theirs.roll_over(9 * YEAR)
    pdf = signed_pdf(office.sandbox, "B-LT", "old")
    office.write("in/old.pdf.ers", foreign_record(theirs, pdf))
    theirs.behaviour.rotates = False
    office.wait(7 * YEAR)
    return office.write("in/old.pdf", pdf)


def test_its_proof_counts_and_is_kept_alive(office, delivered, need):
    need("javac", *judges.BOUNCY_CASTLE)
    made = office.now - 7 * YEAR
    [receipt] = office.json("add", delivered.parent)
    assert office.run().ok and next_day(office).ok
    for _ in range(12):
        office.wait(YEAR - DAY)
        assert office.run().ok
    info, report = office.info(receipt["id"]), report_on_proof(office, receipt["id"])
    assert (info.state, info.protected_by, office.tokens) == ("protected", "evidence-record", 0)
    assert report.verdict == "passed" and abs(report.signatures[0].proved_at - made) < DAY
    assert judges.bouncy_castle_on(proof_of(office, receipt["id"], 0)) == ["accepted"]
    office.lose_database()
    office.cli("rebuild")
    assert office.run().ok
    assert_whole(office)


def test_a_record_that_comes_later_is_taken_in_too(office, delivered):
    record = delivered.with_name("old.pdf.ers")
    kept = record.read_bytes()
    record.unlink()
    office.configure(inboxes=[delivered.parent], inbox_settles_in="0.001s")
    office.run()
    assert office.states() == {"unproven"}
    record.write_bytes(kept)
    office.run()
    next_day(office)
    [document] = office.documents()
    assert (document.state, report_on_proof(office, document.id).verdict) == ("protected", "passed")


@pytest.mark.quick
def test_a_record_that_does_not_fit_is_never_dropped_in_silence(office, provider, delivered):
    office.write("in/old.pdf.ers", foreign_record(provider, b"another file"))
    office.write("in/lost.pdf.ers", foreign_record(provider, b"a third"))
    lost, old = office.json("add", delivered.parent, expect=1)
    assert "not for these bytes" in old["reason"] and "move old.pdf.ers away" in old["reason"]
    assert "taken in with its document" in lost["reason"] and office.documents() == []


@pytest.mark.parametrize("harm", [spoil, lambda path: path.unlink()], ids=["damaged", "lost"])
def test_it_is_replicated_checked_and_repaired(office, delivered, harm):
    (office.place / "replica").mkdir()
    office.configure(replica=str(office.place / "replica"))
    [receipt] = office.json("add", delivered)
    assert office.run().ok and next_day(office).ok
    [stored] = office.parts(receipt["id"]).glob("*.ers")
    sound = stored.read_bytes()
    harm(stored)
    assert [each["path"] for each in office.json("verify", expect=1)] == [str(stored)]
    office.cli("verify", "--repair")
    assert stored.read_bytes() == sound and office.run().ok
    assert_whole(office)
    office.cli("delete", receipt["id"], "--reason", "asked for")
    assert not list(office.place.glob("*/**/documents/**/*.ers"))


def test_when_it_is_lost_for_good_the_document_no_longer_passes(office, delivered):
    [receipt] = office.json("add", delivered)
    assert office.run().ok and next_day(office).ok and office.states() == {"protected"}
    [stored] = office.parts(receipt["id"]).glob("*.ers")
    stored.unlink()
    office.cli("verify", expect=1)
    assert "--accept-loss" in " ".join(office.run().problems) and office.states() == {"unproven"}
    office.cli("recover", receipt["id"], "--accept-loss", "--reason", "fire")
    assert office.run().ok
    assert office.states() == {"unproven"} and office.json("verify") == []


def test_add_says_of_an_altered_file_what_the_next_pass_says(office, provider):
    altered = signed_pdf(office.sandbox, "B-LT", "deed").replace(b"%PDF-1.", b"%PDF-2.", 1)
    office.write("in/deed.pdf.ers", foreign_record(provider, altered))
    [receipt] = office.json("add", office.write("in/deed.pdf", altered))
    at_intake = office.info(receipt["id"])
    office.run()
    for info in (at_intake, office.info(receipt["id"])):
        assert (info.state, info.verdict) == ("unproven", "failed")
        assert info.protected_by != "evidence-record"
