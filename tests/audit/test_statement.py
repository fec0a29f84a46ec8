"""`policy statement` follows the settings, and keeps their secrets."""

from tests.helpers.todo import fingerprint


def test_it_states_this_archives_own_choices(office, provider):
    before = office.cli("policy", "statement").stdout
    assert fingerprint(provider.root) in before and "claims no conformance" in before
    assert "PAdES B-LTA" in before and "renewed 365 days before" in before
    tsa = {"url": "http://127.0.0.1/key-1", "username": "anna-2", "password": "secret-3"}
    office.configure(tsa=[tsa], renew_with="evidence-records", renew_before="200d")
    office.cli("policy", "load", "post-quantum-2035")
    [after] = office.json("policy", "statement")
    words = " ".join(point for each in after["sections"] for point in each["points"])
    assert "PAdES B-LTA" not in words and "renewed 200 days before" in words
    assert after["policy_version"] == 2 and "TSA 1 is 127.0.0.1." in words
    assert not any(each in words for each in ("key-1", "anna-2", "secret-3", str(office.place)))


def test_it_admits_that_a_retention_date_can_be_overridden(office):
    [document] = office.add_samples()
    office.cli("edit", document, "--retain-until", "2099-01-01")
    office.cli("delete", document, "--reason", "asked", "--early")
    assert "overrides that date" in office.cli("policy", "statement").stdout
