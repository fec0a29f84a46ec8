"""What CAs say about a certificate, in all the ways that they say it."""

import re
import subprocess
from dataclasses import replace

import pytest
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID as Purpose

from preservation.evidence.certificates.paths import Trust
from preservation.sandbox.ca import Quirk, make_crl
from preservation.sandbox.samples import add_validation_data, blank_pdf, sign, signed_pdf
from preservation.x509.certificate import read_certificate
from preservation.x509.encoding import NULL, TRUE, octets, oid, primitive, sequence
from tests.helpers.evidence import check_of, check_with, indication
from tests.helpers.office import DAY, HOUR, YEAR
from tests.helpers.records import report_on_proof

pytestmark = pytest.mark.quick

NO_REV_AVAIL, VALIDITY_ASSURED = "2.5.29.56", "0.4.0.194121.2.1"
NOWHERE = {"ocsp_url": None, "crl_url": None}


def flag(kind, critical=False):
    return x509.UnrecognizedExtension(x509.ObjectIdentifier(kind), NULL), critical


def extension(kind, value, critical=False):
    return sequence(oid(kind), TRUE if critical else b"", octets(value))


def scope(name=None, reasons=None):
    names = name and [x509.UniformResourceIdentifier(name)]
    reasons = reasons and frozenset(x509.ReasonFlags[each] for each in reasons)
    return x509.IssuingDistributionPoint(names, None, False, False, reasons, False, False), True


def protect(office, signer):
    document = office.add(sign(blank_pdf("x"), signer, office.provider))
    office.settle()
    return office.info(document)


ODD_EXTENSIONS = {
    "invalidity date as UTCTime": [extension("2.5.29.24", primitive(23, b"270110080000Z"))],
    "invalidity date that is none": [extension("2.5.29.24", primitive(24, b"soon"))],
    "a second reason, with no name": [extension("2.5.29.21", primitive(10, b"\x07"))],
    "a reason that is none": [extension("2.5.29.21", b"")],
    "unknown and critical": [extension("2.999.5", NULL, critical=True)],
    "no extension at all": [sequence(NULL)],
}


@pytest.mark.parametrize("source", ["crl", "ocsp"])
@pytest.mark.parametrize("odd", ODD_EXTENSIONS)
def test_a_listed_serial_is_revoked_whatever_its_extensions_hold(sandbox, provider, odd, source):
    signer = provider.issue("Ann")
    older = provider.crl(provider.ca)
    provider.behaviour.entry_extensions = ODD_EXTENSIONS[odd]
    provider.revoke(signer)
    sandbox.advance(HOUR)
    newer = provider.crl(provider.ca) if source == "crl" else provider.ocsp_for(signer)
    assert indication(sandbox, signer, older) is None
    assert indication(sandbox, signer, older, newer) == "REVOKED_NO_POE"


@pytest.mark.parametrize(
    ("date", "expected"),
    [(b"270110093000Z", "REVOKED_NO_POE"), (b"270110103000Z", None), (b"?", "REVOKED_NO_POE")],
)
def test_an_invalidity_date_counts_as_a_utc_time_too(sandbox, provider, date, expected):
    signer, proved = provider.issue("Ann"), sandbox.clock.now() + HOUR
    sandbox.advance(DAY)
    provider.revoke(signer)
    provider.behaviour.entry_extensions = [extension("2.5.29.24", primitive(23, date))]
    assert indication(sandbox, signer, provider.crl(provider.ca), poe=proved) == expected


@pytest.mark.parametrize("limit", [flag("2.999.5", critical=True), scope("http://other.example/")])
def test_a_crl_that_cannot_clear_can_still_revoke(sandbox, provider, limit):
    sound, revoked = provider.issue("Ann"), provider.issue("Bob")
    older = provider.crl(provider.ca)
    provider.revoke(revoked)
    provider.behaviour.crl_extensions = [limit]
    odd = provider.crl(provider.ca)
    provider.behaviour.crl_extensions = []
    assert indication(sandbox, sound, odd) == "TRY_LATER"
    assert indication(sandbox, revoked, older, odd) == "REVOKED_NO_POE"


def test_a_serial_inside_another_is_not_listed(sandbox, provider):
    signer = provider.issue("Ann")
    provider.revoked[signer.serial + (1 << 80)] = sandbox.clock.now(), "key_compromise"
    assert indication(sandbox, signer, provider.crl(provider.ca)) is None


