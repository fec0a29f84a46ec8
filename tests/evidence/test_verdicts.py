"""What must not pass, however often it is stamped; and what must, however old it is."""

import json
from dataclasses import replace
from functools import partial

import pytest
from cryptography import x509

from preservation.archive.trust.policies import shipped
from preservation.sandbox import tokens
from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import (
    add_document_timestamp,
    add_validation_data,
    blank_pdf,
    local_token,
    sign,
    signed_pdf,
)
from tests.helpers.crafting import raw_cms, resigned, sign_with
from tests.helpers.office import DAY, HOUR, SECOND, YEAR

CONTENT_STAMP = "1.2.840.113549.1.9.16.2.20"


def altered_bytes(office, provider):
    return signed_pdf(office.sandbox, "B-LT", "x").replace(b"Helvetica", b"Helvetika")


def altered_signature_value(office, provider):
    signer = provider.issue("Ann")
    return sign(blank_pdf("x"), replace(signer, key=Suite().new_key()))


def untrusted_signer(office, provider):
    root = provider.issue("Stranger root", "root")
    return sign(blank_pdf("x"), provider.issue("Ann", issuer=root), provider)


def issuer_with_only_a_trusted_name(office, provider):
    twin = provider.issue(f"sandbox root {office.now.year}", "root")
    assert twin.certificate.subject == provider.root.certificate.subject
    return sign(blank_pdf("x"), provider.issue("Ann", issuer=twin), provider)


def issuer_that_is_no_ca(office, provider):
    clerk = provider.issue("Clerk")
    provider.authorities.append(clerk)
    return sign(blank_pdf("x"), provider.issue("Ann", issuer=clerk), provider)


def outside_name_constraints(office, provider):
    elsewhere = x509.DirectoryName(x509.Name.from_rfc4514_string("O=Elsewhere"))
    limited = [(x509.NameConstraints([elsewhere], None), True)]
    ca = provider.issue("Limited CA", "ca", issuer=provider.root, extensions=limited)
    return sign(blank_pdf("x"), provider.issue("Ann", issuer=ca), provider)


def revoked_before_any_proof(office, provider):
    signer = provider.issue("Ann")
    provider.revoke(signer)
    office.wait(HOUR)
    return sign(blank_pdf("x"), signer, provider)


def ca_revoked_before_any_proof(office, provider):
    ca = provider.issue("Bad CA", "ca", issuer=provider.root)
    provider.revoke(ca)
    office.wait(HOUR)
    return sign(blank_pdf("x"), provider.issue("Ann", issuer=ca), provider)


def expired_with_no_proof(office, provider):
    pdf = sign(blank_pdf("x"), provider.issue("Ann"))
    office.wait(3 * YEAR)
    return pdf


def gap_in_the_chain(office, provider):
    pdf, old = signed_pdf(office.sandbox, "B-LTA", "x"), provider.tsa
    office.wait(5 * YEAR)
    pdf = add_validation_data(pdf, provider, old)
    office.wait(2 * YEAR)
    return add_document_timestamp(pdf, provider)


def data_never_covered_in_time(office, provider):
    pdf = signed_pdf(office.sandbox, "B-LT", "x")
    office.wait(
        3 * YEAR
    )  # the responder's certificate and the signer's have expired, the TSA's not
    return pdf


def algorithm_ended_before_the_next_stamp(office, provider):
    provider.roll_over(suite=Suite("rsa2048"))
    signer = provider.issue("Ann", life=YEAR)
    pdf = signed_pdf(office.sandbox, "B-LTA", "x", signer)
    office.wait(2 * YEAR + 30 * DAY)
    provider.roll_over()
    return pdf


def hash_ended_under_a_signature_stamp(office, provider):
    signer = provider.issue("Ann", life=9 * YEAR, suite=Suite(hash="sha224"))
    pdf = sign(blank_pdf("x"), signer, provider)
    office.wait(2 * YEAR + 30 * DAY)
    return pdf


def md5(office, provider):
    return sign(blank_pdf("x"), provider.issue("Ann", suite=Suite("rsa2048", "md5")), provider)


