"""Augmenting embedded XML signatures, and keeping those on forms."""

import base64
import hashlib

import pikepdf
import pytest
from lxml import etree

from preservation.formats.xades.reader import read_signatures
from preservation.formats.xml_bytes import MAX_XML
from preservation.sandbox.samples import add_document_timestamp, sign
from tests.helpers import xml_signing as x
from tests.helpers.judges import openssl_accepts, qpdf_complaints
from tests.helpers.office import DAY, HOUR, YEAR
from tests.helpers.xml_outcomes import protect, xades
from tests.helpers.xml_signing import EXCLUSIVE, INVOICE, reference, sign_xml, transform


def test_an_embedded_signature_is_augmented_in_the_first_revision(office, invoice, signer, need):
    need("qpdf", "openssl")
    pdf = x.pdf_with(invoice)
    office.wait(HOUR)
    office.cli("add", office.write("invoice.pdf", pdf))
    office.cli("run", "--once")
    [listed] = office.json("list")
    assert (listed["state"], listed["verdict"], listed["revisions"]) == ("protected", "passed", 2)
    assert office.tokens == 2
    assert office.detail(listed["id"]).revisions[1].validation_data
    assert "invoice.xml#1" in office.cli("show", listed["id"]).stdout

    file = office.export(listed["id"])
    xml, number = x.attachment(file)
    assert file.read_bytes().startswith(pdf) and number == x.attachment(pdf)[1]
    assert x.xmlsec_accepts(xml, signer) and not qpdf_complaints(file)
    assert not x.xmlsec_accepts(xml.replace(b">100 ", b">900 "), signer)
    with pikepdf.open(file) as opened:
        stream = opened.attachments["invoice.xml"].get_file()
        assert (stream.size, stream.md5) == (len(xml), hashlib.md5(xml).digest())
    signature, stamp = office.inspect(file).signatures
    assert (signature.kind, signature.level, stamp.kind) == ("xades", "B-LTA", "document_timestamp")

    # EN 319 132-1, 5.5.2, worked out with lxml alone.
    root = etree.fromstring(xml)
    *earlier, archive = root.xpath("//*[local-name()='ArchiveTimeStamp']/../*")[:4]
    names = [etree.QName(each).localname for each in (*earlier, archive)]
    assert names == [
        "SignatureTimeStamp",
        "CertificateValues",
        "RevocationValues",
        "ArchiveTimeStamp",
    ]
    parts = [etree.fromstring(INVOICE), x.element(xml, "S-properties"), *root[1][:3], *earlier]
    token, data = base64.b64decode(archive[1].text), b"".join(map(x.exclusive, parts))
    assert openssl_accepts(token, data, office.sandbox.anchors, office.place)


def test_document_stamps_carry_it_on(office, signer):
    document = office.add(x.pdf_with(sign_xml(INVOICE, signer)))
    office.settle()
    first = x.attachment(office.export(document, 1))
    until = office.now + 15 * YEAR
    while office.now < until:
        office.wait_until_due()
        office.settle()
    file = office.export(document)
    [signature] = xades(office.inspect(file))
    assert (signature.verdict, signature.level) == ("passed", "B-LTA")
    assert office.states() == {"protected"} and x.attachment(file) == first


@pytest.mark.parametrize("seal", ["signature", "stamp"])
def test_it_is_left_untouched_under_a_pdf_signature(office, provider, invoice, signer, seal):
    pdf = x.pdf_with(invoice)
    pdf = sign(pdf, signer) if seal == "signature" else add_document_timestamp(pdf, provider)
    file = protect(office, pdf)
    assert x.attachment(file)[0] == invoice
    assert xades(office.inspect(file))[0].level == "B-LTA"


def test_a_countersignature_is_judged_and_archived(office, provider, invoice):
    witness = provider.issue("Witness")
    xml = x.attachment(protect(office, x.pdf_with(x.countersigned(invoice, witness))))[0]
    assert x.xmlsec_accepts(xml, witness, "C") and xml.count(b"<xades141:ArchiveTimeStamp") == 1
    report = office.inspect(x.pdf_with(xml), at=witness.not_after + DAY)
    assert [each.verdict for each in report.signatures] == ["passed", "passed"]
    assert "Witness" in report.signatures[1].signer


