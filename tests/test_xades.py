"""XML signatures in embedded files and on XFA forms (EN 319 142-2, clause 6)."""

import base64
import hashlib
import io
import subprocess
import sys

import pikepdf
import pytest
from lxml import etree

from preservation.evidence.certificate import read_certificate
from preservation.pdf.content import Content
from preservation.pdf.reader import read_document, read_update
from preservation.pdf.stamping import XmlUpkeep, draft_revision
from preservation.pdf.xml_parts import xml_parts
from preservation.pki.tsa import time_stamp_query
from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import add_document_timestamp, blank_pdf, sign, signed_pdf
from preservation.worker.readback import UnsoundRevisionError, read_back
from preservation.xades.augment import Augmentation
from preservation.xades.reader import read_signatures
from tests import xml_signing as x
from tests.judges import openssl_accepts, qpdf_complaints
from tests.office import DAY, HOUR, YEAR, cli, json_lines
from tests.xml_signing import ENVELOPED, EXCLUSIVE, INVOICE, reference, sign_xml, transform


@pytest.fixture(autouse=True)
def xmlsec(need):
    need("xmlsec1")


@pytest.fixture
def signer(provider):
    return provider.issue("Seller")


@pytest.fixture
def invoice(signer, provider):
    return x.stamped(sign_xml(INVOICE, signer), provider)


def xades(report):
    return [each for each in report.signatures if each.kind == "xades"]


def token_over(provider, draft):
    return provider.token(time_stamp_query("sha256", draft.imprint("sha256"), 1))


def archived(xml, provider, items=()):
    draft = Augmentation(xml, 0, items)
    return draft.complete(token_over(provider, draft), [])


def protect(office, pdf):
    """The exported file, once nothing more is needed."""
    document = office.add(pdf)
    office.settle()
    assert office.info(document).state == "protected", office.info(document).reason
    return office.export(document)


# Verifying

AWKWARD = f"""<?before it?><!--out--><a xmlns="urn:a" xmlns:p="urn:p" xmlns:q="urn:p" xml:lang="da">
  <total Id="total" q:z="&#9;&quot;&lt;" b="1" p:a="2"><!--in-->1&#13;&amp;<![CDATA[<0>]]>0<?pi?>
  <plain xmlns=""><deep xmlns="urn:a"><deeper/></deep></plain>tail<q:e xml:space="preserve"/></total>
  {x.HERE} end</a><?after?>"""
PREFIXES = f'<InclusiveNamespaces xmlns="{EXCLUSIVE}" PrefixList="p #default"/>'
HERE_ALONE = (
    "count(ancestor-or-self::ds:Signature | here()/ancestor::ds:Signature[1])"
    " > count(ancestor-or-self::ds:Signature)"
)


@pytest.mark.parametrize(
    "references",
    [
        reference("", ENVELOPED),
        reference("#xpointer(/)", ENVELOPED, transform(x.INCLUSIVE + "#WithComments")),
        reference("", ENVELOPED, transform(EXCLUSIVE + "WithComments")),
        reference("#total"),
        reference("#total", transform("http://www.w3.org/2006/12/xml-c14n11")),
        reference("#total", transform(EXCLUSIVE, PREFIXES)),
        reference("#xpointer(id('total'))", transform(EXCLUSIVE + "WithComments")),
        reference("", x.xpath("not(ancestor-or-self::ds:Signature)")),
        reference("", x.xpath(HERE_ALONE), transform(EXCLUSIVE)),
        reference("", x.xpath_filter(subtract="/descendant::ds:Signature")),
        reference(
            "",
            x.xpath_filter(
                intersect="id('total')",
                subtract="//plain",
                union="//*[not(*)][local-name()='deeper']",
            ),
        ),
    ],
    ids=range(11),
)
def test_what_xmlsec_signs_is_intact_until_a_byte_changes(signer, references):
    xml = sign_xml(AWKWARD, signer, references)
    [sound], [altered] = map(read_signatures, (xml, xml.replace(b"tail", b"tale")))
    assert (sound.signed.intact, sound.signed.fault) == (True, None)
    assert (altered.signed.intact, altered.signed.fault.indication) == (False, "HASH_FAILURE")


