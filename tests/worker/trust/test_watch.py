"""A TSA that is revoked, or that retires, after its stamps were made."""

import pytest

from preservation.sandbox.samples import add_validation_data, blank_pdf, sign, signed_pdf
from preservation.worker.trust.watch import has_checks_due
from preservation.x509.certificate import read_certificate
from tests.helpers.office import DAY, HOUR, YEAR
from tests.helpers.records import verdict_without_record


@pytest.fixture
def second(office):
    provider = office.sandbox.provider("second")
    office.configure(tsa=[*office.settings["tsa"], {"url": provider.tsa_url, "name": "second"}])
    return provider


def resting_on_the_tsa_alone(office):
    """Its signer has expired, so only the stamps hold it."""
    document = office.add(
        sign(blank_pdf("x"), office.provider.issue("Ann", life=DAY), office.provider)
    )
    office.settle()
    office.wait(2 * DAY)
    assert office.run().ok and office.states() == {"protected"}
    return document


def assert_only_its_record_holds(office):
    """The second provider stamped that."""
    [document] = office.documents()
    assert (document.state, document.protected_by) == ("protected", "evidence-record")
    assert verdict_without_record(office, document.id) == "indeterminate"


def next_day(office):
    office.wait(DAY + HOUR)
    return office.run()


@pytest.mark.parametrize("days_of_repeating", [0, 30], ids=["still current", "stale"])
def test_a_responder_that_repeats_its_last_answer_hides_nothing(
    office, provider, days_of_repeating
):
    resting_on_the_tsa_alone(office)
    provider.behaviour.ocsp_repeats = True
    provider.ocsp_for(provider.tsa)
    office.wait(days_of_repeating * DAY)
    provider.revoke(provider.tsa)
    next_day(office)
    assert office.states() == {"lapsed"} and len(office.events("revocation", "found")) == 1


def test_a_revocation_in_a_delta_crl_is_found(office, provider):
    provider.behaviour.deltas = provider.behaviour.ocsp_down = True
    resting_on_the_tsa_alone(office)
    provider.revoke(provider.tsa)
    next_day(office)
    assert office.states() == {"lapsed"}


def test_a_delta_that_cannot_be_had_is_silence(office, provider):
    provider.behaviour.deltas = provider.behaviour.ocsp_down = True
    resting_on_the_tsa_alone(office)
    silent = "SELECT name FROM watched_certificates WHERE silent_since IS NOT NULL"
    assert office.sql(silent) == []
    provider.behaviour.delta_down = True
    provider.behaviour.data_lasts = 30 * DAY
    office.wait(8 * DAY)
    office.run()
    assert len(office.sql(silent)) == 2


def test_a_crl_signer_that_only_the_file_holds_is_known_to_the_watch(office, provider):
    name = read_certificate(provider.ca.der).name
    delegate = provider.issue(name, "ca", issuer=provider.root)
    pdf = add_validation_data(blank_pdf("x"), provider, delegate)
    with_it = office.add(sign(pdf, provider.issue("Bob", life=DAY), provider), "with.pdf")
    without = resting_on_the_tsa_alone(office)
    provider.behaviour.crl_signers = {provider.ca: delegate}
    provider.behaviour.ocsp_down = True
    provider.revoke(provider.tsa)
    next_day(office)
    assert [office.info(each).state for each in (with_it, without)] == ["lapsed", "lapsed"]


@pytest.mark.parametrize(
    "reason", ["unspecified", "affiliation_changed", "superseded", "cessation_of_operation"]
)
def test_a_tsa_that_retires_keeps_its_stamps_and_they_are_covered_at_once(
    office, provider, second, reason
):
    document = resting_on_the_tsa_alone(office)
    provider.revoke(provider.tsa, reason=reason)
    assert next_day(office).renewed == 1
    assert (office.states(), office.detail(document).revisions[-1].tsa) == ({"protected"}, "second")
    assert next_day(office).renewed == 0

    alone = office.inspect(office.export(document), office.now + 5 * YEAR)
    assert alone.verdict == "passed"
    assert any("some validators disagree" in each for each in alone.signatures[-2].warnings)


def test_a_pair_is_made_whole_again_when_its_newer_tsa_retires(office, second):
    third = office.sandbox.provider("third")
    office.configure(
        two_providers=True, tsa=[*office.settings["tsa"], {"url": third.tsa_url, "name": "third"}]
    )
    [document] = office.protected()
    office.wait(60 * DAY)
    second.revoke(second.tsa, reason="cessation_of_operation")
    next_day(office)
    next_day(office)
    assert {each.tsa for each in office.detail(document).revisions[-2:]} == {"first", "third"}
    assert office.states() == {"protected"} and next_day(office).renewed == 0


def test_with_no_other_tsa_a_retirement_leaves_them_due(office, provider):
    document = resting_on_the_tsa_alone(office)
    until = office.info(document).protected_until
    provider.revoke(provider.tsa, reason="cessation_of_operation")
    next_day(office)
    info = office.info(document)
    assert (info.state, info.verdict, info.protected_until) == ("due", "passed", until)
    assert "retired" in info.reason


