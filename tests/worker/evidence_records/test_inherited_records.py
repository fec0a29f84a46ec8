"""A later version starts with an earlier one's bytes, so that one's evidence records prove it too."""

import pytest

from preservation.sandbox.samples import add_validation_data, blank_pdf, sign
from tests.helpers.crafting import updated
from tests.helpers.office import DAY, YEAR, assert_whole
from tests.helpers.records import foreign_record, next_day, report_on_proof


@pytest.fixture
def versions(office, provider):
    """The second was countersigned after the first one's signer had expired."""
    office.configure(renew_with="evidence-records")
    first = office.add(sign(blank_pdf("lease"), provider.issue("Landlord", life=60 * DAY)))
    for _ in range(3):
        next_day(office)
    office.wait(YEAR)
    countersigned = sign(office.export(first).read_bytes(), provider.issue("Tenant"))
    second = office.add(countersigned, "countersigned.pdf")
    for _ in range(3):
        assert next_day(office).ok
    assert office.info(second).previous_version == first
    return first, second


@pytest.mark.both_databases
def test_a_countersigned_export_passes_with_the_records_of_its_first_bytes(office, versions):
    assert_whole(office)
    assert report_on_proof(office, versions[1]).verdict == "passed"
    office.lose_database()
    office.cli("rebuild")
    assert {each.verdict for each in office.documents()} == {"passed"}


@pytest.mark.parametrize("is_first_deleted", [False, True])
def test_those_records_are_renewed_and_hashed_anew_for_it(office, versions, is_first_deleted):
    first, second = versions
    if is_first_deleted:
        office.cli("delete", first, "--reason", "superseded")
    for digest in ("sha512", "sha384", "sha512"):
        office.configure(digest=digest)
        assert next_day(office).ok and next_day(office).ok
        office.wait_until_due()
        assert office.run().ok
    assert_whole(office)
    assert report_on_proof(office, second).verdict == "passed"
    renewals = office.sql("SELECT subject, follows FROM leaves WHERE follows LIKE '%.%'")
    assert renewals and len(renewals) == len(set(renewals))


def test_a_record_that_came_with_the_first_version_proves_the_next(office, provider):
    landlord = provider.issue("Landlord", life=60 * DAY)
    pdf = add_validation_data(sign(blank_pdf("lease"), landlord), provider, landlord)
    office.write("lease.pdf.ers", foreign_record(provider, pdf))
    office.wait(YEAR)
    first = office.add(pdf, "lease.pdf")
    for _ in range(3):
        next_day(office)
    office.wait_until_due()
    assert office.run().ok
    office.wait(2 * YEAR)  # so that the record's own token has expired too
    second = office.add(sign(pdf, provider.issue("Tenant")), "countersigned.pdf")
    office.cli("delete", first, "--reason", "superseded")
    for digest in ("sha512", "sha384"):
        office.configure(digest=digest)
        assert next_day(office).ok and next_day(office).ok
    assert_whole(office)
    assert report_on_proof(office, second).verdict == "passed"


def test_an_unsigned_file_is_not_judged_as_a_change_to_its_earlier_version(office):
    office.configure(renew_with="evidence-records")
    draft = blank_pdf("minutes")
    office.add(draft, allow_unsigned=True)
    next_day(office)

    def remove_text(writer):
        page, _ = writer.find_page_for_modification(0)
        del page.get_object()["/Contents"]
        writer.mark_update(page)

    later = office.add(updated(draft, remove_text), "later.pdf", allow_unsigned=True)
    next_day(office)
    assert_whole(office)
    assert report_on_proof(office, later).verdict == "passed"