def test_rsa_and_utf_16(office, provider):
    signer = provider.issue("Seller", suite=Suite("rsa3072"))
    xml = sign_xml(INVOICE, signer, algorithm=x.ECDSA.replace("ecdsa", "rsa"))
    wide = etree.tostring(etree.fromstring(xml), encoding="UTF-16")
    file = protect(office, x.pdf_with(wide))
    assert xades(office.inspect(file))[0].algorithm == "RSA-3072 with SHA-256"
    assert x.xmlsec_accepts(x.attachment(file)[0], signer)


def test_the_nemlog_in_profile(office, signer, provider):
    def as_object(text):
        return f'<ds:Object Id="dtbs">{x.encoded(text)}</ds:Object>'

    references = reference("#dtbs", transform(x.DS + "base64"), transform(EXCLUSIVE))
    signed = as_object(b"<sum  of='it' >100</sum>")
    xml = x.stamped(sign_xml(x.HERE, signer, references, objects=signed), provider)
    [signature] = xades(office.inspect(protect(office, x.pdf_with(xml))))
    assert (signature.verdict, signature.level) == ("passed", "B-LTA")
    altered = xml.replace(signed.encode(), as_object(b"<sum of='it'>900</sum>").encode())
    assert read_signatures(altered)[0].signed.intact is False


def test_data_behind_a_manifest_is_checked(signer):
    manifest = f'<ds:Object><ds:Manifest Id="list">{reference("#data")}</ds:Manifest></ds:Object>'
    xml = sign_xml(x.FORM, signer, reference("#list"), objects=manifest)
    assert read_signatures(xml)[0].signed.intact is True
    assert read_signatures(xml.replace(b"<total>100", b"<total>900"))[0].signed.intact is False


def test_a_content_stamp_is_read(office, signer, provider):
    total = x.exclusive(x.element(INVOICE.encode(), "total"))
    stamp = x.stamp_property("AllDataObjectsTimeStamp", provider, total)
    properties = f"<x:SignedDataObjectProperties>{stamp}</x:SignedDataObjectProperties>"
    xml = sign_xml(INVOICE, signer, reference("#total"), properties=properties)
    report = office.inspect(x.pdf_with(xml))
    [signature] = report.signatures
    assert [(each.kind, each.intact) for each in signature.inner_stamps] == [("content", True)]
    assert signature.proved_at is None
    assert any("only chosen elements" in note for note in report.notes)


@pytest.mark.parametrize(
    ("old", "new", "verdict", "cause"),
    [
        (b"<invoice", b'<!DOCTYPE i [<!ENTITY e "1">]><invoice', "indeterminate", "has a DTD"),
        (b"</invoice>", b"", "indeterminate", "cannot be read"),
        (b"</invoice>", b'<total Id="total">900</total></invoice>', "failed", "Several elements"),
        (b"<ds:KeyInfo>", b"<ds:SignedInfo/><ds:KeyInfo>", "failed", "several SignedInfo"),
        (b'Id="total"', b'Id="other"', "indeterminate", "is not in the XML"),
        (b"T09:00", b"T08:00", "failed", "altered"),
        (b"<ds:SignedInfo>", b"<ds:SignedInfo> ", "failed", "does not fit"),
        (b"ecdsa-sha256", b"hmac-sha256", "indeterminate", "not supported"),
        (b"X509Certificate>", b"X509SKI>", "indeterminate", "not in the file"),
        (b"</invoice>", b"<a>" * 1500 + b"</a>" * 1499, "indeterminate", "cannot be read"),
    ],
    ids=range(10),
)
def test_bad_xml_gets_a_clear_fault(office, signer, old, new, verdict, cause):
    xml = sign_xml(INVOICE, signer, reference("#total"))
    assert old in xml
    report = office.inspect(x.pdf_with(xml.replace(old, new)))
    assert (report.verdict, len(xades(report))) == (verdict, 1)
    assert cause in report.reason


