"""In every archive, evidence records catch the documents whose own time-stamps fail them."""

import pikepdf
import pytest

from preservation.sandbox.samples import blank_pdf, write_samples
from preservation.x509.certificate import read_certificate
from tests.helpers.office import DAY, HOUR, YEAR, assert_whole
from tests.helpers.records import (
    add_second_provider,
    next_day,
    proof_of,
    report_on_proof,
    tree_files,
    verdict_without_record,
)


def ways(office):
    return {(each.state, each.verdict, each.protected_by) for each in office.documents()}


STAMPS = "SELECT COUNT(token_time) FROM revisions"
CARRIED = {("protected", "passed", "evidence-record")}
STAMPED = {("protected", "passed", "document-timestamp")}


@pytest.mark.quick
def test_every_revision_joins_a_tree_and_there_is_one_tree_a_day(office):
    [first] = office.protected()
    for revision in (0, 1):
        assert report_on_proof(office, first, revision).evidence_record.verdict == "passed"
    for _ in range(3):
        office.wait(HOUR)
        [last] = office.protected()
    assert len(tree_files(office)) == 1
    assert next_day(office).ok and next_day(office).ok
    assert len(tree_files(office)) == 2
    assert report_on_proof(office, last).evidence_record.intact
    assert ways(office) == STAMPED and not any(each.warnings for each in office.documents())


@pytest.mark.both_databases
def test_every_document_outlives_the_compromise_of_its_tsa(office, provider):
    its_tsa = add_second_provider(office).tsa
    with office.open() as archive:
        archive.add(
            write_samples(office.sandbox),
            office.write("plain.pdf", blank_pdf("x")),
            allow_unsigned=True,
        )
    office.wait(HOUR)
    office.settle()
    assert next_day(office).ok and ways(office) == STAMPED
    office.wait(3 * YEAR - 30 * DAY)
    provider.revoke(provider.tsa)
    stamps = office.sql(STAMPS)
    assert next_day(office).ok
    assert ways(office) == CARRIED and office.sql(STAMPS) == stamps
    for document in office.documents():
        assert "needs its evidence record" in document.warnings[0]
        assert verdict_without_record(office, document.id) == "indeterminate"
        report = report_on_proof(office, document.id)
        assert (report.verdict, report.protected_until) == ("passed", document.protected_until)
        assert report.evidence_record.stamps[0].tsa == read_certificate(its_tsa.der).name
        coverage = office.detail(document.id).coverage
        assert coverage.covered and all(s.in_record or s.end < office.now for s in coverage.spans)
    for _ in range(12):
        office.wait(YEAR - DAY)
        assert office.run().ok and ways(office) == CARRIED
    assert office.sql(STAMPS) == stamps
    assert {report_on_proof(office, each.id).verdict for each in office.documents()} == {"passed"}
    assert_whole(office)


def test_a_record_made_after_the_compromise_saves_nothing(office, provider):
    office.protected()
    office.wait(3 * YEAR - 30 * DAY)
    add_second_provider(office)
    provider.revoke(provider.tsa, office.now - YEAR)
    for _ in range(3):
        next_day(office)
        assert {(state, verdict) for state, verdict, _ in ways(office)} == {
            ("unproven", "indeterminate")
        }


def test_the_net_moves_to_a_provider_that_is_added_later(office, provider):
    office.protected()
    office.wait(YEAR)
    add_second_provider(office)
    assert next_day(office).ok and next_day(office).ok and len(tree_files(office)) == 2
    office.wait(YEAR + 100 * DAY)
    provider.revoke(provider.tsa)
    assert next_day(office).ok and ways(office) == CARRIED


def test_when_the_records_tsa_is_compromised_the_documents_get_new_records(office):
    second = add_second_provider(office)
    [document] = office.protected()
    next_day(office)
    second.revoke(second.tsa)
    second.roll_over()
    assert next_day(office).ok and ways(office) == STAMPED
    assert len(office.events("revocation", "found")) == 1
    record = report_on_proof(office, document).evidence_record
    assert record.verdict == "passed" and record.proved_at > office.now - DAY


def test_fifty_documents_outlive_their_tsa_on_ten_tokens_a_year(office, provider):
    office.configure(tsa=[{"url": provider.tsa_url, "budget": 10, "budget_period": "year"}])
    office.add_samples(50)
    first, spent = provider.tsa, {}
    while office.now < first.not_after + 2 * YEAR:
        before = provider.requests["token"]
        office.run()
        year = office.now.year
        spent[year] = spent.get(year, 0) + provider.requests["token"] - before
        assert {each.verdict for each in office.documents()} == {"passed"}
        assert office.states() <= {"protected", "due"}, office.now
        office.wait(YEAR / 3)
    office.run()
    assert max(spent.values()) <= 10 and ways(office) == CARRIED | STAMPED
    for document in office.documents()[::7]:
        needs_record = document.protected_by == "evidence-record"
        assert needs_record == any("needs its evidence" in each for each in document.warnings)
        assert needs_record == (office.inspect(office.export(document.id)).verdict != "passed")
        assert report_on_proof(office, document.id).verdict == "passed"


def test_under_a_rate_limit_the_record_comes_first(office, provider):
    office.protected(4)
    end = provider.tsa.not_after
    office.configure(tsa=[{"url": provider.tsa_url, "rate_limit": "1 per 5d"}])
    office.wait(end - office.now - 12 * DAY)
    for _ in range(9):
        office.run()
        assert {each.verdict for each in office.documents()} == {"passed"}
        office.wait(3 * DAY)
    assert office.now > end and office.states() == {"protected"}
    assert ways(office) >= CARRIED


def test_a_document_that_cannot_be_opened_joins_all_the_same(office):
    locked = blank_pdf("x", encryption=pikepdf.Encryption(user="secret", owner="other"))
    document = office.add(locked, allow_unsigned=True)
    office.run()
    assert office.states() == {"blocked"}
    file, record = proof_of(office, document)
    passwords = office.write("passwords.txt", b"secret")
    assert (
        office.inspect(file, evidence_record=record, passwords_file=passwords).verdict == "passed"
    )


def test_a_dry_run_foretells_the_tokens_under_a_budget_and_after_it(office, provider):
    def foretold_and_bought():
        before = office.tokens
        foretold = sum(bool(row["stamp"]) for row in office.json("run", "--dry-run"))
        office.run()
        return foretold, office.tokens - before

    office.protected(4)
    office.wait_until_due()
    office.configure(tsa=[{"url": provider.tsa_url, "name": "first", "budget": 1}])
    assert foretold_and_bought() == (0, 0)
    assert {info.protected_by for info in office.documents()} == {"evidence-record"}
    office.wait(DAY)
    office.configure(tsa=[{"url": provider.tsa_url, "name": "first"}])
    assert foretold_and_bought() == (4, 4)