def test_a_signature_that_another_covers_is_not_augmented(office, provider, signer):
    buyer = provider.issue("Buyer")
    xml = sign_xml(INVOICE.replace(x.HERE, x.HERE * 2), signer, reference("#total"))
    kept = x.attachment(protect(office, x.pdf_with(sign_xml(xml, buyer, name="T"))))[0]
    assert x.xmlsec_accepts(kept, signer) and x.xmlsec_accepts(kept, buyer, "T")
    assert [len(each.archive_stamps) for each in read_signatures(kept)] == [0, 1]


def test_a_file_that_a_detached_signature_may_cover_is_not_augmented(office, invoice, signer):
    detached = x.detached(invoice, "invoice.xml", signer)
    document = office.add(x.pdf_with(detached, "signature.xml", base=x.pdf_with(invoice)))
    office.run()
    assert office.info(document).revisions == 2
    assert x.attachment(office.export(document))[0] == invoice


def test_xml_that_would_grow_beyond_the_limit_is_stamped_as_it_is(office, signer):
    xml = sign_xml(INVOICE, signer, reference("#total"))
    padding = b" " * (MAX_XML - len(xml) - 100)
    xml = xml.replace(b"</invoice>", padding + b"</invoice>")
    document = office.add(x.pdf_with(xml))
    office.run()
    assert (office.info(document).revisions, office.tokens) == (2, 1)


def test_an_encrypted_file_is_augmented(office, invoice, signer):
    pdf = x.pdf_with(invoice, encryption=pikepdf.Encryption(owner="owner", user=""))
    xml = x.attachment(protect(office, pdf))[0]
    assert b"ArchiveTimeStamp" in xml and x.xmlsec_accepts(xml, signer)


def test_an_archive_stamp_is_not_paid_for_twice(office, invoice):
    office.configure(tsa=[{"url": office.provider.tsa_url, "rate_limit": "1 per 1d"}])
    office.wait(HOUR)
    document = office.add(x.pdf_with(invoice))
    office.run()
    assert (office.tokens, office.info(document).revisions) == (1, 1)
    # The next day's token goes to the hash tree. By then the CA has newer answers than those under
    # the first token.
    for _ in range(2):
        office.wait(DAY + HOUR)
        office.run()
    assert (office.tokens, office.info(document).state) == (2, "protected")
    assert b"ArchiveTimeStamp" in x.attachment(office.export(document))[0]


def test_a_form_gets_a_vri_and_stays_as_it_is(office, signer):
    xml = sign_xml(x.FORM, signer, reference("#data", transform(EXCLUSIVE)))
    file = protect(office, x.pdf_with_form(xml))
    key = hashlib.sha1(x.exclusive(x.element(xml, "S"))).hexdigest().upper()
    with pikepdf.open(file) as pdf:
        dss, packets = pdf.Root.DSS, pdf.Root.AcroForm.XFA
        assert packets[1].read_bytes() + packets[3].read_bytes() == xml
        assert {
            "/BaseVersion": pikepdf.Name("/1.7"),
            "/ExtensionLevel": 1,
        } == pdf.Root.Extensions.ESIX
        assert list(dss.VRI.keys()) == ["/" + key]
        entry = dss.VRI["/" + key]
        assert {"/Cert", "/OCSP"} <= set(entry.keys())
        for name, streams in entry.items():
            assert {each.objgen for each in streams} <= {each.objgen for each in dss[name + "s"]}
        certificates = [each.read_bytes() for each in dss.Certs]
        assert certificates.count(signer.der) == 1 and len(set(certificates)) == len(certificates)
    [signature] = xades(office.inspect(file, at=signer.not_after + DAY))
    assert (signature.sub_filter, signature.verdict, signature.level) == ("XFA", "passed", "B-LTA")


def test_a_bare_signature_gets_a_signature_stamp_and_no_token_is_bought_twice(office, signer):
    office.configure(tsa=[{"url": office.provider.tsa_url, "rate_limit": "1 per 1d"}])
    document = office.add(x.pdf_with(sign_xml(INVOICE, signer)))
    for tokens, revisions in ((1, 1), (1, 1), (2, 1), (3, 2)):  # the second day's is a tree's
        office.run()
        assert (office.tokens, office.info(document).revisions) == (tokens, revisions)
        office.wait(DAY + HOUR)
    xml = x.attachment(office.export(document))[0]
    assert x.unsigned_names(xml)[0] == "SignatureTimeStamp" and x.xmlsec_accepts(xml, signer)
    [signature] = office.inspect(xml).signatures
    assert signature.level == "B-LTA"
    assert [each.kind for each in signature.inner_stamps if each.counts] == ["signature", "archive"]
