"""Signed XML with no PDF around it: reading, augmenting and reading back."""

import re

import pytest
from lxml import etree
from signxml import SignatureMethod
from signxml.xades import XAdESSigner

from preservation.basics.errors import UnreadableError
from preservation.formats.readback import read_back
from preservation.formats.xml_bytes import MAX_XML
from preservation.worker.timestamping import NoTokenError
from tests.helpers import xml_signing as x
from tests.helpers.office import DAY, HOUR
from tests.helpers.xml_files import augmented, augmenting, enveloping, read, recoded
from tests.helpers.xml_signing import INVOICE, reference, sign_xml

FULL = ["SignatureTimeStamp", "CertificateValues", "RevocationValues", "ArchiveTimeStamp"]


def by_signxml(signer):
    maker = XAdESSigner(signature_algorithm=SignatureMethod.ECDSA_SHA256)
    root = etree.fromstring(INVOICE.replace(x.HERE, ""))
    chain = [each.certificate for each in signer.chain[:2]]
    return etree.tostring(maker.sign(root, key=signer.key, cert=chain))


def test_each_form_and_encoding_is_read_and_brought_to_b_lta(office, signer):
    xml = sign_xml(INVOICE, signer)
    forms = {
        "enveloped": xml,
        "enveloping": enveloping(signer),
        "signxml": by_signxml(signer),
        "no declaration": b"\n " + xml.partition(b"?>")[2],
        "UTF-8 with a BOM": recoded(xml, "UTF-8", "utf-8", "\ufeff"),
        "UTF-16 LE": recoded(xml, "UTF-16", "utf-16-le", "\ufeff"),
        "UTF-16 BE": recoded(xml, "UTF-16", "utf-16-be", "\ufeff"),
        "Latin-1": recoded(xml, "ISO-8859-1", "latin-1"),
    }
    with augmenting(office) as augment:
        for name, form in forms.items():
            [before] = office.inspect(form).signatures
            assert (before.field, before.intact, before.level) == ("XML#1", True, "B-B"), name
            kept = augment(form)
            assert x.unsigned_names(kept)[:4] == FULL, name
            assert x.xmlsec_accepts(kept, None if name == "signxml" else signer), name
            [after] = office.inspect(kept, at=signer.not_after + DAY).signatures
            assert (after.verdict, after.level) == ("passed", "B-LTA"), name
    assert office.tokens == 2 * len(forms)


def test_a_signature_keeps_the_one_signature_stamp_that_it_has(office, invoice):
    office.wait(HOUR)
    assert x.unsigned_names(augmented(office, invoice))[:4] == FULL
    assert office.tokens == 1


def test_no_signature_stamp_follows_an_archive_stamp(office, provider, signer):
    kept = augmented(office, x.archived(sign_xml(INVOICE, signer), provider))
    assert "SignatureTimeStamp" not in x.unsigned_names(kept)


def test_validation_data_alone_costs_no_token_and_stamps_may_follow(office, signer):
    kept = augmented(office, sign_xml(INVOICE, signer), stamps=False)
    assert (x.unsigned_names(kept), office.tokens) == (FULL[1:3], 0)
    assert x.xmlsec_accepts(kept, signer) and office.inspect(kept).verdict == "passed"
    with pytest.raises(UnreadableError, match="lacks no validation data"):
        augmented(office, kept, stamps=False)
    assert office.inspect(augmented(office, kept)).signatures[0].level == "B-LTA"


def test_near_a_deadline_it_does_without_a_tsa(office, signer):
    office.configure(tsa=[])
    kept = augmented(office, sign_xml(INVOICE, signer), urgent=True)
    assert x.unsigned_names(kept) == FULL[1:3]


def test_neither_stamp_is_paid_for_twice(office, provider, signer):
    office.configure(tsa=[{"url": office.provider.tsa_url, "rate_limit": "1 per 1d"}])
    xml = sign_xml(INVOICE.replace(x.HERE, x.HERE * 2), signer, reference("#total"))
    xml = sign_xml(xml, provider.issue("Buyer"), reference("#total"), name="T")
    for bought in (1, 2, 3):
        with pytest.raises(NoTokenError, match="rate limit"):
            augmented(office, xml)
        assert office.tokens == bought
        office.wait(DAY + HOUR)  # by when the CA has newer answers than those under the tokens
    levels = [each.level for each in office.inspect(augmented(office, xml)).signatures]
    assert (levels, office.tokens) == (["B-LTA", "B-LTA"], 4)