def test_xslt_and_costly_xpath_are_not_run(signer):
    sheet = (
        '<stylesheet xmlns="http://www.w3.org/1999/XSL/Transform" version="1.0">'
        '<template match="/">1</template></stylesheet>'
    )
    xslt = transform("http://www.w3.org/TR/1999/REC-xslt-19991116", sheet)
    for step in (xslt, x.xpath("count(//*[count(//*) > 1]) > 0")):
        [signature] = read_signatures(sign_xml(INVOICE, signer, reference("#total", step)))
        assert signature.signed.intact is None
        assert "is not supported" in signature.signed.fault.sentence


def test_another_certificate_for_the_same_key_is_not_the_signer(signer, provider):
    twin = provider.issue("Somebody else", key=signer.key)
    xml = sign_xml(INVOICE, signer).replace(*(x.encoded(e.der).encode() for e in (signer, twin)))
    assert read_signatures(xml)[0].signed.fault.indication == "NO_SIGNING_CERTIFICATE_FOUND"


def test_a_pdf_without_signed_xml_loads_no_xml_code(office, sandbox, signer):
    files = [signed_pdf(sandbox, "B-LTA", "plain"), sign(x.pdf_with(b"<unsigned/>"), signer)]
    paths = [office.write(f"{number}.pdf", data) for number, data in enumerate(files)]
    script = (
        "import sys, pathlib, preservation\n"
        "for each in sys.argv[1:]: preservation.inspect(pathlib.Path(each))\n"
        "print('preservation.xades' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert result.stdout == "False\n", result.stderr


def test_xml_that_is_too_large_is_named(office, signer):
    report = office.inspect(sign(x.pdf_with(b"<a>" + b" " * (33 << 20) + b"</a>"), signer))
    assert any('"invoice.xml" was not searched' in note for note in report.notes)


def test_a_file_attached_to_a_page_is_found(office, invoice):
    output = io.BytesIO()
    with pikepdf.open(io.BytesIO(blank_pdf("Clip"))) as pdf:
        file = pikepdf.AttachedFileSpec(pdf, invoice, filename="clip.dat").obj
        clip = pikepdf.Dictionary(Subtype=pikepdf.Name.FileAttachment, Rect=[0, 0, 9, 9], FS=file)
        pdf.pages[0].Annots = [clip]
        pdf.save(output)
    [signature] = xades(office.inspect(protect(office, output.getvalue())))
    assert signature.field == "clip.dat#1"
    assert [each.kind for each in signature.inner_stamps] == ["signature", "archive"]


# Other people's signatures


def test_the_corpus_in_pdfs(office, corpus):
    outcomes = []
    for file in sorted((corpus / "xades").glob("*.xml")):
        xml = file.read_bytes()
        [report] = json_lines(
            cli("inspect", "--json", office.write("a.pdf", x.pdf_with(xml))).stdout
        )
        [signature] = report["signatures"]
        archive = [
            each["intact"] for each in signature["inner_stamps"] if each["kind"] == "archive"
        ]
        assert signature["kind"] == "xades"
        assert x.xmlsec_accepts(xml, None) == bool(signature["intact"])
        if signature["intact"] is None:
            assert (report["verdict"], archive) == ("indeterminate", [None])
            assert "is not in the XML" in report["reason"]
        else:
            assert archive == [True]
        assert (
            office.inspect(x.pdf_with(xml.replace(b"SigningTime>2", b"SigningTime>1"))).verdict
            == "failed"
        )
        outcomes.append(signature["intact"])
    assert sorted(outcomes, key=str) == [None, True, True, True]


def test_the_corpus_is_augmented_where_it_is_intact(office, corpus):
    originals = [file.read_bytes() for file in (corpus / "xades").glob("*.xml")]
    ids = [office.add(x.pdf_with(xml), f"{n}.pdf") for n, xml in enumerate(originals)]
    office.run()  # which may ask 127.0.0.1 only
    for document, xml in zip(ids, originals, strict=True):
        assert (office.info(document).revisions, office.info(document).state) == (2, "unproven")
        kept = x.attachment(office.export(document))[0]
        if x.xmlsec_accepts(xml, None):
            assert x.xmlsec_accepts(kept, None)
            assert [e.signed.intact for e in read_signatures(kept)[0].archive_stamps] == [True] * 2
        else:
            assert kept == xml


# What stamps prove


def test_an_archive_stamp_covers_only_what_stands_before_it(signer, provider, invoice):
    early, late = (read_certificate(provider.issue(name).der) for name in ("Early", "Late"))
    draft = Augmentation(sign_xml(INVOICE, signer), 0, [early])
    xml = x.stamped(draft.complete(token_over(provider, draft), [late]), provider)
    [stamp] = read_signatures(xml)[0].archive_stamps
    assert stamp.signed.intact and stamp.stamps_covered == 0
    assert early in stamp.covers and late not in stamp.covers

    swapped = xml.replace(*(x.encoded(each.der).encode() for each in (early, late)))
    [signature] = read_signatures(swapped)
    assert (signature.signed.intact, signature.archive_stamps[0].signed.intact) == (True, False)


def test_an_archive_stamp_proves_nothing_for_the_signature_beside_it(office, provider, signer):
    document = INVOICE.replace(x.HERE, x.HERE * 2)
    xml = sign_xml(document, signer, reference("#total"))
    xml = sign_xml(xml, provider.issue("Buyer"), reference("#total"), name="T")
    first, second = office.inspect(x.pdf_with(archived(xml, provider))).signatures
    assert first.proved_at is not None and second.proved_at is None


def test_a_document_stamp_does_not_prove_xml_that_came_later(office, provider, invoice, signer):
    earlier = add_document_timestamp(x.pdf_with(b"<draft/>"), provider)
    report = office.inspect(x.with_attachment_replaced(earlier, sign_xml(INVOICE, signer)))
    assert [each.kind for each in report.signatures] == ["document_timestamp", "xades"]
    assert report.signatures[1].proved_at is None


def test_the_augmented_xml_stands_on_its_own(office, invoice, signer):
    alone = x.pdf_with(x.attachment(protect(office, x.pdf_with(invoice)))[0])
    report = office.inspect(alone, at=signer.not_after + DAY)
    assert (report.verdict, report.signatures[0].level) == ("passed", "B-LTA")
    assert office.inspect(alone, at=report.protected_until + DAY).verdict == "indeterminate"


# Later revisions


@pytest.mark.parametrize("how", ["altered", "replaced", "emptied", "removed"])
@pytest.mark.parametrize("first", ["as it is", "linearized", "signed", "stamped"])
def test_a_later_revision_cannot_hide_a_signature(office, provider, invoice, signer, how, first):
    pdf = x.pdf_with(invoice, linearize=first == "linearized")
    if first in ("signed", "stamped"):
        pdf = sign(pdf, signer) if first == "signed" else add_document_timestamp(pdf, provider)
    dearer = {
        "altered": invoice.replace(b">100 ", b">900 "),
        "replaced": sign_xml(INVOICE.replace("100", "900"), signer),
        "emptied": b"<invoice/>",
    }
    pdf = (
        x.with_attachment_replaced(pdf, dearer[how])
        if how in dearer
        else x.without_attachments(pdf)
    )
    for file in (pdf, add_document_timestamp(pdf, provider)):
        report = office.inspect(file)
        assert report.verdict == xades(report)[0].verdict == "failed"
        assert ("altered" if how == "altered" else "removed or replaced") in report.reason


# Renewal


def test_an_embedded_signature_is_augmented_in_the_first_revision(office, invoice, signer, need):
    need("qpdf", "openssl")
    pdf = x.pdf_with(invoice)
    office.wait(HOUR)
    office.cli("add", office.write("invoice.pdf", pdf))
    office.cli("run", "--once")
    [listed] = office.json("list")
    assert (listed["state"], listed["verdict"], listed["revisions"]) == ("protected", "passed", 2)
    assert office.tokens == 2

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


def test_an_encrypted_file_is_augmented(office, invoice, signer):
    pdf = x.pdf_with(invoice, encryption=pikepdf.Encryption(owner="owner", user=""))
    xml = x.attachment(protect(office, pdf))[0]
    assert b"ArchiveTimeStamp" in xml and x.xmlsec_accepts(xml, signer)


def test_an_archive_stamp_is_not_paid_for_twice(office, invoice):
    # The kept token fits only while the revocation data under it is still the newest.
    office.provider.behaviour.publishes_every = HOUR
    office.configure(tsa=[{"url": office.provider.tsa_url, "rate_limit": "1 per 10m"}])
    office.wait(HOUR)
    document = office.add(x.pdf_with(invoice))
    office.run()
    assert (office.tokens, office.info(document).revisions) == (1, 1)
    office.wait(HOUR / 5)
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


# Read-back


def update_with(document, provider, xml):
    [part] = xml_parts(document.revision)
    draft = draft_revision(document.revision, [], 8000, XmlUpkeep([(part.streams[0], xml)]))
    return draft.complete(token_over(provider, draft))


def test_an_augmenting_revision_is_adopted_after_a_crash(office, invoice):
    document = office.add(x.pdf_with(invoice))
    restore = office.back_up_database()
    office.settle()
    tokens = office.tokens
    restore()
    assert office.run().ok and office.events("adoption")
    assert (office.info(document).state, office.tokens) == ("protected", tokens)


def test_reading_on_agrees_with_reading_afresh(provider, invoice):
    pdf = x.pdf_with(invoice)
    document = read_document(Content.of(pdf))
    update = update_with(document, provider, archived(invoice, provider))
    step, whole = read_update(document, update), read_document(Content.of(pdf + update))
    assert step.evidence.signatures == whole.evidence.signatures
    assert step.evidence.positions == whole.evidence.positions
    assert read_back(document, update).evidence.signatures[0].archive_stamps


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b">100 ", b">900 "),
        (b"</invoice>", b"<note>unsigned</note></invoice>"),
        (b"</invoice>", b"<!--unsigned--></invoice>"),
        (b"</xades141:ArchiveTimeStamp>", b"<total>900</total></xades141:ArchiveTimeStamp>"),
        (b"</xades141:ArchiveTimeStamp>", b"</xades141:ArchiveTimeStamp><x:Other/>"),
        (b"<xades141:ArchiveTimeStamp", b"<x:CertificateValues/><xades141:ArchiveTimeStamp"),
    ],
)
def test_read_back_takes_an_augmentation_and_nothing_more(provider, signer, old, new):
    xml = sign_xml(INVOICE, signer, reference("#total"))
    document, augmented = read_document(Content.of(x.pdf_with(xml))), archived(xml, provider)
    assert old in augmented and read_back(document, update_with(document, provider, augmented))
    with pytest.raises(UnsoundRevisionError):
        read_back(document, update_with(document, provider, augmented.replace(old, new)))


def test_read_back_refuses_an_augmentation_under_a_pdf_signature(provider, signer, invoice):
    document = read_document(Content.of(sign(x.pdf_with(invoice), signer)))
    with pytest.raises(UnsoundRevisionError, match="was changed"):
        read_back(document, update_with(document, provider, archived(invoice, provider)))
