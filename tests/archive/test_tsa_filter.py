"""Finding the documents whose proof rests on a TSA."""

import pytest

from preservation.sandbox.samples import add_document_timestamp, blank_pdf, sign, signed_pdf
from preservation.x509.certificate import read_certificate
from tests.helpers.office import HOUR


def name_of(provider):
    return read_certificate(provider.tsa.der).name


def names(office, *arguments):
    return [each["name"] for each in office.json(*arguments)]


@pytest.mark.both_databases
def test_every_stamp_in_a_document_finds_it(office):
    other, signer = office.sandbox.provider("other"), office.provider.issue("Signer")
    office.write("earlier.pdf", add_document_timestamp(sign(blank_pdf("a"), signer), other))
    office.write("inside.pdf", sign(blank_pdf("b"), signer, other))
    office.write("neither.pdf", signed_pdf(office.sandbox, "B-T", "c"))
    office.cli("add", office.files)
    by_other = "list", "--tsa", name_of(other).upper()
    assert names(office, *by_other) == ["earlier.pdf", "inside.pdf"]
    office.wait(HOUR)
    office.run()
    assert {each.tsa for each in office.documents()} == {name_of(office.provider)}
    assert names(office, *by_other) == ["earlier.pdf", "inside.pdf"]
    assert len(names(office, "list", "--tsa", "first")) == 3
    assert names(office, "list", "--tsa", "nobody") == []

    what_if = "forecast", "--distrust", office.write("tsa.der", other.tsa.der)
    assert names(office, *what_if, "--list") == ["earlier.pdf", "inside.pdf"]
    assert office.json(*what_if)[0]["affected"] == 2
    assert "needs --distrust" in office.cli("forecast", "--list", expect=2).stderr


def test_the_stamps_of_evidence_records_find_it(office):
    first, second = office.sandbox.provider("early"), office.sandbox.provider("late")
    office.configure(renew_with="evidence-records", tsa=[{"url": first.tsa_url, "name": "one"}])
    office.protected()
    office.configure(tsa=[{"url": second.tsa_url, "name": "two"}])
    assert names(office, "list", "--tsa", name_of(second)) == []
    office.wait_until_due()
    office.run()
    for tsa in ("early TSA", name_of(second), "two"):
        assert names(office, "list", "--tsa", tsa) == ["sample0.pdf"], tsa