@pytest.mark.parametrize("stamps", [True, False])
def test_a_covered_signatures_data_goes_into_the_one_over_it(office, provider, signer, stamps):
    buyer = provider.issue("Buyer")
    xml = sign_xml(INVOICE.replace(x.HERE, x.HERE * 2), signer, reference("#total"))
    kept = augmented(office, sign_xml(xml, buyer, name="T"), stamps=stamps)
    assert x.xmlsec_accepts(kept, signer) and x.xmlsec_accepts(kept, buyer, "T")
    assert [each.verdict for each in office.inspect(kept).signatures] == ["passed", "passed"]


def test_what_cannot_be_augmented_has_a_verdict_and_costs_no_token(office, provider, signer):
    xml = sign_xml(INVOICE, signer, reference("#total"))
    padding = b" " * (MAX_XML - len(xml) - 100)
    cases = [
        (xml.replace(b">100 ", b">900 "), "altered", "does not verify"),
        (x.detached(b"<a/>", "a.xml", signer), '"a.xml", is not in the XML', "does not verify"),
        (x.signed_with("rsa-pss", provider), "", "XAdES of version 1.3.2"),
        (xml.replace(b"</invoice>", padding + b"</invoice>"), "", "beyond 32 MiB"),
    ]
    with augmenting(office) as augment:
        for file, reason, obstacle in cases:
            report = office.inspect(file)
            assert report.verdict != "passed" and reason in report.reason
            with pytest.raises(UnreadableError, match=obstacle):
                augment(file)
    assert office.tokens == 0


def test_what_is_no_signed_xml_is_refused_with_its_cause(office, signer):
    xml = sign_xml(INVOICE, signer)
    cases = {
        "unsigned": (INVOICE.encode(), "has no XML signature"),
        "html": (b"<!DOCTYPE html><p>Not found<br>", "has no XML signature"),
        "lookalike": (b"<a><SignatureValue/></a>", "has no XML signature"),
        "cut": (xml[:-20], "The XML cannot be read"),
        "dtd": (xml.replace(b"<invoice", b"<!DOCTYPE invoice><invoice"), "has a DTD"),
        "large": (xml + b" " * MAX_XML, "larger than 32 MiB"),
        "crowded": (xml.replace(b"<total", b"<a/>" * (1 << 20) + b"<total"), "million tags"),
    }
    for name, (data, cause) in cases.items():
        file = office.write(f"{name}.xml", data)
        for command in (
            ["add", "--allow-unsigned"],
            ["inspect", "--trust", office.sandbox.anchors],
        ):
            result = office.cli(*command, file, expect=None)
            assert result.returncode and cause in " ".join((result.stdout + result.stderr).split())
    assert not office.documents()


@pytest.mark.parametrize("stamps", [True, False])
def test_read_back_takes_an_augmentation_and_nothing_more(office, provider, signer, stamps):
    xml = sign_xml(INVOICE, signer, reference("#total"))
    kept, closing = augmented(office, xml, stamps=stamps), b"</x:UnsignedSignatureProperties>"
    foreign = x.stamp_property("SignatureTimeStamp", provider, b"something else").encode()
    others = [
        xml,
        kept[:-5],
        kept.replace(b">100 ", b">900 "),
        kept.replace(b"</invoice>", b"<note>unsigned</note></invoice>"),
        kept.replace(closing, b"<x:Other/>" + closing),
        kept.replace(closing, foreign + closing),
        x.with_unsigned(xml, "<x:CertificateValues/>"),
        augmented(office, sign_xml(INVOICE, signer, reference("#total")), stamps=stamps),
    ]
    if stamps:  # a sound archive time-stamp over a signature time-stamp that is not
        others.append(x.archived(x.with_unsigned(xml, foreign.decode()), provider))
    for other in others:
        with pytest.raises(UnreadableError):
            read_back(read(xml), other)
    with pytest.raises(UnreadableError, match="not the same XML"):
        read_back(read(xml + b" " * len(kept)), kept)
    without_data = re.sub(rb"<x:RevocationValues>.*?</x:RevocationValues>", b"", kept)
    with pytest.raises(UnreadableError, match="not the same XML"):
        read_back(read(kept), without_data)


def test_the_corpus_on_its_own(office, corpus):
    intact = []
    for file in sorted((corpus / "xades").glob("*.xml")):
        [signature] = office.inspect(file).signatures
        intact.append(signature.intact)
        if signature.intact:
            kept = augmented(office, file.read_bytes())  # which may ask 127.0.0.1 only
            [stamps] = [each.archive_stamps for each in read(kept).evidence.signatures]
            assert x.xmlsec_accepts(kept, None)
            assert [each.signed.intact for each in stamps] == [True, True]
    assert sorted(intact, key=str) == [None, True, True, True]
