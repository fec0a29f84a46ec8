"""Tokens cost money: how many are bought, and what happens with a bad one."""

import pytest
from cryptography import x509

from preservation.evidence.terms import State
from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import blank_pdf, sign, signed_pdf
from preservation.sandbox.tokens import TsaFault
from tests.helpers.office import DAY, HOUR, YEAR

pytestmark = pytest.mark.both_databases


@pytest.mark.parametrize(("level", "cost"), [("B-B", 2), ("B-T", 1), ("B-LT", 1), ("B-LTA", 0)])
@pytest.mark.quick
def test_intake_costs_no_more_than_the_evidence_needs(office, level, cost):
    [document] = office.add_samples(level=level)
    office.settle()
    office.wait(2 * DAY)
    office.settle()
    info = office.info(document)
    assert (info.state, info.verdict, info.level) == ("protected", "passed", "B-LTA")
    assert office.tokens == cost == info.revisions - 1


def test_a_bare_signature_waits_for_data_from_after_its_first_stamp(office, provider):
    provider.behaviour.publishes_every = DAY
    [document] = office.add_samples(level="B-B")
    office.settle()
    assert (office.tokens, office.info(document).state) == (1, "pending")
    assert "nothing newer yet" in office.info(document).reason
    office.wait(DAY)
    office.run()
    assert (office.tokens, office.info(document).state) == (2, "protected")


def test_a_signature_with_its_own_stamp_waits_for_the_next_crl_and_costs_one(office, provider):
    provider.behaviour.publishes_every = DAY
    document = office.add(
        signed_pdf(office.sandbox, "B-T", "x", provider.issue("Ann", ocsp_url=None))
    )
    office.settle()
    assert (office.tokens, office.info(document).state) == (0, "pending")
    office.wait(DAY)
    office.run()
    assert (office.tokens, office.info(document).state) == (1, "protected"), office.info(document)


@pytest.mark.quick
def test_a_renewal_costs_one_token_and_a_quiet_pass_none(office):
    office.protected(3)
    office.wait(4 * YEAR)
    assert (office.run().examined, office.tokens) == (0, 3)
    office.wait_until_due()
    assert office.states() == {"due"}
    assert (office.run().renewed, office.tokens) == (3, 6)
    assert office.states() == {"protected"}


def test_no_tokens_are_burned_on_a_tsa_that_extends_nothing(office, provider):
    provider.behaviour.rotates = False
    office.protected(12)
    office.wait_until_due()
    for day in (1, 2):
        for _ in range(2):
            report = office.run()
            assert report.ok and report.renewed == 0
        assert office.tokens == 12 + day  # the daily probe
        assert office.states() == {State.DUE}
        assert all("would not extend" in each.reason for each in office.documents())
        office.wait(DAY)

    provider.roll_over()
    assert office.run().renewed == 12
    assert office.tokens == 14 + 12
    assert office.states() == {"protected"}


def test_a_stamp_that_lasts_one_year_is_due_at_half_its_life(office, provider):
    provider.behaviour.rotates = False
    provider.roll_over(YEAR)
    [document] = office.protected()
    assert abs(office.info(document).due_at - (office.now + YEAR / 2)) < HOUR


def test_a_renewal_comes_before_an_algorithm_ends(office, provider):
    provider.roll_over(suite=Suite("rsa2048"))
    [document] = office.protected()
    info = office.info(document)
    assert (str(info.protected_until.date()), info.limited_by) == ("2029-01-01", "RSA-2048 ends")
    provider.roll_over()
    office.wait_until_due()
    office.run()
    office.wait(2 * YEAR)
    assert office.inspect(office.export(document)).verdict == "passed"
    assert (
        office.inspect(office.export(document, 1)).protected_until
        == info.protected_until
        < office.now
    )


def test_the_nearest_deadline_goes_first(office, provider):
    office.configure(workers=1, concurrency=1)
    lives = {"late": 500, "soon": 40, "middle": 200}
    ids = {
        office.add(
            sign(blank_pdf(name), provider.issue(name, life=days * DAY)), f"{name}.pdf"
        ): name
        for name, days in lives.items()
    }
    office.run()
    assert [ids[event.document_id] for event in office.events("renewal")] == [
        "soon",
        "middle",
        "late",
    ]


