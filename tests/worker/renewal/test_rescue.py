"""Where a person could still save a proof, they are told in time, and told what to do."""

import pikepdf
import pytest

from preservation.sandbox.samples import blank_pdf, sign
from preservation.sandbox.tokens import TsaFault
from tests.evidence.test_chains import reissue
from tests.helpers.office import DAY, HOUR, YEAR
from tests.worker.renewal.test_open_stamps import assert_saved, outage, passes, wait_until


@pytest.fixture
def stranger(sandbox, tmp_path):
    """A provider whose root is not trusted until `trust` is called."""
    stranger = sandbox.provider("stranger")
    [root] = sandbox.anchors.glob("stranger-*")
    aside = root.rename(tmp_path / root.name)
    stranger.trust = lambda: aside.rename(root)
    return stranger


def check_at(office, moment, expect):
    wait_until(office, moment)
    office.run()
    return office.cli("status", "--check", expect=expect).stdout


@pytest.mark.parametrize("strict", [False, True])
def test_data_is_gathered_for_a_root_that_is_trusted_years_later(office, stranger, strict):
    office.configure(strict_revocation=strict)
    signer = stranger.issue("Ann")
    document = office.add(sign(blank_pdf("x"), signer))
    outage(stranger)
    assert office.run().ok
    outage(stranger, False)
    passes(office, 3, DAY)
    assert (office.info(document).state, office.tokens) == ("unproven", 2)

    check_at(office, signer.not_after - 10 * DAY, expect=0)  # nothing is at stake any more
    office.wait(YEAR)
    outage(stranger)
    stranger.trust()
    assert_saved(office, document)
    assert office.tokens == 2


@pytest.mark.parametrize("ocsp_down", [False, True])
def test_a_signers_data_is_kept_while_no_tsa_answers(office, provider, ocsp_down):
    signer = provider.issue("Ann", life=3 * DAY)
    document = office.add(sign(blank_pdf("x"), signer, provider))
    provider.behaviour.tsa_fault, provider.behaviour.ocsp_down = TsaFault.DOWN, ocsp_down
    assert not office.run().ok
    assert office.inspect(office.export(document)).signatures[0].level == "B-LT"
    passes(office, 2, 25 * DAY)  # the cache has let go of it by then
    provider.behaviour.tsa_fault = None
    assert_saved(office, document)
    assert office.tokens == 1


def test_a_signers_data_is_kept_though_another_signature_has_no_proof_yet(office, provider):
    pdf = sign(blank_pdf("x"), provider.issue("Ann", life=3 * DAY), provider)
    document = office.add(sign(pdf, provider.issue("Bob")))
    provider.behaviour.tsa_fault = TsaFault.DOWN
    office.run()
    passes(office, 2, 25 * DAY)
    provider.behaviour.tsa_fault = None
    assert_saved(office, document)


def test_a_signer_whose_ca_has_ended_before_the_first_pass_is_not_left_pending(office, provider):
    ca = provider.issue("Short CA", "ca", 2 * DAY, issuer=provider.root)
    document = office.add(sign(blank_pdf("x"), provider.issue("Ann", issuer=ca), provider))
    old_crl = office.write("root.crl", provider.crl(provider.root))  # for the CA's own status
    assert "could be proved until recently" in check_at(office, office.now + 3 * DAY, expect=2)
    info = office.info(document)
    assert info.state == "unproven" and "ask for a re-issued certificate" in info.reason
    office.cli("trust", "supply", old_crl, office.write("ca.pem", reissue(provider, ca).pem))
    assert_saved(office, document)


def test_data_that_is_fetched_and_not_yet_kept_leaves_the_deadline_where_it_is(office, provider):
    signer = provider.issue("Ann", life=60 * DAY)
    document = office.add(sign(blank_pdf("x"), signer, provider))
    provider.behaviour.tsa_fault = TsaFault.DOWN
    assert "the nearest has 58 days left" in check_at(office, office.now + DAY, expect=1)
    assert office.info(document).revisions == 1


def test_a_proof_that_is_lost_before_its_first_pass_is_an_alert(office, provider):
    too_old = sign(blank_pdf("x"), provider.issue("Bob", life=HOUR), provider)
    office.wait(30 * DAY)
    office.add(too_old, "too old.pdf")
    office.add(sign(blank_pdf("x"), provider.issue("Ann", life=2 * DAY)))
    assert "1 document could be proved until recently" in check_at(office, office.now + 3 * DAY, 2)
    assert office.states() == {"unproven"}


