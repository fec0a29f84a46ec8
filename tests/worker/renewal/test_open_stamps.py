"""A TSA works, but the status of its certificate cannot be had. No proof may be lost by that."""

from datetime import UTC, datetime

import pytest

from preservation.archive.ledger.segments import accepted_losses
from preservation.archive.trust.in_force import trust_in_force
from preservation.archive.trust.policies import default_policy
from preservation.evidence.check import Rules
from preservation.evidence.signatures.walk import judge
from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import blank_pdf, sign
from preservation.worker.integrity.sealing import seal_evidence
from tests.helpers.office import DAY, HOUR, YEAR
from tests.helpers.xml_signing import INVOICE, pdf_with, sign_xml


def outage(provider, down=True):
    provider.behaviour.ocsp_down = provider.behaviour.crl_down = down


def wait_until(office, moment):
    office.wait(moment - office.now)


def passes(office, count, step):
    for _ in range(count):
        office.wait(step)
        office.run()


def assert_open(office, document, revisions):
    info = office.info(document)
    assert (info.state, info.revisions) == ("pending", revisions), info
    assert "time-stamp is open" in info.reason


def assert_saved(office, document):
    passes(office, 2, DAY)
    info = office.info(document)
    assert (info.state, info.verdict) == ("protected", "passed"), info
    assert office.inspect(office.export(document)).verdict == "passed"


@pytest.fixture
def tsa(office, sandbox):
    """Under another CA than the signers, so that it can be out of order alone."""
    other = sandbox.provider("other")
    office.configure(tsa=[{"url": other.tsa_url, "name": "other"}])
    return other


@pytest.mark.both_databases
@pytest.mark.parametrize("service", ["ocsp", "crl"])
def test_a_token_is_kept_before_the_old_stamp_runs_out(office, provider, service):
    addresses = {"ocsp_url": None} if service == "crl" else {}
    provider.behaviour.rotates = False
    provider.roll_over(**addresses)
    [document] = office.protected()
    end = office.info(document).protected_until
    wait_until(office, end - 50 * DAY)
    if service == "ocsp":
        office.run()  # the daily watch, whose answer is the last about the old stamp
    wait_until(office, end - 33 * DAY)
    provider.roll_over(**addresses)
    outage(provider)
    sold = provider.requests["token"]
    passes(office, 4, HOUR)
    assert provider.requests["token"] == sold + 1  # the day's probe
    assert office.info(document).revisions == 2

    passes(office, 1, 4 * DAY)
    assert_open(office, document, 3)
    sold = provider.requests["token"]
    passes(office, 3, HOUR)
    assert provider.requests["token"] == sold
    wait_until(office, end + 5 * DAY)
    office.run()
    assert_open(office, document, 3)
    assert office.info(document).verdict == "indeterminate"

    outage(provider, False)
    assert_saved(office, document)
    assert office.info(document).revisions == 4  # the last covers what the CA has said since


def test_a_token_is_kept_before_a_bare_signatures_certificate_expires(office, provider, tsa):
    office.configure(strict_revocation=True)
    document = office.add(sign(blank_pdf("x"), provider.issue("Ann", life=10 * DAY)))
    outage(tsa)
    passes(office, 4, DAY)
    assert_open(office, document, 3)  # the second covers the signer's newer status
    passes(office, 2, 40 * DAY)
    assert_open(office, document, 3)
    outage(tsa, False)
    assert_saved(office, document)


def test_a_token_is_kept_before_an_algorithm_ends(office, provider):
    provider.roll_over(suite=Suite("rsa2048"))
    [document] = office.protected()
    provider.roll_over()
    wait_until(office, datetime(2028, 12, 20, tzinfo=UTC))
    outage(provider)
    office.run()
    assert_open(office, document, 3)
    office.wait(30 * DAY)
    outage(provider, False)
    assert_saved(office, document)