def test_critical_false_may_be_spelled_out(sandbox, provider, tmp_path, need):
    need("openssl")
    sound, revoked = provider.issue("Ann"), provider.issue("Bob")
    provider.revoke(revoked)
    provider.behaviour.quirks = frozenset([Quirk.FALSE_SPELLED_OUT])
    crl = provider.crl(provider.ca)
    assert b"\x01\x01\x00" in crl
    (tmp_path / "ca.pem").write_bytes(provider.ca.pem)
    command = ["openssl", "crl", "-inform", "DER", "-noout", "-CAfile", tmp_path / "ca.pem"]
    assert b"verify OK" in subprocess.run(command, input=crl, capture_output=True).stderr
    assert indication(sandbox, sound, crl) is None
    assert "(key compromise)" in check_of(sandbox, revoked, crl).fault.sentence


def test_one_unreadable_certificate_does_not_spoil_a_response(office, provider):
    provider.behaviour.quirks = frozenset([Quirk.UNREADABLE_CERTIFICATE])
    provider.behaviour.crl_down = True
    assert protect(office, provider.issue("Ann")).state == "protected"


def test_an_archive_cutoff_may_stand_among_the_responses_extensions(office, provider):
    provider.behaviour.quirks = frozenset([Quirk.CUTOFF_IN_RESPONSE])
    pdf = signed_pdf(office.sandbox, "B-T", "x", provider.issue("Ann", life=DAY))
    office.wait(30 * DAY)
    document = office.add(pdf)
    office.settle()
    assert office.info(document).state == "protected"


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("HTTP://CRL.Example:80/a/../My%20CA%2ecrl", None),
        ("http://crl.example/My CA.crl", None),
        ("http://crl.example/my%20ca.crl", "TRY_LATER"),
        ("http://crl.example:81/My%20CA.crl", "TRY_LATER"),
        ("http://crl.example/My%20CA.crl?2", "TRY_LATER"),
        ("https://crl.example/My%20CA.crl", "TRY_LATER"),
    ],
)
def test_a_distribution_point_is_compared_as_an_address(sandbox, provider, written, expected):
    signer = provider.issue("Ann", crl_url="http://crl.example/My%20CA.crl")
    crl = make_crl(provider.ca, sandbox.clock.now(), {}, provider.behaviour, scope(written))
    assert indication(sandbox, signer, crl) == expected


def test_crls_for_some_reasons_clear_only_together(sandbox, provider):
    signer, now = provider.issue("Ann"), sandbox.clock.now()
    compromise = ["key_compromise", "ca_compromise", "aa_compromise"]
    rest = ["affiliation_changed", "superseded", "cessation_of_operation", "certificate_hold"]
    parts = [
        make_crl(provider.ca, now, {}, provider.behaviour, scope(reasons=reasons))
        for reasons in (compromise, rest, ["privilege_withdrawn"])
    ]
    assert indication(sandbox, signer, *parts[:2]) == "TRY_LATER"
    check = check_of(sandbox, signer, *parts)
    assert check.fault is None and set(parts) <= {each.der for each in check.used}


def test_a_hold_is_not_lifted_by_dropping_an_expired_certificate(office, provider):
    signer = provider.issue("Ann", life=10 * DAY)
    pdf = add_validation_data(blank_pdf("x"), provider, signer)  # from before the hold, and current
    office.wait(HOUR)
    provider.revoke(signer, reason="certificate_hold")
    document = office.add(sign(pdf, signer, provider))
    office.run()
    office.wait(30 * DAY)
    del provider.revoked[signer.serial]
    office.run()
    info = office.info(document)
    assert (info.state, info.verdict) == ("unproven", "indeterminate") and "on hold" in info.reason
    later = add_validation_data(office.export(document).read_bytes(), provider, signer, crls=True)
    assert "on hold" in office.inspect(later).reason


def test_a_hold_is_not_lifted_by_a_responder_that_has_expired(sandbox, provider):
    signer = provider.issue("Ann")
    before = provider.crl(provider.ca)
    sandbox.advance(HOUR)
    provider.revoke(signer, reason="certificate_hold")
    hold = provider.crl(provider.ca)
    del provider.revoked[signer.serial]
    exempt = [(x509.OCSPNoCheck(), False)]
    provider.behaviour.responder = provider.issue("Old", "responder", HOUR, extensions=exempt)
    sandbox.advance(DAY)
    assert (
        "on hold"
        in check_of(sandbox, signer, before, hold, provider.ocsp_for(signer)).fault.sentence
    )
    assert indication(sandbox, signer, before, hold, provider.crl(provider.ca)) is None