@pytest.mark.parametrize(
    ("make", "verdict", "indication", "named"),
    [
        (altered_bytes, "failed", "HASH_FAILURE", "altered"),
        (altered_signature_value, "failed", "SIG_CRYPTO_FAILURE", "does not fit"),
        (untrusted_signer, "indeterminate", "NO_CERTIFICATE_CHAIN_FOUND", "Stranger root"),
        (
            issuer_with_only_a_trusted_name,
            "indeterminate",
            "NO_CERTIFICATE_CHAIN_FOUND",
            "sandbox root",
        ),
        (issuer_that_is_no_ca, "indeterminate", "CHAIN_CONSTRAINTS_FAILURE", "not a CA"),
        (
            outside_name_constraints,
            "indeterminate",
            "CHAIN_CONSTRAINTS_FAILURE",
            "permitted namespace",
        ),
        (revoked_before_any_proof, "indeterminate", "REVOKED_NO_POE", '"Ann" was revoked'),
        (ca_revoked_before_any_proof, "indeterminate", "REVOKED_CA_NO_POE", '"Bad CA" was revoked'),
        (expired_with_no_proof, "indeterminate", "OUT_OF_BOUNDS_NO_POE", '"Ann" expired'),
        (gap_in_the_chain, "indeterminate", "OUT_OF_BOUNDS_NO_POE", '"sandbox TSA 2027" expired'),
        (
            data_never_covered_in_time,
            "indeterminate",
            "REVOCATION_OUT_OF_BOUNDS_NO_POE",
            "Signer of x",
        ),
        (
            algorithm_ended_before_the_next_stamp,
            "indeterminate",
            "OUT_OF_BOUNDS_NO_POE",
            "RSA-2048",
        ),
        (
            hash_ended_under_a_signature_stamp,
            "indeterminate",
            "CRYPTO_CONSTRAINTS_FAILURE_NO_POE",
            "SHA-224",
        ),
        (md5, "indeterminate", "CRYPTO_CONSTRAINTS_FAILURE", "MD5"),
    ],
)
def test_stamping_never_turns_it_green(office, provider, make, verdict, indication, named):
    document = office.add(make(office, provider))
    office.settle()
    for _ in range(2):
        info = office.info(document)
        assert (info.state, info.verdict, info.sub_indication) == ("unproven", verdict, indication)
        assert named in info.reason
        alone = office.inspect(office.export(document))
        assert (alone.verdict, alone.signatures[-1].verdict) == (verdict, "passed")
        office.wait_until_due()
        assert office.run().renewed == 1


def revoked_after_it_was_stamped(office, provider):
    signer = provider.issue("Ann")
    pdf = sign(blank_pdf("x"), signer, provider)
    office.wait(DAY)
    provider.revoke(signer)
    return pdf


def anchor_that_has_since_expired(office, provider):
    root = provider.issue("Old root", "root", YEAR)
    (office.sandbox.anchors / "old.pem").write_bytes(root.pem)
    pdf = signed_pdf(office.sandbox, "B-LTA", "x", provider.issue("Ann", life=DAY, issuer=root))
    office.wait(3 * YEAR)
    return pdf


def anchor_self_signed_with_sha1(office, provider):
    root = provider.issue("SHA-1 root", "root")
    (office.sandbox.anchors / "sha1.der").write_bytes(resigned(root, Suite(hash="sha1")))
    return sign(blank_pdf("x"), provider.issue("Ann", issuer=root), provider)


def only_proof_is_a_document_stamp(office, provider):
    signer = provider.issue("Ann", life=DAY)
    pdf = add_document_timestamp(sign(blank_pdf("x"), signer), provider)
    office.wait(2 * SECOND)
    pdf = add_validation_data(pdf, provider, signer, provider.tsa)
    office.wait(30 * DAY)
    return pdf


def bad_stamp_in_the_middle(office, provider):
    pdf = signed_pdf(office.sandbox, "B-LT", "x")
    provider.behaviour.tsa_fault = tokens.TsaFault.WRONG_IMPRINT
    pdf = add_document_timestamp(pdf, provider)
    provider.behaviour.tsa_fault = None
    return pdf


def hold_that_was_lifted(office, provider):
    signer = provider.issue("Ann")
    provider.revoke(signer, reason="certificate_hold")
    pdf = add_validation_data(blank_pdf("x"), provider, signer)
    del provider.revoked[signer.serial]
    office.wait(HOUR)
    return sign(pdf, signer, provider)


