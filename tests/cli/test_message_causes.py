"""Messages that must name the right cause, and count each thing once."""


def test_a_mistyped_certificate_is_not_blamed_on_the_settings(office):
    said = office.cli("forecast", "--distrust", office.place / "typo", expect=2).stderr
    assert "check the path" in said and "settings" not in said


def test_damage_that_is_found_and_then_repaired_counts_once(office):
    (office.place / "replica").mkdir()
    office.configure(replica=office.place / "replica")
    for document in office.protected(2):
        (office.parts(document) / "0001.update").unlink()
    office.cli("verify", expect=1)
    office.cli("verify", "--repair", expect=None)
    assert "files of 2 documents this week" in office.cli("status", expect=None).stdout
