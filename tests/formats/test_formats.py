"""Twenty years of other people's software: every format is read, judged and renewed."""

import hashlib
import io
import re

import pikepdf
import pytest
from asn1crypto import ocsp, parser
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import dsa, ec, ed448, ed25519, mldsa, utils
from pyhanko.pdf_utils import generic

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
from preservation.x509.encoding import integer, octets, oid, sequence, tagged
from tests.helpers import judges
from tests.helpers.crafting import (
    pdf_object,
    raw_cms,
    rsa_cms_naming,
    sign_with,
    signed_structure,
    stream,
    updated,
)
from tests.helpers.office import SECOND, YEAR

SHA256 = "sha256", "2.16.840.1.101.3.4.2.1"
SHA512 = "sha512", "2.16.840.1.101.3.4.2.3"


def only_signature(office, pdf):
    [signature] = office.inspect(pdf).signatures
    return signature


def assert_checked(office, pdf, algorithm):
    """It verifies, and stops verifying when a signed byte changes."""
    signature = only_signature(office, pdf)
    assert (signature.intact, signature.algorithm) == (True, algorithm), signature.reason
    assert only_signature(office, pdf.replace(b"Helvetica", b"Helvetika")).intact is False


def assert_renewed(office, pdf, password=""):
    document = office.add(pdf)
    office.settle()
    office.wait_until_due()
    office.run()
    info = office.info(document)
    assert (info.state, info.verdict) == ("protected", "passed"), info.reason
    current = office.export(document)
    assert len(judges.qpdf_complaints(current, password)) <= len(
        judges.qpdf_complaints(office.export(document, 0), password)
    )
    return current


@pytest.mark.parametrize(
    ("suite", "algorithm"),
    [
        (Suite("rsa2048", "sha1"), "RSA-2048 with SHA-1"),
        (Suite("rsa2048", "sha3_256"), "RSA-2048 with SHA3-256"),
        (Suite("rsa2048", "sha384", pss=True), "RSA-PSS-2048 with SHA-384"),
        (Suite("secp521r1", "sha512"), "ECDSA-521 with SHA-512"),
        (Suite("secp384r1", "sha3_384"), "ECDSA-384 with SHA3-384"),
    ],
)
def test_rsa_and_ecdsa(office, provider, suite, algorithm):
    assert_checked(office, sign(blank_pdf("x"), provider.issue("Ann", suite=suite)), algorithm)


def plain_ecdsa(key, message):
    r, s = utils.decode_dss_signature(key.sign(message, ec.ECDSA(hashes.SHA256())))
    return r.to_bytes(32) + s.to_bytes(32)


def pure(key, message):
    return key.sign(message)


@pytest.mark.parametrize(
    ("new_key", "digest", "identifier", "signing", "algorithm"),
    [
        (
            lambda: ec.generate_private_key(ec.BrainpoolP256R1()),
            SHA256,
            "0.4.0.127.0.7.1.1.4.1.3",
            plain_ecdsa,
            "ECDSA-256 with SHA-256",
        ),
        (
            lambda: dsa.generate_private_key(2048),
            SHA256,
            "2.16.840.1.101.3.4.3.2",
            lambda key, m: key.sign(m, hashes.SHA256()),
            "DSA-2048 with SHA-256",
        ),
        (ed25519.Ed25519PrivateKey.generate, SHA512, "1.3.101.112", pure, "Ed25519"),
        (ed448.Ed448PrivateKey.generate, SHA512, "1.3.101.113", pure, "Ed448"),
        (mldsa.MLDSA65PrivateKey.generate, SHA512, "2.16.840.1.101.3.4.3.18", pure, "ML-DSA-65"),
    ],
)
def test_other_schemes(office, provider, new_key, digest, identifier, signing, algorithm):
    signer = provider.issue("Ann", key=new_key())

    def signed_by(key):
        return sign_with(
            blank_pdf("x"),
            lambda data: raw_cms(signer, data, digest, identifier, lambda m: signing(key, m)),
        )

    assert_checked(office, signed_by(signer.key), algorithm)
    assert only_signature(office, signed_by(new_key())).sub_indication == "SIG_CRYPTO_FAILURE"
    document = office.add(signed_by(signer.key))
    office.settle()
    assert office.info(document).state == "protected"


def ecdsa_cms(signer, **options):
    def make(data):
        return raw_cms(
            signer,
            data,
            SHA256,
            "1.2.840.10045.4.3.2",
            lambda m: tokens.raw_signature(signer, m),
            **options,
        )

    return make