@pytest.mark.parametrize(
    "make",
    [
        revoked_after_it_was_stamped,
        anchor_that_has_since_expired,
        anchor_self_signed_with_sha1,
        only_proof_is_a_document_stamp,
        bad_stamp_in_the_middle,
        hold_that_was_lifted,
    ],
)
def test_it_passes(office, provider, make):
    document = office.add(make(office, provider))
    office.settle()
    info = office.info(document)
    assert (info.state, info.verdict) == ("protected", "passed"), info.reason
    assert office.inspect(office.export(document), info.protected_until - DAY).verdict == "passed"
    assert office.inspect(office.export(document), info.protected_until + DAY).verdict != "passed"


@pytest.mark.parametrize("indication", ["REVOKED", "EXPIRED"])
def test_a_content_stamp_can_prove_that_signing_came_too_late(office, provider, indication):
    signer = provider.issue("Ann", life=DAY)
    if indication == "REVOKED":
        provider.revoke(signer)
    pdf = add_validation_data(blank_pdf("x"), provider, signer, provider.tsa)
    office.wait(HOUR if indication == "REVOKED" else 2 * DAY)

    def make(data):
        attributes = {CONTENT_STAMP: local_token(provider, data)}
        return tokens.signed_data(signer, tokens.DATA, data, attributes, detached=True)

    report = office.inspect(sign_with(pdf, make))
    assert (report.verdict, report.sub_indication) == ("failed", indication)


def test_a_missed_renewal_is_lapsed_and_then_unproven(office):
    [document] = office.protected()
    office.wait(7 * YEAR)
    assert office.info(document).state == "lapsed"
    office.settle()
    assert (office.info(document).state, office.info(document).revisions) == ("unproven", 3)


def test_a_lapsed_proof_of_existence_is_not_revived(office):
    document = office.add(blank_pdf("x"), allow_unsigned=True)
    office.run()
    office.wait(7 * YEAR)
    office.settle()
    assert office.info(document).state == "unproven"


def test_md5_never_passes_whatever_the_policy_says(office, provider):
    policy = json.loads(shipped("default"))
    policy["SecuritySuitabilityPolicy"]["Algorithm"][0]["Evaluation"] = [{"Validity": {}}]
    path = office.write("lenient.json", json.dumps(policy).encode())
    report = office.inspect(md5(office, provider), policy=path)
    assert report.sub_indication == "CRYPTO_CONSTRAINTS_FAILURE"


def test_a_stamp_from_the_future_does_not_count(office):
    pdf = signed_pdf(office.sandbox, "B-LTA", "x")
    report = office.inspect(pdf, office.now - HOUR / 2)
    assert report.signatures[1].sub_indication == "TIMESTAMP_ORDER_FAILURE"


def test_a_signature_that_misnames_its_hash_is_judged_by_the_one_it_used(office, provider):
    """As Adobe Reader 9 makes them."""
    signer = provider.issue("Ann", suite=Suite("rsa3072"))
    sha256, sha1_with_rsa = ("sha256", "2.16.840.1.101.3.4.2.1"), "1.2.840.113549.1.1.5"

    def make(data):
        return raw_cms(signer, data, sha256, sha1_with_rsa, partial(tokens.raw_signature, signer))

    pdf = add_validation_data(sign_with(blank_pdf("x"), make), provider, signer)
    [signature] = office.inspect(pdf).signatures
    assert (signature.intact, signature.verdict) == (True, "passed")
    assert "names SHA-1 as its hash, but was made with SHA-256" in signature.warnings[0]
    assert office.inspect(pdf.replace(b"Helvetica", b"Helvetika")).verdict == "failed"


def test_b_lta_needs_the_validation_data_of_earlier_document_stamps(office, provider):
    other = office.sandbox.provider("other")
    pdf = add_document_timestamp(signed_pdf(office.sandbox, "B-LT", "x"), other)
    incomplete = office.inspect(add_document_timestamp(pdf, provider)).signatures[0]
    assert incomplete.level == "B-LT" and "earlier document" in incomplete.why_not_higher[0]
    pdf = add_document_timestamp(add_validation_data(pdf, other, other.tsa), provider)
    assert office.inspect(pdf).signatures[0].level == "B-LTA"