@pytest.mark.parametrize(
    ("reason", "strict"),
    [("", False), ("privilege_withdrawn", False), ("cessation_of_operation", True)],
)
@pytest.mark.quick
def test_any_other_revocation_voids_the_stamps(office, provider, second, reason, strict):
    office.configure(strict_revocation=strict)
    resting_on_the_tsa_alone(office)
    provider.revoke(provider.tsa, reason=reason)
    next_day(office)
    assert_only_its_record_holds(office)


def test_a_retirement_that_turns_out_to_be_a_compromise_is_found(office, provider, second):
    resting_on_the_tsa_alone(office)
    at = office.now
    provider.revoke(provider.tsa, at, "superseded")
    next_day(office)
    assert office.states() == {"protected"}
    provider.revoke(provider.tsa, at, "key_compromise")
    for _ in range(2):
        next_day(office)
        assert_only_its_record_holds(office)
        assert len(office.events("revocation", "found")) == 2


def test_a_token_from_after_the_retirement_does_not_count(office, provider):
    provider.revoke(provider.tsa, reason="cessation_of_operation")
    office.wait(HOUR)
    report = office.inspect(signed_pdf(office.sandbox, "B-LTA", "x"))
    assert report.signatures[-1].sub_indication == "REVOKED_NO_POE"


def test_a_signer_gains_nothing_by_retiring(office, provider):
    signer = provider.issue("Ann")
    pdf = sign(blank_pdf("x"), signer)
    office.wait(HOUR)
    provider.revoke(signer, reason="superseded")
    office.wait(HOUR)
    assert (
        office.inspect(add_validation_data(pdf, provider, signer)).sub_indication
        == "REVOKED_NO_POE"
    )


def test_a_retirement_after_the_next_stamp_costs_no_token(office, provider):
    office.protected()
    old = provider.tsa
    office.wait_until_due()
    office.run()
    office.wait(DAY)
    provider.revoke(old, reason="superseded")
    assert next_day(office).renewed == 0 and office.states() == {"protected"}


@pytest.mark.parametrize(
    ("whose", "reason", "told"),
    [
        ("tsa", "superseded", ("retired_tsa", "warning", "has been retired")),
        ("tsa", "certificate_hold", ("held_tsa", "critical", "has been put on hold")),
        ("tsa", "key_compromise", ("revoked_tsa", "critical", "has been revoked")),
        ("ca", "superseded", ("revoked_tsa", "critical", "of a TSA's CA has been revoked")),
    ],
)
def test_the_alert_says_what_befell_the_certificate(office, provider, second, whose, reason, told):
    office.protected()
    office.wait(HOUR)
    provider.revoke(getattr(provider, whose), reason=reason)
    next_day(office)
    attention = office.json("status")[0]["attention"]
    [found] = (each for each in attention if "rested on it" in each["text"])
    kind, severity, words = told
    assert (found["kind"], found["severity"]) == (kind, severity) and words in found["text"]


def test_a_crl_is_kept_for_a_long_absence_that_ends_in_an_outage(office, provider, second):
    """By then the responder's certificate has ended, and its last answer proves nothing."""
    document = resting_on_the_tsa_alone(office)
    provider.behaviour.rotates = False
    ends = office.info(document).protected_until
    provider.behaviour.ocsp_down = provider.behaviour.crl_down = True
    office.wait(ends - office.now - 60 * DAY)
    office.run()
    office.wait(90 * DAY)
    office.run()
    assert office.info(document).state == "protected"
    assert office.inspect(office.export(document)).verdict == "passed"


def test_a_crl_that_a_signer_needs_too_is_not_dropped_sooner(office, provider):
    resting_on_the_tsa_alone(office)
    office.add(sign(blank_pdf("y"), provider.issue("Bob", ocsp_url=None), provider), "other.pdf")
    office.settle()
    provider.behaviour.ocsp_down = provider.behaviour.crl_down = True
    office.wait(100 * DAY)
    office.run()
    assert len(office.sql("SELECT key FROM validation_cache WHERE key LIKE 'crl:%'")) == 2


@pytest.mark.parametrize("source", ["ocsp", "crl", "delta"])
def test_a_revocation_that_other_work_has_fetched_does_not_wait_for_the_next_day(
    office, provider, source
):
    provider.behaviour.ocsp_down = source != "ocsp"
    provider.behaviour.deltas = source == "delta"
    document = resting_on_the_tsa_alone(office)
    office.add_samples()
    provider.revoke(provider.tsa)
    office.wait(HOUR)
    for _ in range(2):
        office.run()  # in the first, the new document's token is refused
        assert office.info(document).state == "lapsed"
        assert len(office.events("revocation", "found")) == 1


def test_the_daemon_looks_into_a_revocation_that_the_doctor_has_seen(office, provider):
    resting_on_the_tsa_alone(office)
    with office.repository() as repository:
        assert not has_checks_due(repository, office.now)
        provider.revoke(provider.tsa)
        office.wait(HOUR)
        assert "revoked" in office.cli("doctor", expect=1).stdout
        assert has_checks_due(repository, office.now)
        office.run()
        assert office.states() == {"lapsed"} and not has_checks_due(repository, office.now)