@pytest.mark.parametrize("change", ["none", "revoked", "hold lifted", "hold kept"])
def test_a_delta_crl_is_followed(office, change):
    ca = office.sandbox.provider("signers")
    ca.behaviour.deltas = ca.behaviour.ocsp_down = True
    signer = ca.issue("Ann")
    if change.startswith("hold"):
        ca.revoke(signer, reason="certificate_hold")
    ca.crl(ca.ca)
    office.wait(HOUR)
    if change == "revoked":
        ca.revoke(signer)
    if change == "hold lifted":
        del ca.revoked[signer.serial]
    office.wait(HOUR)
    document = office.add(sign(blank_pdf("x"), signer, office.provider))
    office.run()
    info = office.info(document)
    expected = {"revoked": "REVOKED_NO_POE", "hold kept": "TRY_LATER"}.get(change)
    assert (info.state == "protected", info.sub_indication) == (expected is None, expected)
    assert office.inspect(office.export(info.id)).sub_indication == expected


def under_a_ca_with_deltas(office, whose, *, revoked):
    """The delta about the signer or its CA is down. Returns the provider and the document."""
    ca = office.sandbox.provider("signers")
    ca.behaviour.deltas = ca.behaviour.ocsp_down = ca.behaviour.delta_down = True
    issuer = ca.issue("Issuing CA", "ca", issuer=ca.root)
    # An exempt signer leaves only its CA's status open.
    exempt = [(x509.UnrecognizedExtension(x509.ObjectIdentifier("2.5.29.56"), b"\5\0"), False)]
    options = {"ocsp_url": None, "crl_url": None, "extensions": exempt} if whose == "CA" else {}
    signer = ca.issue("Ann", issuer=issuer, **options)
    ca.crl(issuer)
    ca.crl(ca.root)
    office.wait(HOUR)
    if revoked:
        ca.revoke(issuer if whose == "CA" else signer)
    office.wait(HOUR)
    return ca, office.add(sign(blank_pdf("x"), signer, office.provider))


@pytest.mark.parametrize(
    ("whose", "outcome"), [("signer", "REVOKED_NO_POE"), ("CA", "REVOKED_CA_NO_POE"), ("CA", None)]
)
def test_a_delta_that_is_down_is_waited_for(office, whose, outcome):
    ca, document = under_a_ca_with_deltas(office, whose, revoked=bool(outcome))
    assert not office.run().ok and office.info(document).state == "pending"
    assert "the delta CRL is missing" in office.cli("status", "--check", expect=1).stdout

    ca.behaviour.delta_down = False
    office.wait(DAY)
    assert office.run().ok
    info = office.info(document)
    assert (info.state, info.sub_indication) == ("unproven" if outcome else "protected", outcome)
    alone = office.inspect(office.export(document))
    assert alone.sub_indication == outcome
    assert not any("before its proof" in each for each in alone.signatures[0].warnings)


def test_the_next_base_ends_the_wait_for_a_delta(office):
    _, document = under_a_ca_with_deltas(office, "CA", revoked=True)
    office.run()
    office.wait(8 * DAY)
    office.run()
    assert office.info(document).sub_indication == "REVOKED_CA_NO_POE"


@pytest.mark.both_databases
def test_a_pending_document_that_passed_and_no_longer_does_is_told_of(office, provider):
    signer = provider.issue("Ann")
    provider.behaviour.publishes_every = DAY
    document = office.add(sign(blank_pdf("x"), signer, provider))
    office.run()
    assert (office.info(document).state, office.info(document).verdict) == ("pending", "passed")
    provider.revoke(signer, office.now - HOUR)
    office.wait(8 * DAY)
    office.run()
    assert "no longer can" in office.cli("status", "--check", expect=2).stdout


def test_a_hold_is_named_as_what_keeps_a_document_pending(office, provider):
    signer = provider.issue("Ann")
    provider.revoke(signer, reason="certificate_hold")
    document = office.add(sign(blank_pdf("x"), signer, provider))
    office.run()
    info = office.info(document)
    assert info.state == "pending" and "on hold since" in info.reason


def test_a_delta_alone_clears_nothing_and_raises_no_level(office):
    ca = office.sandbox.provider("signers")
    signer = ca.issue("Ann")
    pdf = sign(blank_pdf("x"), signer, office.provider)
    pdf = add_validation_data(pdf, office.provider, office.provider.tsa)
    pdf = add_validation_data(pdf, ca, ca.ca)
    ca.behaviour.crl_extensions = [(x509.DeltaCRLIndicator(1), True)]
    [report] = office.inspect(add_validation_data(pdf, ca, signer, crls=True)).signatures
    assert (report.level, report.sub_indication) == ("B-T", "TRY_LATER")