def test_a_token_is_kept_before_the_last_answer_about_the_old_stamp_runs_out(office, provider, tsa):
    tsa.behaviour.rotates = False
    [document] = office.protected()
    outage(tsa)
    office.wait(YEAR - 20 * DAY)  # the responder that gave it lasts a year
    office.run()
    assert_open(office, document, 3)


def test_an_xml_signatures_own_stamp_does_not_hold_the_document_back(office, provider, tsa):
    document = office.add(pdf_with(sign_xml(INVOICE, provider.issue("Ann", life=10 * DAY))))
    outage(tsa)
    office.run()
    assert_open(office, document, 2)
    office.wait(20 * DAY)
    outage(tsa, False)
    assert_saved(office, document)


def test_the_ledgers_seal_is_kept_before_the_last_runs_out(office, provider):
    provider.behaviour.rotates = False
    old = provider.roll_over(YEAR, ocsp_url=None)
    office.run()
    wait_until(office, old.not_after - 10 * DAY)
    new = provider.roll_over(YEAR)
    outage(provider)
    passes(office, 3, 2 * DAY)
    assert len(list(office.folder.glob("store/ledger/*.tst"))) == 2
    assert "last seal is good only until" in office.cli("status", "--check", expect=1).stdout

    office.wait(20 * DAY)
    outage(provider, False)
    provider.roll_over()
    passes(office, 3, 2 * DAY)
    office.cli("status", "--check")
    with office.repository() as repository, repository.database.read() as connection:
        evidence, problems = seal_evidence(repository.store, accepted_losses(connection))
        rules = Rules(trust_in_force(repository), default_policy())
    judgement = judge(evidence, rules, new.not_after + YEAR, offline=True)
    assert not problems and all(stamp.time for stamp in judgement.stamps)


def test_a_tsa_that_can_be_checked_is_preferred(office, provider, tsa):
    office.configure(tsa=[{"url": each.tsa_url, "name": each.name} for each in (tsa, provider)])
    signers = [provider.issue(name, life=10 * DAY) for name in "ABC"]
    documents = [office.add(sign(blank_pdf("x"), each), f"{each.serial}.pdf") for each in signers]
    outage(tsa)
    office.settle()
    assert office.states() == {"protected"}
    assert {office.detail(each).revisions[1].tsa for each in documents} == {provider.name}
    assert tsa.requests["token"] == 1


def test_an_open_stamp_is_followed_by_a_checked_one_as_soon_as_there_is_one(office, provider, tsa):
    document = office.add(sign(blank_pdf("x"), provider.issue("Ann", life=10 * DAY)))
    outage(tsa)
    office.run()
    assert_open(office, document, 2)
    office.configure(tsa=[{"url": each.tsa_url, "name": each.name} for each in (tsa, provider)])
    passes(office, 1, HOUR)
    assert office.detail(document).revisions[-1].tsa == provider.name


def test_an_open_stamp_that_proves_to_be_revoked_saves_nothing(office, provider, tsa):
    document = office.add(sign(blank_pdf("x"), provider.issue("Ann", life=10 * DAY)))
    tsa.revoke(tsa.tsa)
    outage(tsa)
    office.run()
    assert_open(office, document, 2)
    office.wait(20 * DAY)
    outage(tsa, False)
    tsa.roll_over()
    passes(office, 2, DAY)
    assert office.info(document).state == "unproven"


@pytest.mark.parametrize("reason", ["key_compromise", "certificate_hold"])
def test_a_token_known_to_be_bad_is_never_kept(office, provider, tsa, reason):
    document = office.add(sign(blank_pdf("x"), provider.issue("Ann", life=10 * DAY)))
    tsa.revoke(tsa.tsa, reason=reason)
    assert not office.run().ok
    assert office.info(document).revisions == 1


def test_a_rebuilt_archive_does_not_take_an_open_stamp_for_protection(office, provider, tsa):
    document = office.add(sign(blank_pdf("x"), provider.issue("Ann", life=10 * DAY)))
    outage(tsa)
    passes(office, 2, HOUR)
    office.lose_database()
    office.cli("rebuild")
    assert office.info(document).state == "pending"
