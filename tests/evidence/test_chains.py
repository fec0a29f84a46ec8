"""Chains as real providers build them: outside responders, re-issued CAs, bundles, bare tokens."""

from dataclasses import replace

import pytest
from cryptography import x509
from pyhanko.sign.signers.pdf_byterange import DocumentTimestamp

from preservation.evidence.certificates.paths import Trust
from preservation.evidence.terms import TrustPurpose
from preservation.sandbox import tokens
from preservation.sandbox.samples import blank_pdf, embed, local_token, sign
from preservation.x509 import der
from preservation.x509.certificate import read_certificate
from preservation.x509.encoding import NULL, oid, primitive, sequence, set_of, tagged
from preservation.x509.names import comparable_name
from tests.helpers.crafting import sign_with, signed_structure
from tests.helpers.evidence import check_of, check_with, indication
from tests.helpers.office import DAY, HOUR, YEAR
from tests.helpers.servers import serving

pytestmark = pytest.mark.quick

NOWHERE = {"ocsp_url": None, "crl_url": None}


def trust_file(office, identity):
    path = office.sandbox.anchors / f"{identity.serial}.pem"
    path.write_bytes(identity.pem)
    return path


def reissue(provider, ca, life=10 * YEAR, **options):
    name = read_certificate(ca.der).name
    return provider.issue(name, "ca", life, **{"issuer": ca.issuer, "key": ca.key, **options})


def test_a_responder_counts_while_it_is_an_anchor(office):
    ca = office.sandbox.provider("signers")
    ca.behaviour.responder = ca.issue(
        "Validation authority", "responder", issuer=ca.issue("Apart", "root")
    )
    ca.behaviour.crl_down = True
    document = office.add(sign(blank_pdf("x"), ca.issue("Ann"), office.provider))
    office.run()
    assert "`trust add FILE --for ocsp`" in office.info(document).reason

    anchor = trust_file(office, ca.behaviour.responder)
    office.settle()
    assert office.info(document).state == "protected"
    assert office.inspect(office.export(document), office.now + 5 * YEAR).verdict == "passed"

    anchor.unlink()
    office.run()
    assert office.info(document).verdict == "indeterminate"


@pytest.mark.parametrize(
    ("role", "purposes", "counts"),
    [
        ("responder", None, True),
        ("responder", ["ocsp"], True),
        ("responder", ["signers", "timestamps"], False),
        ("signer", ["ocsp"], True),
        ("signer", None, False),
        ("tsa", None, False),
        ("root", None, False),
        ("root", ["ocsp"], False),
        ("ca", None, False),
    ],
)
def test_which_anchors_may_answer_for_another_ca(sandbox, provider, role, purposes, counts):
    signer, other = provider.issue("Ann"), sandbox.provider("other")
    provider.behaviour.responder = other.issue("Answering", role)
    root, anchor = map(read_certificate, (provider.root.der, provider.behaviour.responder.der))
    limited = purposes and {anchor: frozenset(map(TrustPurpose, purposes))}
    trust = Trust([root] if purposes else [root, anchor], limited=limited)
    data = [provider.ca.der, provider.crl(provider.root), provider.ocsp_for(signer)]
    assert (check_with(sandbox, signer, trust, data).fault is None) == counts


@pytest.mark.parametrize("end", ["expired", "revoked", "contradicted"])
def test_a_trusted_responder_is_not_believed_blindly(sandbox, provider, end):
    signer = provider.issue("Ann")
    responder = provider.behaviour.responder = provider.issue("R", "responder", DAY, provider.root)
    trust = Trust(map(read_certificate, (provider.root.der, responder.der)))
    data = [provider.ca.der, provider.crl(provider.root), provider.ocsp_for(signer)]
    assert check_with(sandbox, signer, trust, data).fault is None
    if end == "expired":
        sandbox.advance(2 * DAY)
    else:
        victim = responder if end == "revoked" else signer
        provider.revoke(victim)
        data.append(provider.crl(victim.issuer))
    assert check_with(sandbox, signer, trust, data).fault


def test_a_tsa_with_no_address_counts_if_it_is_an_anchor(office, provider, tmp_path):
    tsa = provider.roll_over(**NOWHERE)
    document = office.add(sign(blank_pdf("x"), provider.issue("Ann", life=3 * DAY), provider))
    assert not office.run().ok
    trust_file(office, tsa)
    office.wait(DAY)
    office.settle()
    assert (office.info(document).state, office.info(document).level) == ("protected", "B-LTA")
    office.wait(10 * DAY)
    assert office.run().ok and office.json("status")[0]["attention"] == []

    provider.revoke(tsa)
    (tmp_path / "ca.crl").write_bytes(provider.crl(provider.ca))
    office.configure(supplied=[tmp_path / "ca.crl"])
    office.wait(2 * DAY)
    office.run()
    assert office.info(document).state == "lapsed"


