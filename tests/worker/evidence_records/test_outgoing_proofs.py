"""What goes out passes for whoever gets it, for as long as the archive says."""

import pytest

from preservation.sandbox.samples import signed_pdf
from preservation.web.downloads import proof_file
from tests.helpers.office import DAY, YEAR
from tests.helpers.records import add_second_provider, foreign_record, next_day, report_on_proof


def assert_export_lasts(office, document, **options):
    info = office.info(document)
    assert info.state == "protected"
    for at in (office.now, info.protected_until - DAY):
        assert report_on_proof(office, document, at=at, **options).verdict == "passed"


def test_after_both_tsas_have_fallen_in_turn(office, provider):
    second = add_second_provider(office)
    [document] = office.protected()
    office.wait(2 * YEAR + 100 * DAY)
    for each in (second, provider):
        each.revoke(each.tsa)
        each.roll_over()
        next_day(office)
        next_day(office)
        office.wait(30 * DAY)
    office.run()
    assert_export_lasts(office, document)


@pytest.mark.parametrize("strict_at_first", [True, False])
def test_under_strict_rules_the_originals_record_goes_along(office, strict_at_first):
    office.configure(renew_with="evidence-records", strict_revocation=strict_at_first)
    [document] = office.add_samples(level="B-B")
    office.settle()
    next_day(office)
    office.configure(strict_revocation=True)
    office.wait(3 * YEAR)
    assert office.run().ok and office.states() == {"protected"}
    file = office.place / "out.pdf"
    for what, place in ((document, file), ("--all", "all"), ("--package", "bag")):
        told = office.cli("export", what, "-o", office.place / place).stdout
        assert "EU DSS cannot use" in " ".join(told.split())
    with office.repository() as repository:
        assert proof_file(repository, document, 1).headers["Preservation-Earlier-Records"] == "1"
    [report] = office.json("inspect", file, "--evidence-record", f"{file}.ers")
    assert report["verdict"] == "passed" and len(list(office.place.glob("out.pdf.*ers"))) == 2


def test_no_earlier_record_goes_with_a_file_that_passes_alone(office):
    [document] = office.protected()
    next_day(office)
    file = office.place / "out/deed.pdf"
    file.parent.mkdir()
    office.cli("export", document, "-o", file, "--evidence-record", f"{file}.ers")
    office.cli("renew", document)  # its new revision has no record yet
    told = office.cli("export", document, "-o", file).stdout
    told += office.cli("export", "--package", "-o", file.parent / "bag").stdout
    assert not list(file.parent.rglob("*.ers")) and "EU DSS" not in told
    assert office.inspect(file).verdict == "passed"


def test_after_an_import_during_an_outage_of_its_tsas_ca(office):
    theirs = office.sandbox.provider("theirs")
    pdf = signed_pdf(office.sandbox, "B-LT", "old")
    office.write("old.pdf.ers", foreign_record(theirs, pdf))
    office.wait(2 * YEAR + 100 * DAY)
    document = office.add(pdf, "old.pdf")
    theirs.behaviour.ocsp_down = theirs.behaviour.crl_down = True
    office.run()
    theirs.behaviour.ocsp_down = theirs.behaviour.crl_down = False
    for _ in range(3):
        next_day(office)
    assert_export_lasts(office, document)


def test_the_only_token_of_a_budget_goes_to_the_record(office, provider):
    office.configure(tsa=[{"url": provider.tsa_url, "budget": 1, "budget_period": "year"}])
    documents = office.add_samples(3)
    office.run()
    assert office.tokens == 0
    for document in documents:
        assert_export_lasts(office, document)