CAUSES = {
    TsaFault.DOWN: "broke off the connection",
    TsaFault.HTML: "HTML page",
    TsaFault.BUSY: "HTTP 429",
    TsaFault.REFUSES: "refused the request (rejection, no credit left)",
    TsaFault.WRONG_IMPRINT: "wrong imprint",
    TsaFault.WRONG_NONCE: "wrong nonce",
    TsaFault.WRONG_SIGNATURE: "signature does not verify",
    TsaFault.WRONG_POLICY: "has the policy 2.999.666",
    TsaFault.WRONG_TIME: "check this machine's clock",
    TsaFault.WRONG_CERTIFICATE_REFERENCE: "lacks the certificate that it names",
    TsaFault.NO_CERTIFICATE_REFERENCE: "lacks the signing-certificate attribute",
    TsaFault.UNTRUSTED: "impostor root",
    TsaFault.REFUSES_ODDLY: "(rejection, failure 3, system failure, try later)",
    TsaFault.WRONG_HASH: "wrong imprint",
    TsaFault.WRONG_VERSION: "not of version 1",
    TsaFault.WRONG_NAME: "names another TSA",
}


@pytest.mark.parametrize("fault", TsaFault)
@pytest.mark.sqlite_only
def test_a_bad_tsa_changes_nothing_and_a_later_pass_renews(office, provider, fault):
    office.configure(tsa=[{"url": provider.tsa_url, "policy": "2.999.1"}])
    [document] = office.protected()
    office.wait_until_due()
    before = sorted(office.parts(document).iterdir())

    provider.behaviour.tsa_fault = fault
    assert CAUSES[fault] in office.cli("run", "--once", expect=1).stdout
    assert sorted(office.parts(document).iterdir()) == before
    assert office.info(document).state == "due"
    assert CAUSES[fault] in office.events("failure")[0].note

    provider.behaviour.tsa_fault = None
    office.wait(2 * HOUR)
    assert office.run().renewed == 1
    assert office.info(document).state == "protected"


def wrong_purpose(provider):
    provider.current["tsa"] = provider.issue("not a TSA", "signer", 6 * YEAR)


def revoked(provider):
    provider.revoke(provider.tsa)


def weak_algorithm(provider):
    provider.roll_over(suite=Suite("rsa1024"))


def status_unknown(provider):
    provider.behaviour.ocsp_down = provider.behaviour.crl_down = True


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (wrong_purpose, "not for time-stamping"),
        (revoked, "was revoked"),
        (weak_algorithm, "RSA-1024"),
        (status_unknown, "no usable revocation data"),
    ],
)
def test_a_token_from_an_unfit_certificate_is_not_stored(office, provider, spoil, cause):
    [document] = office.add_samples(level="B-B")
    spoil(provider)
    report = office.run()
    assert not report.ok and cause in next(iter(report.problems))
    assert office.info(document).revisions == 1


def test_a_token_that_outgrows_its_room_is_asked_for_again(office, provider):
    ballast = x509.UnrecognizedExtension(
        x509.ObjectIdentifier("2.999.5"), b"\x04\x82\x40\x00" + bytes(0x4000)
    )
    provider.roll_over(extensions=[(ballast, False)])
    office.add(blank_pdf("one"), "one.pdf", allow_unsigned=True)
    assert (office.run().renewed, office.tokens) == (1, 2)
    office.add(blank_pdf("two"), "two.pdf", allow_unsigned=True)
    assert (office.run().renewed, office.tokens) == (1, 3)


def test_the_record_of_a_revision(office, provider):
    [document] = office.protected()
    old_deadline = provider.tsa.not_after
    office.wait_until_due()
    office.run()
    *_, revision = office.detail(document).revisions
    assert (revision.number, revision.reason, revision.tsa) == (2, "renewal", "first")
    assert (revision.token_hash, revision.token_algorithm) == ("sha512", "ECDSA-256 with SHA-256")
    assert abs(revision.token_time - office.now) < HOUR > abs(revision.created_at - office.now)
    assert int(revision.token_serial, 16) > 0
    assert [each.split()[0] for each in revision.validation_data] == ["OCSP", "OCSP"]
    assert (revision.policy_version, revision.size) == (1, office.export(document).stat().st_size)
    assert (revision.deadline_before, revision.deadline_after) == (
        old_deadline,
        provider.tsa.not_after,
    )
    assert [len(office.events(kind)) for kind in ("intake", "renewal", "failure")] == [1, 2, 0]