def test_an_expired_ca_gives_way_to_its_reissue_from_a_bundle(office):
    provider = office.sandbox.provider("signers")
    old = provider.issue("Issuing CA", "ca", DAY, provider.root)
    signer, new = provider.issue("Ann", issuer=old), reissue(provider, old)
    provider.behaviour.issuer_bundles = {old: [old.der, sequence(NULL), provider.root.der, new.der]}
    office.wait(2 * DAY)
    for name in ("first.pdf", "second.pdf"):
        document = office.add(sign(blank_pdf(name), signer, office.provider), name)
        office.settle()
        assert office.info(document).state == "protected"
        assert office.inspect(office.export(document)).verdict == "passed"
    assert provider.requests["issuer"] == 1


def test_a_reissue_is_fetched_though_the_old_certificate_is_cached(office):
    provider = office.sandbox.provider("signers")
    old = provider.issue("Issuing CA", "ca", 2 * DAY, provider.root)
    signer = replace(provider.issue("Ann", issuer=old), issuer=None)
    for name in ("first.pdf", "second.pdf"):
        document = office.add(sign(blank_pdf(name), signer, office.provider), name)
        office.settle()
        assert office.info(document).state == "protected"
        provider.behaviour.issuer_bundles = {old: [reissue(provider, old).der]}
        office.wait(2 * DAY)


def test_a_reissue_is_asked_for_again_after_an_outage(office):
    provider = office.sandbox.provider("signers")
    old = provider.issue("Issuing CA", "ca", DAY, provider.root)
    signer = provider.issue("Ann", issuer=old)
    provider.behaviour.issuer_bundles = {old: [reissue(provider, old).der]}
    provider.behaviour.issuer_down = True
    office.wait(2 * DAY)
    office.add(sign(blank_pdf("x"), signer, office.provider))
    office.settle()
    assert office.states() == {"unproven"}
    provider.behaviour.issuer_down = False
    office.wait(2 * DAY)
    office.run()
    assert office.states() == {"protected"}


def test_a_cross_certificate_is_fetched_for_a_chain_that_is_not_trusted(office, provider):
    old = provider.issue("Issuing CA", "ca", issuer=provider.issue("Stranger", "root"))
    provider.behaviour.issuer_bundles = {old: [reissue(provider, old, issuer=provider.root).der]}
    document = office.add(sign(blank_pdf("x"), provider.issue("Ann", issuer=old), provider))
    office.settle()
    assert office.info(document).state == "protected"


def test_an_expired_ca_with_no_reissue_is_unproven_and_fails_no_pass(office, provider):
    signer = provider.issue("Ann", issuer=provider.issue("Issuing CA", "ca", DAY, provider.root))
    office.wait(2 * DAY)
    document = office.add(sign(blank_pdf("x"), signer, provider))
    office.settle()
    info = office.info(document)
    assert (info.state, info.sub_indication) == ("unproven", "OUT_OF_BOUNDS_NO_POE")


def test_data_may_be_proved_under_a_later_certificate_of_the_same_ca(sandbox, provider):
    old = provider.issue("Issuing CA", "ca", DAY, provider.root)
    signer, proved = provider.issue("Ann", issuer=old), sandbox.clock.now()
    data = provider.crl(old), provider.crl(provider.root)
    sandbox.advance(2 * DAY)
    assert indication(sandbox, signer, *data, poe=proved) == "REVOCATION_OUT_OF_BOUNDS_NO_POE"
    assert indication(sandbox, signer, *data, reissue(provider, old).der, poe=proved) is None


@pytest.mark.parametrize("order", [1, -1])
def test_of_several_certificates_for_one_key_the_longest_lived_is_used(sandbox, provider, order):
    old = provider.issue("Issuing CA", "ca", DAY, provider.root)
    signer, new = provider.issue("Ann", issuer=old), reissue(provider, old)
    both = [old.der, new.der][::order]
    assert check_of(sandbox, signer, provider.crl(old), *both).path.certificates[1].der == new.der
    trust = Trust(map(read_certificate, both))
    assert check_with(sandbox, signer, trust, [provider.crl(old)]).path.top.der == new.der


@pytest.mark.parametrize(
    ("reason", "expected"), [("superseded", None), ("key_compromise", "REVOKED_CA_NO_POE")]
)
def test_a_reissue_does_not_make_a_stolen_key_sound(sandbox, provider, reason, expected):
    old = provider.issue("Issuing CA", "ca", issuer=provider.root)
    signer, new = provider.issue("Ann", issuer=old), reissue(provider, old)
    provider.revoke(old, reason=reason)
    assert indication(sandbox, signer, provider.crl(old), new.der) == expected


def without_certificates(token):
    kind, wrapped = der.children(token)
    members = [each for each in der.children(der.contents(wrapped)) if each[0] != 0xA0]
    return sequence(kind, tagged(0, sequence(*members)))