def test_data_is_gathered_for_an_untrusted_stamp_that_a_signature_needs(office, provider, stranger):
    stranger.behaviour.rotates = False
    stranger.roll_over(100 * DAY)
    signer = provider.issue("Ann", life=DAY)
    pdf = sign(blank_pdf("x"), signer, stranger)
    office.wait(HOUR)
    supplied = office.write("supplied/ca.crl", provider.crl(provider.ca))
    office.configure(supplied=[supplied.parent])
    office.wait(2 * DAY)
    document = office.add(pdf)
    outage(stranger)
    assert "stranger TSA" in check_at(office, office.now + 20 * DAY, expect=1)
    outage(stranger, False)
    passes(office, 2, DAY)
    office.cli("status", "--check")

    office.wait(YEAR)
    stranger.trust()
    assert_saved(office, document)


@pytest.mark.both_databases
def test_a_warning_from_90_days_before_and_critical_from_14(office, stranger):
    signer = stranger.issue("Ann")
    document = office.add(sign(blank_pdf("x"), signer))
    outage(stranger)
    office.run()
    assert office.json("status")[0]["next_deadline"][:10] == str(signer.not_after.date())
    check_at(office, signer.not_after - 91 * DAY, expect=0)
    said = check_at(office, signer.not_after - 89 * DAY, expect=1)
    for words in (document[:12], str(signer.not_after.date()), "supply its CRL", "trust anchor"):
        assert words in said
    check_at(office, signer.not_after - 15 * DAY, expect=1)
    check_at(office, signer.not_after - 13 * DAY, expect=2)

    crls = [office.write(f"crls/{ca.serial}.crl", stranger.crl(ca)) for ca in stranger.ca.chain]
    office.configure(supplied=[crls[0].parent])
    check_at(office, office.now + HOUR, expect=0)
    office.wait(YEAR)
    stranger.trust()
    assert_saved(office, document)


def test_the_deadline_is_the_end_of_the_ca_if_the_signer_outlives_it(office, stranger):
    ca = stranger.issue("Brief CA", "ca", 120 * DAY, stranger.root)
    document = office.add(sign(blank_pdf("x"), stranger.issue("Ann", issuer=ca)))
    outage(stranger)
    office.run()
    assert office.json("status")[0]["next_deadline"][:10] == str(ca.not_after.date())
    assert str(ca.not_after.date()) in check_at(office, ca.not_after - 10 * DAY, expect=2)
    outage(stranger, False)
    check_at(office, ca.not_after - 8 * DAY, expect=0)
    office.wait(YEAR)
    stranger.trust()
    assert_saved(office, document)


def test_the_reason_is_that_of_the_gravest_signature(office, provider, stranger):
    first = sign(blank_pdf("x"), stranger.issue("Ann"))
    second = sign(first, provider.issue("Bob"))
    at = second.rindex(b"/M (D") + len(b"/M (")
    document = office.add(second[:at] + b"E" + second[at + 1 :])
    office.run()
    info = office.info(document)
    assert info.sub_indication == "HASH_FAILURE" and "altered" in info.reason


def host_not_allowed(provider):
    return provider.issue("Ann", ocsp_url="http://ocsp.invalid/", crl_url=None), "allow_hosts"


def only_ldap(provider):
    return provider.issue("Ann", ocsp_url=None, crl_url="ldap://ca.invalid/"), "supply its CRL"


def issuer_missing(provider):
    upper = provider.issue("Upper CA", "ca")
    signer = provider.issue("Ann", issuer=upper, issuer_url=None)
    return type(signer)(signer.certificate, signer.key, signer.suite, None), "Upper CA"


@pytest.mark.parametrize("hindered", [host_not_allowed, only_ldap, issuer_missing])
def test_whatever_only_a_person_can_get_has_a_deadline(office, provider, hindered):
    signer, remedy = hindered(provider)
    office.add(sign(blank_pdf("x"), signer))
    office.settle()
    assert remedy in check_at(office, signer.not_after - 60 * DAY, expect=1)
    check_at(office, signer.not_after - 5 * DAY, expect=2)


def test_a_signature_that_nothing_can_save_raises_no_alarm(office, stranger):
    signer = stranger.issue("Ann", life=10 * DAY)
    office.add(sign(blank_pdf("signed"), signer).replace(b"%PDF-1.3", b"%PDF-1.4"))
    outage(stranger)
    check_at(office, office.now + HOUR, expect=0)


def test_a_missing_password_has_a_deadline(office, provider):
    signer = provider.issue("Ann")
    locked = blank_pdf("x", encryption=pikepdf.Encryption(user="sesame", owner="sesame"))
    document = office.add(sign(locked, signer, password="sesame"))
    assert "59 days left" in check_at(office, signer.not_after - 60 * DAY, expect=1)
    assert "passwords_file" in check_at(office, signer.not_after - 10 * DAY, expect=2)
    office.configure(passwords_file=office.write("passwords.txt", b"sesame\n"))
    passes(office, 2, DAY)
    assert office.info(document).state == "protected"