@pytest.mark.quick
@pytest.mark.parametrize(
    ("suite", "named", "verdict"),
    [
        (Suite("rsa3072", "sha256"), "1.2.840.113549.1.1.11", "passed"),
        (Suite("rsa3072", "sha1"), "1.2.840.113549.1.1.5", "indeterminate"),
    ],
)
def test_a_signature_algorithm_named_as_the_digest(notary, suite, named, verdict):
    signer = notary.provider.issue("Ann", suite=suite)
    pdf = sign_with(blank_pdf("x"), rsa_cms_naming(named, signer))
    [signature] = notary.inspect(add_validation_data(pdf, notary.provider, signer)).signatures
    assert (signature.intact, signature.verdict) == (True, verdict)
    assert verdict == "passed" or signature.reason.startswith("SHA-1, which the signature uses")
    [warning] = signature.warnings
    assert "names a signature algorithm where its hash" in warning
    altered = notary.inspect(pdf.replace(b"Helvetica", b"Helvetika"))
    assert altered.sub_indication == "HASH_FAILURE"


@pytest.mark.parametrize(
    ("named", "indication"),
    [("1.2.840.113549.1.1.13", "HASH_FAILURE"), ("1.2.840.113549.1.1.1", "GENERIC")],
    ids=["of another hash", "of no hash"],
)
def test_no_hash_is_guessed_for_such_a_digest(notary, named, indication):
    signer = notary.provider.issue("Ann", suite=Suite("rsa3072"))
    pdf = sign_with(blank_pdf("x"), rsa_cms_naming(named, signer))
    assert notary.inspect(pdf).sub_indication == indication


def test_signed_attributes_out_of_order(office, provider):
    pdf = sign_with(blank_pdf("x"), ecdsa_cms(provider.issue("Ann"), reorder=reversed))
    assert_checked(office, pdf, "ECDSA-256 with SHA-256")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, []),
        ({"reorder": reversed}, ["not in DER order"]),
        ({"content": octets(b"")}, ["empty content"]),
        ({"content": b"\x24\x00", "reorder": reversed}, ["not in DER order", "empty content"]),
    ],
)
def test_encodings_that_others_reject_pass_with_a_warning(notary, options, words):
    pdf = sign_with(blank_pdf("x"), ecdsa_cms(notary.signer, **options))
    [found] = notary.inspect(add_validation_data(pdf, notary.provider, notary.signer)).signatures
    assert found.verdict == "passed"
    assert all(word in warning for word, warning in zip(words, found.warnings, strict=True))


def test_adbe_pkcs7_sha1(office, provider):
    signer = provider.issue("Ann")

    def make(data):
        return tokens.signed_data(signer, tokens.DATA, hashlib.sha1(data).digest(), {})

    pdf = sign_with(blank_pdf("x"), make, "adbe.pkcs7.sha1")
    assert_checked(office, pdf, "ECDSA-256 with SHA-256")
    assert "SHA-1" in only_signature(office, pdf).reason


def test_adbe_x509_rsa_sha1(office, provider):
    signer = provider.issue("Ann", suite=Suite("rsa2048"))
    chain = b"/Cert [<%b> <%b>]" % (signer.der.hex().encode(), provider.ca.der.hex().encode())
    pdf = sign_with(
        blank_pdf("x"),
        lambda data: octets(tokens.raw_signature(signer, data)),
        "adbe.x509.rsa_sha1",
        chain,
    )
    assert_checked(office, pdf, "RSA-2048 with SHA-256")
    assert_renewed(office, pdf)


def test_an_unreadable_signature_stands_beside_the_others(office):
    pdf = sign_with(
        signed_pdf(office.sandbox, "B-LTA", "x"), lambda _: b"what is this", "Acme.Secret"
    )
    report = office.inspect(pdf)
    assert [(each.intact, each.verdict) for each in report.signatures] == [
        (True, "passed"),
        (True, "passed"),
        (None, "indeterminate"),
    ]
    assert report.signatures[2].sub_filter == "Acme.Secret" and report.verdict == "indeterminate"


def test_an_attribute_certificate_gets_its_validation_data(office, provider):
    authority = provider.issue("Attribute authority", life=5 * YEAR)
    signer = provider.issue("Ann")
    algorithm = sequence(oid("1.2.840.10045.4.3.2"))
    issuer = tagged(0, sequence(tagged(4, authority.certificate.subject.public_bytes())))
    validity = sequence(
        *(parser.emit(0, 0, 24, year + b"0101000000Z") for year in (b"2027", b"2030"))
    )
    no_revocation = sequence(sequence(oid("2.5.29.56"), octets(b"\x05\x00")))
    body = sequence(
        integer(1), sequence(), issuer, algorithm, integer(7), validity, sequence(), no_revocation
    )
    certificate = b"\xa2" + signed_structure(body, authority, algorithm)[1:]
    document = office.add(
        sign_with(blank_pdf("x"), ecdsa_cms(signer, bag=authority.der + certificate))
    )
    office.settle()
    assert office.detail(document).report.signatures[0].warnings == []
    with pikepdf.open(office.export(document)) as pdf:
        answers = [ocsp.OCSPResponse.load(each.read_bytes()) for each in pdf.Root.DSS.OCSPs]
    about = [each.basic_ocsp_response["tbs_response_data"]["responses"][0] for each in answers]
    assert authority.serial in [each["cert_id"]["serial_number"].native for each in about]