@pytest.mark.parametrize("place", ["signature", "document"])
def test_a_tokens_certificate_may_be_supplied(office, place):
    stamper, signer = office.sandbox.provider("other"), office.provider.issue("Ann", life=5 * DAY)

    def bare(data):
        return without_certificates(local_token(stamper, data))

    def signature(data):
        reference = tokens.certificate_reference(signer.der)
        unsigned = lambda value: {tokens.SIGNATURE_STAMP: bare(value)}  # noqa: E731
        return tokens.signed_data(signer, tokens.DATA, data, reference, unsigned, detached=True)

    if place == "signature":
        pdf = sign_with(blank_pdf("x"), signature)
    else:
        pdf = embed(sign(blank_pdf("x"), signer), DocumentTimestamp(16 << 10), bare)
    office.wait(HOUR)
    office.provider.revoke(signer)  # so that only the bare token proves it in time
    office.wait(HOUR)
    document = office.add(pdf)
    office.settle()
    assert office.info(document).sub_indication == "REVOKED_NO_POE"

    assert "The TSA's certificate is not in the file" in " ".join(
        office.cli("show", document).stdout.split()
    )
    office.configure(supplied=[office.write("tsa.pem", stamper.tsa.pem)])
    office.settle()
    assert office.info(document).state == "protected"
    assert office.inspect(office.export(document)).verdict == "passed"
    assert office.inspect(pdf).verdict == "indeterminate"


@pytest.mark.parametrize("kind", ["byte range", "imprint"])
def test_a_supplied_certificate_mends_nothing_else(office, provider, kind):
    trust_file(office, provider.tsa)

    def stamped(spoil):
        def bare(data):
            return without_certificates(local_token(provider, spoil(data)))

        return embed(blank_pdf("x"), DocumentTimestamp(16 << 10), bare)

    assert office.inspect(stamped(bytes)).verdict == "passed"
    if kind == "imprint":
        pdf = stamped(lambda data: data + b"!")
    else:
        pdf = stamped(lambda data: data.replace(b"/ByteRange [0 ", b"/ByteRange [1 ")[1:])
        pdf = pdf.replace(b"/ByteRange [0 ", b"/ByteRange [1 ")
    assert office.inspect(pdf).verdict == "failed"


def name(*values):
    return sequence(set_of(*(sequence(oid("2.5.4.3"), each) for each in values)))


def utf8(text):
    return primitive(12, text.encode())


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ([utf8("Good  CA ")], [primitive(19, b"good ca")], True),
        ([utf8("רשות CA 2")], [primitive(30, "רשות  ca 2".encode("utf-16-be"))], True),
        ([utf8("₺ BANK")], [utf8("₺ bank")], True),
        ([utf8("רשות CA 2")], [utf8("רשות CA 3")], False),
        ([utf8("a"), utf8("c")], [utf8("b"), utf8("c")], False),
    ],
)
def test_names_are_compared_as_prepared_text(one, other, same):
    assert (comparable_name(name(*one)) == comparable_name(name(*other))) == same


def raw(kind, value, critical=False):
    return x509.UnrecognizedExtension(x509.ObjectIdentifier(kind), value), critical


def under_a_constrained_ca(provider, *extensions):
    constraints = [(x509.NameConstraints([x509.DNSName("example.org")], None), True)]
    ca = provider.issue("Limited CA", "ca", issuer=provider.root, extensions=constraints)
    return provider.issue("Ann", issuer=ca, extensions=extensions), provider.crl(ca)


def test_an_odd_notice_or_hint_does_not_break_a_chain(sandbox, provider):
    notice = sequence(oid("1.3.6.1.5.5.7.2.2"), sequence(primitive(19, b"PrintableString")))
    policies = raw("2.5.29.32", sequence(sequence(oid("2.999.7"), sequence(notice))), True)
    signer, crl = under_a_constrained_ca(provider, policies, raw("1.3.6.1.5.5.7.1.1", NULL))
    assert indication(sandbox, signer, crl) is None


def test_what_the_library_cannot_read_is_not_blamed_on_the_ca(sandbox, provider):
    fault = check_of(sandbox, *under_a_constrained_ca(provider, raw("2.5.29.17", NULL))).fault
    assert fault.indication == "GENERIC" and fault.sentence.startswith("This version cannot check")
    assert "asn1" not in fault.sentence and "issuer" not in fault.sentence


def test_an_algorithm_that_we_lack_is_not_blamed_on_the_ca(office, provider):
    body = der.children(provider.crl(provider.ca))[0]
    crl = signed_structure(body, provider.ca, sequence(oid("1.2.643.7.1.1.3.2")))
    with serving(lambda _: (200, {}, crl)) as server:
        signer = provider.issue("Ann", ocsp_url=None, crl_url=server.url)
        document = office.add(sign(blank_pdf("x"), signer, provider))
        office.run()
    assert "cannot be checked by this version: 1.2.643" in office.info(document).reason