def test_a_stale_answer_sends_us_on_to_the_crl(office):
    ca = office.sandbox.provider("signers")
    ca.behaviour.ocsp_repeats = True
    signer = ca.issue("Ann")
    document = office.add(sign(blank_pdf("x"), signer))
    ca.ocsp_for(signer)
    office.wait(HOUR)
    ca.revoke(signer)
    office.settle()
    assert (office.info(document).state, ca.requests["crl"]) == ("pending", 0)
    office.wait(8 * DAY)
    office.run()
    assert office.info(document).sub_indication == "REVOKED_NO_POE"


@pytest.mark.parametrize("kind", [NO_REV_AVAIL, VALIDITY_ASSURED])
def test_a_ca_is_never_exempt(sandbox, provider, kind):
    ca = provider.issue("CA", "ca", issuer=provider.root, extensions=[flag(kind)], **NOWHERE)
    signer = provider.issue("Ann", issuer=ca)
    provider.behaviour.crl_extensions = [scope("http://other.example/")]
    assert indication(sandbox, signer, provider.ocsp_for(signer)) == "TRY_LATER"
    provider.behaviour.crl_extensions = []
    provider.revoke(ca)
    assert indication(sandbox, signer, provider.crl(ca)) == "REVOKED_CA_NO_POE"


@pytest.mark.parametrize("kind", [NO_REV_AVAIL, VALIDITY_ASSURED])
def test_an_exempt_certificate_that_names_an_address_is_looked_up(office, provider, kind):
    sound, revoked = (provider.issue(name, extensions=[flag(kind)]) for name in ("Ann", "Bob"))
    provider.revoke(revoked)
    office.wait(HOUR)
    ids = [
        office.add(sign(blank_pdf("x"), each, provider), f"{each.serial}.pdf")
        for each in (sound, revoked)
    ]
    office.settle()
    assert [office.info(each).sub_indication for each in ids] == [None, "REVOKED_NO_POE"]


@pytest.mark.parametrize(
    ("kind", "addresses", "without_data"),
    [
        (NO_REV_AVAIL, NOWHERE, None),
        (NO_REV_AVAIL, {}, "TRY_LATER"),
        (VALIDITY_ASSURED, {}, None),
    ],
)
def test_an_exemption_excuses_missing_data_but_no_revocation(
    sandbox, provider, kind, addresses, without_data
):
    signer = provider.issue("Ann", extensions=[flag(kind)], **addresses)
    assert indication(sandbox, signer) == without_data
    provider.revoke(signer)
    assert indication(sandbox, signer, provider.crl(provider.ca)) == "REVOKED_NO_POE"


@pytest.mark.parametrize("critical", [True, False])
@pytest.mark.parametrize(
    ("purposes", "fit"),
    [
        ([Purpose.SERVER_AUTH], False),
        ([Purpose.SERVER_AUTH, Purpose.CLIENT_AUTH], False),
        ([Purpose.OCSP_SIGNING], False),
        ([Purpose.TIME_STAMPING], False),
        ([Purpose.CLIENT_AUTH], True),
        ([Purpose.SERVER_AUTH, Purpose.EMAIL_PROTECTION], True),
    ],
)
def test_a_services_certificate_is_not_for_signing(sandbox, provider, purposes, fit, critical):
    signer = provider.issue("Ann", extensions=[(x509.ExtendedKeyUsage(purposes), critical)])
    check = check_of(sandbox, signer, provider.crl(provider.ca))
    assert [each.indication for each in check.faults] == ["CHAIN_CONSTRAINTS_FAILURE"] * (
        critical and not fit
    )
    assert sum("not for signing" in each for each in check.warnings) == (not critical and not fit)


def from_another_cas_responder(sandbox, provider, signer):
    provider.behaviour.responder = sandbox.provider("other").issue("Stranger", "responder")
    return [provider.ocsp_for(signer)]


def from_a_revoked_responder(sandbox, provider, signer):
    provider.behaviour.responder = provider.issue("Desk", "responder")
    provider.revoke(provider.behaviour.responder)
    return [provider.ocsp_for(signer), provider.ocsp_for(provider.behaviour.responder)]


def forged(sandbox, provider, signer):
    crl = provider.crl(provider.ca)
    return [crl[:-1] + bytes([crl[-1] ^ 1])]


def with_extension(extension):
    def make(sandbox, provider, signer):
        return [make_crl(provider.ca, sandbox.clock.now(), {}, provider.behaviour, extension)]

    return make


def dated(offset):
    def make(sandbox, provider, signer):
        return [make_crl(provider.ca, sandbox.clock.now() + offset, {}, provider.behaviour)]

    return make


