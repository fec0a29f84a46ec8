"""`renew_with = "evidence-records"`: a file gains its validation data once, and no time-stamp."""

from dataclasses import asdict

import pytest

from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import blank_pdf, sign, write_samples
from tests.helpers import judges
from tests.helpers.office import DAY, HOUR, YEAR, assert_whole
from tests.helpers.records import (
    add_second_provider,
    end_hash,
    next_day,
    proof_of,
    report_on_proof,
    tree_files,
)


@pytest.fixture(autouse=True)
def by_records(office):
    office.configure(renew_with="evidence-records", fixity_period="100y")


def live_for(office, years):
    for _ in range(years):
        office.wait(YEAR - DAY)
        assert office.states() <= {"protected", "due"}, office.now
        assert office.run().ok and office.states() == {"protected"}, office.now


@pytest.mark.quick
def test_each_level_gains_its_data_once_and_no_token_is_spent_on_a_file(office, need):
    need("qpdf", "pdfsig")
    with office.open() as archive:
        archive.add(write_samples(office.sandbox))
    office.wait(HOUR)
    office.settle()
    assert next_day(office).ok and office.states() == {"protected"}
    live_for(office, 7)
    assert office.tokens == 0
    for document in office.documents():
        assert (document.verdict, document.protected_by) == ("passed", "evidence-record")
        assert document.revisions <= 2 and not document.warnings
        file, record = proof_of(office, document.id)
        assert judges.qpdf_complaints(file) == [] and judges.pdfsig_valid(file) >= 1
        assert office.inspect(file).verdict == "indeterminate"
        assert office.inspect(file, evidence_record=record).verdict == "passed"


def test_500_documents_pass_after_30_years_a_change_of_hash_and_a_rebuild(office, provider):
    office.configure(digest="sha256")
    office.add_samples(500)
    assert office.run().ok and office.states() == {"protected"}
    live_for(office, 8)
    policy = end_hash(office, "SHA-256", office.now + 3 * YEAR)
    provider.suite = Suite("secp384r1", "sha512")
    provider.roll_over()
    live_for(office, 12)
    office.lose_database()
    office.cli("rebuild")
    assert {each.verdict for each in office.documents()} == {"passed"}
    assert office.run().ok
    live_for(office, 11)
    assert office.tokens == 0 and len(tree_files(office)) <= 30
    assert {(each.verdict, each.revisions) for each in office.documents()} == {("passed", 2)}
    for document in office.documents()[::100]:
        report = report_on_proof(office, document.id, policy=policy)
        assert (report.verdict, report.protected_until) == ("passed", document.protected_until)
        assert {each.hash for each in report.evidence_record.stamps} == {"sha256", "sha512"}
    assert_whole(office)


@pytest.mark.both_databases
def test_a_renewal_reads_no_document_and_leaves_what_a_judgement_would(office):
    [first] = office.protected()
    next_day(office)
    office.protected(2)
    ended = office.info(first).protected_until
    office.wait_until_due()
    assert office.states() == {"due"}
    report = office.run()
    assert (report.ok, report.examined, len(tree_files(office))) == (True, 0, 3)

    def rows():
        dependency_sets = office.sql(
            "SELECT dependency_set, deadline, stamped_at FROM documents ORDER BY id"
        )
        return list(map(asdict, office.documents())), dependency_sets

    extended = rows()
    office.sql("UPDATE documents SET next_attempt_at = added_at")
    assert office.run().examined == 3 and rows() == extended
    office.wait(2 * YEAR)
    [then] = office.json("audit", first, "--at", (ended + DAY).isoformat())
    assert (then["state"], then["verdict"]) == ("protected", "passed")


def test_no_document_stays_protected_when_its_records_tsa_is_compromised(office, provider):
    office.protected(2)
    office.wait_until_due()
    assert office.run().ok and len(tree_files(office)) == 2
    renewing_tsa = provider.tsa
    office.wait(YEAR + 30 * DAY)  # the first token has run out
    provider.revoke(renewing_tsa)
    next_day(office)
    assert {each.verdict for each in office.documents()} == {"indeterminate"}
    assert "2 documents lapsed" in office.cli("status", "--check", expect=2).stdout


@pytest.mark.parametrize("fallen", ["sandbox", "second"])
def test_under_two_providers_either_may_fall(office, fallen):
    add_second_provider(office)
    office.configure(two_providers=True)
    office.protected(2)
    live_for(office, 7)
    provider = office.sandbox.provider(fallen)
    for each in provider.authorities[1:]:
        provider.revoke(each, reason="ca_compromise")
    for _ in range(2):
        next_day(office)
        assert {each.verdict for each in office.documents()} == {"passed"}


def test_a_near_deadline_does_not_wait_for_the_next_day(office, provider):
    office.protected()
    document = office.add(sign(blank_pdf("x"), provider.issue("Ann", life=3 * HOUR)))
    office.settle()
    assert office.info(document).state == "protected"
    live_for(office, 8)
    assert report_on_proof(office, document).verdict == "passed"


def test_a_record_that_cannot_be_renewed_is_told_of_in_time(office, provider):
    provider.behaviour.rotates = False
    [document] = office.protected()
    office.wait_until_due()
    office.run()
    told = office.cli("status", "--check", expect=1).stdout
    assert "1 document waiting for an evidence record" in told and "would not extend" in told
    office.wait(office.info(document).protected_until - office.now - 20 * DAY)
    office.run()
    assert "19 days left" in office.cli("status", "--check", expect=2).stdout
    provider.roll_over()
    assert next_day(office).ok and office.states() == {"protected"}
    office.cli("status", "--check")


def test_the_choice_can_be_undone_while_the_file_still_passes_by_itself(office):
    [old] = office.protected()
    live_for(office, 7)
    next_day(office)
    [young] = office.protected()
    office.configure(renew_with="document-timestamps")
    assert next_day(office).ok and office.states() == {"protected"} and office.tokens == 1
    assert office.info(young).protected_by == "document-timestamp"
    assert office.info(old).protected_by == "evidence-record" and office.info(old).warnings


def test_others_accept_each_kind_of_record(office, provider, need, tmp_path):
    need("javac", "openssl", *judges.BOUNCY_CASTLE)
    office.configure(digest="sha256")
    alone = office.add(blank_pdf("alone in its tree"), allow_unsigned=True)
    office.run()
    office.wait(DAY)
    documents = [alone, *office.protected(3)]
    proofs = [proof_of(office, each) for each in documents]
    for years, digest in [
        (6, "sha256"),
        (5, "sha256"),
        (5, "sha256"),
        (1, "sha3_512"),
        (10, "sha3_512"),
        (1, "sha384"),
    ]:
        office.configure(digest=digest)
        live_for(office, years)
        proofs += [proof_of(office, each) for each in documents]
    assert judges.bouncy_castle_on(*proofs) == ["accepted"] * len(proofs)
    chains = judges.tokens_in(proofs[-1][1].read_bytes())
    assert len(chains) == 3 and len(chains[0]) >= 4 and len(chains[1]) >= 3
    for token in (token for chain in chains for token in chain):
        assert judges.openssl_accepts(token, None, office.sandbox.anchors, tmp_path)
    [mismatch] = judges.bouncy_castle_on((proofs[-2][0], proofs[-1][1]))
    assert "hash not found" in mismatch