@pytest.mark.parametrize(
    ("entries", "attributes", "level", "why"),
    [
        (b"/M (D:20270110090000Z)", {}, "B-B", "No time-stamp"),
        (b"", {}, "E-BES", "lacks /M"),
        (b"", {"1.2.840.113549.1.9.16.2.15": b"\x05\x00"}, "E-EPES", "lacks /M"),
        (
            b"/M (D:2027)",
            {"1.2.840.113549.1.9.5": parser.emit(0, 0, 23, b"270110090000Z")},
            "E-BES",
            "signing-time",
        ),
        (b"/Reason (x)", {"1.2.840.113549.1.9.16.2.16": sequence(oid("2.999"))}, None, "/Reason"),
        (b"", {}, "CMS", "SubFilter"),
    ],
)
def test_profiles(office, provider, entries, attributes, level, why):
    signer = provider.issue("Ann")

    def make(data):
        signed = tokens.certificate_reference(signer.der) | attributes
        return tokens.signed_data(signer, tokens.DATA, data, signed, detached=True)

    sub_filter = "adbe.pkcs7.detached" if level == "CMS" else "ETSI.CAdES.detached"
    signature = only_signature(office, sign_with(blank_pdf("x"), make, sub_filter, entries))
    assert signature.level == level and why in signature.why_not_higher[0]


def test_each_level_says_why_it_is_not_higher(office, provider):
    def level(pdf):
        first = office.inspect(pdf).signatures[0]
        return first.level, " ".join(first.why_not_higher)

    signer = provider.issue("Ann")
    stamped = sign(blank_pdf("x"), signer, provider)
    assert level(stamped) == ("B-T", "The file has no DSS.")
    assert level(add_document_timestamp(stamped, provider))[0] == "B-T"
    assert level(add_validation_data(stamped, provider, signer)) == (
        "B-T",
        'It lacks revocation data for "sandbox TSA 2027".',
    )
    complete = add_validation_data(stamped, provider, signer, provider.tsa)
    assert level(complete) == ("B-LT", "No document time-stamp covers its validation data.")
    assert level(add_document_timestamp(complete, provider)) == ("B-LTA", "")


def test_an_extended_signature_reaches_e_ltv(office, provider):
    document = office.add(sign_with(blank_pdf("x"), ecdsa_cms(provider.issue("Ann"))))
    office.settle()
    assert office.info(document).level == "E-LTV"


def test_the_nemlog_in_profile_and_a_tsa_that_signs_its_way(office, provider, need):
    need("qpdf")
    provider.behaviour.rotates = False
    danish = Suite("rsa3072", "sha512", pss=True)
    provider.roll_over(suite=danish)
    signer = provider.issue("Borger", crl_url=None)
    pdf = sign(blank_pdf("x"), signer, provider)
    office.wait(2 * SECOND)
    pdf = add_document_timestamp(
        add_validation_data(pdf, provider, signer, provider.tsa), provider, "sha512"
    )
    assert b"/VRI" not in pdf and b"/CRLs" not in pdf
    signature, stamp = office.inspect(pdf).signatures
    assert (signature.level, signature.verdict) == ("B-LTA", "passed")
    assert stamp.algorithm == "RSA-PSS-3072 with SHA-512"
    provider.roll_over(9 * YEAR, suite=danish)
    assert office.inspect(assert_renewed(office, pdf)).signatures[-1].algorithm == stamp.algorithm


@pytest.mark.parametrize(
    "saving",
    [
        {"linearize": True},
        {"object_stream_mode": pikepdf.ObjectStreamMode.generate},
        {"force_version": "1.3"},
    ],
)
def test_file_structures(office, provider, need, saving):
    need("qpdf", "pdfsig")
    pdf = sign(blank_pdf("x", **saving), provider.issue("Ann"))
    current = assert_renewed(office, pdf)
    assert judges.pdfsig_valid(current) == 1
    assert (b"/XRef" in current.read_bytes()[len(pdf) :]) == ("object_stream_mode" in saving)


@pytest.mark.parametrize("padding", [b"\0" * 5000, b"\r\n" * 3000, b"<html>download page</html>"])
def test_padding_after_the_end(office, need, padding):
    need("qpdf")
    document = office.add(signed_pdf(office.sandbox, "B-T", "x") + padding)
    office.settle()
    assert (office.info(document).state, office.tokens) == ("protected", 1)
    assert judges.qpdf_complaints(office.export(document)) == []