REFUSED = {
    "is signed by .*Stranger.*no delegate of its CA.*--for ocsp": from_another_cas_responder,
    "OCSP response does not count: the responder certificate .* revoked": from_a_revoked_responder,
    "The CRL in the file does not verify": forged,
    "has the critical extension 2.999.5": with_extension(flag("2.999.5", critical=True)),
    "is for other certificates": with_extension(scope("http://other.example/")),
    "does not cover every reason": with_extension(scope(reasons=["key_compromise"])),
    "is a delta without its base": with_extension((x509.DeltaCRLIndicator(1), True)),
    "was out of date after 2026-12-18": dated(-30 * DAY),
    "is dated in the future": dated(DAY),
    'for "Ann"; supply its CRL': lambda _, provider, __: [provider.ocsp_for(provider.issue("Bob"))],
}


@pytest.mark.parametrize("words", REFUSED)
def test_the_reason_says_why_data_in_the_file_is_refused(sandbox, provider, words):
    signer = provider.issue("Ann")
    data = [
        provider.ca.der,
        provider.crl(provider.root),
        *REFUSED[words](sandbox, provider, signer),
    ]
    trust = Trust([read_certificate(provider.root.der)])
    fault = check_with(sandbox, signer, trust, data, in_file=True).fault
    assert fault.curable and re.search(words, fault.sentence), fault.sentence


BEFORE_IT_WAS_ISSUED = "before that certificate was issued"


def publish_yearly(sandbox, provider):
    """The CRLs of now stand for a year. OCSP answers stay fresh."""
    standing = {}

    def crl(issuer):
        now = sandbox.clock.now()
        if issuer.serial not in standing or standing[issuer.serial][0] + YEAR <= now:
            yearly = replace(provider.behaviour, data_lasts=YEAR + 30 * DAY)
            standing[issuer.serial] = now, make_crl(issuer, now, provider.revoked, yearly)
        return standing[issuer.serial][1]

    provider.crl = crl
    crl(provider.root)
    sandbox.advance(30 * DAY)


@pytest.mark.parametrize(("later", "warned"), [(-HOUR, True), (0 * HOUR, False), (HOUR, False)])
def test_a_crl_from_before_a_certificate_clears_it_with_a_warning(sandbox, provider, later, warned):
    sandbox.advance(DAY)
    ca = provider.issue("New CA", "ca", issuer=provider.root)
    signer, now = provider.issue("Ann", issuer=ca), sandbox.clock.now()
    issued = ca.certificate.not_valid_before_utc
    data = [ca.der, make_crl(provider.root, issued + later, {}, provider.behaviour)]
    sandbox.advance(HOUR)
    trust = Trust([read_certificate(provider.root.der)])
    check = check_with(sandbox, signer, trust, [*data, provider.crl(ca)], poe=now)
    assert check.fault is None
    assert [BEFORE_IT_WAS_ISSUED in each for each in check.warnings] == [True] * warned
    assert [need.after for need in check.needs] == [issued] * warned


@pytest.mark.parametrize("way", ["document-timestamps", "evidence-records"])
@pytest.mark.parametrize("whose", ["signer", "TSA"])
def test_the_next_crl_of_an_offline_root_is_embedded_once(office, whose, way):
    office.configure(renew_with=way)
    theirs = office.sandbox.provider("offline")
    publish_yearly(office.sandbox, theirs)
    theirs.current["ca"] = theirs.issue("New CA", "ca", issuer=theirs.root, ocsp_url=None)
    theirs.roll_over()
    issuer, stamper = (theirs, office.provider) if whose == "signer" else (office.provider, theirs)
    document = office.add(sign(blank_pdf("x"), issuer.issue("Ann"), stamper))

    def after(how_long):
        office.wait(how_long)
        assert office.run().ok
        info = office.info(document)
        assert info.state == "protected", info.reason
        return info.revisions, any(BEFORE_IT_WAS_ISSUED in each for each in info.warnings)

    office.run()
    assert [after(2 * DAY), after(100 * DAY)] == [(2, True), (2, True)]
    office.wait(YEAR - 100 * DAY)
    office.run()
    assert after(2 * DAY) == (3, False)
    tokens = office.tokens
    assert after(100 * DAY) == (3, False) and office.tokens == tokens
    assert office.info(document).next_attempt_at > office.now + YEAR
    for revision, warned in ((1, True), (2, False)):
        signature = report_on_proof(office, document, revision).signatures[0]
        assert signature.verdict == "passed"
        assert any(BEFORE_IT_WAS_ISSUED in each for each in signature.warnings) == warned
