"""Whether a document has a second provider follows from its tokens, and not from the settings."""

import pytest

from preservation.sandbox.tokens import TsaFault
from tests.helpers.office import DAY, YEAR
from tests.helpers.records import add_second_provider, next_day, tree_files
from tests.helpers.xml_signing import INVOICE, sign_xml


def on_one_provider(office):
    with office.open() as archive:
        listed = {each.id for each in archive.documents(one_provider=True)}
        assert archive.status().one_provider == len(listed)
    return listed


def verdicts_after_compromise(office, provider):
    provider.revoke(provider.tsa)
    provider.roll_over()
    next_day(office)
    return {each.verdict for each in office.documents()}


@pytest.mark.both_databases
@pytest.mark.parametrize("fallen", ["sandbox", "second"])
def test_a_document_from_an_outage_gains_the_provider_that_was_down(office, provider, fallen):
    add_second_provider(office)
    provider.behaviour.tsa_fault = TsaFault.DOWN
    [early] = office.add_samples(level="B-B")
    for _ in range(3):
        next_day(office)
    assert on_one_provider(office) == {early}

    provider.behaviour.tsa_fault = None
    office.add_samples(level="B-B")
    for _ in range(3):
        assert next_day(office).ok
    assert on_one_provider(office) == set()
    trees = len(tree_files(office))
    office.wait(2 * YEAR + 100 * DAY)
    assert office.run().ok and len(tree_files(office)) == trees
    assert verdicts_after_compromise(office, office.sandbox.provider(fallen)) == {"passed"}


@pytest.mark.parametrize("fallen", ["sandbox", "second"])
def test_signed_xml_keeps_both_providers_after_its_own_stamps_have_ended(office, provider, fallen):
    add_second_provider(office)
    office.add(sign_xml(INVOICE, provider.issue("Seller")), "invoice.xml")
    for _ in range(4):
        next_day(office)
    for _ in range(4):
        office.wait(2 * YEAR - 50 * DAY)
        assert office.run().ok and on_one_provider(office) == set()
    assert verdicts_after_compromise(office, office.sandbox.provider(fallen)) == {"passed"}


def test_records_in_place_of_stamps_get_a_second_provider_only_if_asked(office):
    office.configure(renew_with="evidence-records")
    add_second_provider(office)
    [document] = office.protected()
    next_day(office)
    assert on_one_provider(office) == {document}
    office.configure(two_providers=True)
    next_day(office)
    assert on_one_provider(office) == set()