def test_bytes_before_the_header_are_named_and_the_file_is_still_stamped(office):
    document = office.add(b"HTTP/1.1 200 OK\r\n\r\n" + signed_pdf(office.sandbox, "B-T", "x"))
    office.settle()
    info = office.info(document)
    assert (info.state, info.verdict, info.revisions) == ("unproven", "failed", 2)
    assert "19 bytes stand before %PDF" in info.reason


def test_a_byte_range_beyond_the_file_costs_one_token(office):
    pdf = signed_pdf(office.sandbox, "B-B", "x")
    found = re.search(rb"/ByteRange \[0 \d+ \d+ (\d+)\] {6}", pdf)
    pdf = pdf[: found.end(1)] + b"000000]" + pdf[found.end() :]
    document = office.add(pdf)
    office.settle()
    office.wait(YEAR)
    office.settle()
    assert (office.info(document).sub_indication, office.tokens) == ("FORMAT_FAILURE", 1)


def test_an_untidy_dss_is_read_entry_by_entry_and_merged(office, provider, need):
    need("qpdf")
    signer = provider.issue("Ann", ocsp_url=None, crl_url=None)
    pdf = sign(blank_pdf("x"), signer, provider)
    office.wait(2 * SECOND)
    bare = ocsp.OCSPResponse.load(provider.ocsp_for(signer))["response_bytes"]["response"].contents

    def untidy(writer):
        entry = generic.DictionaryObject({"/OCSP": generic.ArrayObject([stream(writer, bare)])})
        junk = generic.ArrayObject(
            [stream(writer, b""), generic.NullObject(), stream(writer, b"junk")]
        )
        writer.root["/DSS"] = pdf_object(b"<< /VRI << >> >>")
        writer.root["/DSS"]["/VRI"][generic.NameObject("/ABC")] = entry
        writer.root["/DSS"][generic.NameObject("/OCSPs")] = writer.add_object(junk)
        entry[generic.NameObject("/OCSP")] = entry.pop("/OCSP")
        writer.update_root()

    current = assert_renewed(office, updated(pdf, untidy))
    assert len(office.inspect(current).notes) == 2
    with pikepdf.open(current) as result:
        assert result.Root.DSS.VRI.ABC.OCSP[0].read_bytes() == bare
        assert result.Root.DSS.OCSPs[2].read_bytes() == b"junk"


def test_data_that_a_later_dss_dropped_still_counts(office):
    def empty(writer):
        writer.root["/DSS"] = pdf_object(b"<< >>")
        writer.update_root()

    assert (
        office.inspect(updated(signed_pdf(office.sandbox, "B-LTA", "x"), empty)).verdict == "passed"
    )


def encrypted(provider, user, revision):
    encryption = pikepdf.Encryption(
        owner="owner", user=user, R=revision, aes=revision > 3, metadata=revision > 3
    )
    with pikepdf.open(io.BytesIO(blank_pdf("x"))) as pdf:
        pdf.Root.Lang = "da-DK"
        pdf.save(output := io.BytesIO(), encryption=encryption)
    return sign(output.getvalue(), provider.issue("Ann"), provider, password=user)


@pytest.mark.parametrize("revision", [3, 4, 6])
def test_a_file_with_the_empty_password_stays_encrypted(office, provider, need, revision):
    need("qpdf")
    current = assert_renewed(office, encrypted(provider, "", revision))
    assert b"da-DK" not in current.read_bytes() and b"Timestamp" not in current.read_bytes()
    with pikepdf.open(current) as pdf:
        assert (pdf.is_encrypted, pdf.Root.Lang, pdf.Root.AcroForm.Fields[1].T) == (
            True,
            "da-DK",
            "Timestamp1",
        )


def test_a_file_is_blocked_until_its_password_is_given(office, provider):
    document = office.add(encrypted(provider, "sésame ouvre", 6))
    assert not office.run().ok
    assert (office.info(document).state, office.tokens) == ("blocked", 0)
    office.configure(
        passwords_file=office.write("passwords.txt", "wrong\r\nsésame ouvre\r\n".encode("utf-16"))
    )
    assert office.run().ok
    assert office.info(document).state == "protected"
    assert not any(b"ouvre" in file.read_bytes() for file in office.folder.glob("archive.db*"))


def test_a_time_stamp_without_its_type(office, provider):
    pdf = sign_with(blank_pdf("x"), lambda data: local_token(provider, data), "ETSI.RFC3161")
    signature = only_signature(office, pdf)
    assert (signature.kind, signature.verdict) == ("document_timestamp", "passed")


@pytest.mark.parametrize("junk", [1019, 1020, 1023])
def test_a_header_may_start_anywhere_in_the_first_1024_bytes(office, junk):
    document = office.add(b"x" * junk + blank_pdf("Late"), allow_unsigned=True)
    assert office.run().ok
    assert office.info(document).state == "protected"
