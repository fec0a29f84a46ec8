"""Finding and verifying XML signatures (EN 319 142-2, clause 6)."""

import io
import subprocess
import sys

import pikepdf
import pytest
from lxml import etree

from preservation.formats.xades.reader import read_signatures
from preservation.sandbox.certificates import Suite
from preservation.sandbox.samples import add_validation_data, blank_pdf, sign, signed_pdf
from tests.helpers import xml_signing as x
from tests.helpers.xml_outcomes import protect, xades
from tests.helpers.xml_signing import ENVELOPED, EXCLUSIVE, INVOICE, reference, sign_xml, transform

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


@pytest.mark.parametrize(
    ("old", "new", "verdict", "cause"),
    [
        (b"<invoice", b'<!DOCTYPE i [<!ENTITY e "1">]><invoice', "indeterminate", "has a DTD"),
        (b"</invoice>", b"", "indeterminate", "cannot be read"),
        (b"</invoice>", b'<total Id="total">900</total></invoice>', "failed", "Several elements"),
        (b"<ds:KeyInfo", b"<ds:SignedInfo/><ds:KeyInfo", "failed", "several SignedInfo"),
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


def test_xslt_and_costly_or_odd_xpath_are_not_run(signer):
    sheet = (
        '<stylesheet xmlns="http://www.w3.org/1999/XSL/Transform" version="1.0">'
        '<template match="/">1</template></stylesheet>'
    )
    xslt = transform("http://www.w3.org/TR/1999/REC-xslt-19991116", sheet)
    odd = x.xpath("not(self::*)"), x.xpath_filter(intersect="//@Id")
    for step in (xslt, x.xpath("count(//*[count(//*) > 1]) > 0"), *odd):
        [signature] = read_signatures(sign_xml(INVOICE, signer, reference("#total", step)))
        assert signature.signed.intact is None
        assert "is not supported" in signature.signed.fault.sentence


def test_a_wrong_call_in_xpath_spoils_only_what_uses_it(office, signer, provider):
    xml = x.archived(sign_xml(INVOICE, signer, reference("#total", x.xpath("true()"))), provider)
    [signature] = office.inspect(x.pdf_with(xml.replace(b"true()", b"here(1)"))).signatures
    assert (signature.verdict, signature.inner_stamps[0].intact) == ("failed", None)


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
        "print('preservation.formats.xades' in sys.modules)"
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


@pytest.mark.parametrize("name", ["dsa", "rsa-pss", "ed25519", "ed448"])
def test_rarer_signature_algorithms(provider, name):
    xml = x.signed_with(name, provider)
    [sound], [forged] = map(
        read_signatures, (xml, xml.replace(b"</ds:SignedInfo", b" </ds:SignedInfo"))
    )
    assert (sound.signed.fault, sound.signed.algorithm.scheme) == (None, name)
    assert forged.signed.fault.indication == "SIG_CRYPTO_FAILURE"


def test_moving_the_signed_properties_does_not_unbind_the_certificate(signer, provider):
    twin = provider.issue("Somebody else", key=signer.key)
    xml = sign_xml(INVOICE, signer).replace(*(x.encoded(e.der).encode() for e in (signer, twin)))
    [signature] = read_signatures(xml.replace(b"x:QualifyingProperties", b"x:Other"))
    assert signature.signed.intact and signature.signed.fault


def test_a_signed_key_info_does_not_overrule_the_named_certificate(signer, provider):
    twin = provider.issue("Somebody else", key=signer.key)
    references = reference("#total") + reference("#S-key")
    assert read_signatures(sign_xml(INVOICE, signer, references))[0].signed.fault is None
    [signature] = read_signatures(sign_xml(INVOICE, signer, references, certificates=[twin]))
    assert signature.signed.fault.indication == "NO_SIGNING_CERTIFICATE_FOUND"


def test_a_missing_certificate_is_no_forgery(signer):
    [signature] = read_signatures(sign_xml(INVOICE, signer, certificates=[signer.issuer]))
    assert signature.signed.intact is None
    assert signature.signed.fault.indication == "NO_SIGNING_CERTIFICATE_FOUND"


@pytest.mark.parametrize(
    "references", [reference("", x.xpath("false()")), reference("#S-key")], ids=range(2)
)
def test_a_signature_over_nothing_does_not_pass(signer, references):
    [signature] = read_signatures(sign_xml(INVOICE, signer, references))
    assert signature.signed.intact and "covers no data" in signature.signed.fault.sentence


SIGNED_OBJECT = '<ds:Object Id="object"><total>100</total></ds:Object>'
UNSIGNED_OBJECT = "<ds:Object><total>900</total></ds:Object>"


@pytest.mark.parametrize(
    ("document", "references", "objects", "is_partial"),
    [
        (INVOICE, None, "", False),
        (INVOICE, reference("", x.xpath("not(ancestor-or-self::ds:Signature)")), "", False),
        (x.HERE, reference("#object"), SIGNED_OBJECT, False),
        (
            x.HERE,
            reference("#object", transform(x.DS + "base64")),
            '<ds:Object Id="object">MTAw</ds:Object>',
            False,
        ),
        (INVOICE, reference("#total"), "", True),
        (INVOICE, reference("", ENVELOPED, x.xpath("not(self::text())")), "", True),
        (INVOICE, reference("", x.xpath_filter(intersect="id('total')")), "", True),
        (INVOICE, None, UNSIGNED_OBJECT, True),
        (x.HERE, reference("#object"), UNSIGNED_OBJECT + SIGNED_OBJECT, True),
    ],
    ids=range(9),
)
def test_content_that_is_not_signed_is_pointed_out(
    signer, document, references, objects, is_partial
):
    [signature] = read_signatures(sign_xml(document, signer, references, objects=objects))
    assert (signature.signed.fault, "partial" in signature.traits) == (None, is_partial)


def test_a_page_about_xml_signatures_is_not_one(office, signer):
    page = b"<!DOCTYPE html><p>Look for &lt;ds:SignatureValue&gt;."
    assert not xades(office.inspect(sign(x.pdf_with(page, "help.html"), signer)))


OVER_THE_VALUE = reference("#S-value", transform(x.EXCLUSIVE))
WITHOUT_ITS_TEXT = reference("#S-value", x.xpath("not(self::text())"), transform(x.EXCLUSIVE))


@pytest.mark.parametrize(
    ("references", "holder", "passes"),
    [
        (OVER_THE_VALUE, "{}", True),
        (reference("#total") + OVER_THE_VALUE, "{}", True),
        (reference("#S-value", transform(x.DS + "base64")), "{}", True),
        (reference("#total"), "{}", False),
        (reference("#total"), "<wrapper>{}</wrapper>", False),
        (reference("#S-key"), "{}", False),
        (reference("#T-value"), "{}", False),
        (WITHOUT_ITS_TEXT, "{}", False),
    ],
    ids=["value", "more", "decoded", "data", "wrapped", "key", "another's value", "tags alone"],
)
def test_a_countersignature_must_sign_its_parents_value(notary, need, references, holder, passes):
    need("xmlsec1")
    signer, total = notary.signer, reference("#total")
    xml = sign_xml(INVOICE.replace(x.HERE, x.HERE * 2), signer, total, name="T")
    place = f"<x:CounterSignature>{holder.format(x.HERE)}</x:CounterSignature>"
    xml = sign_xml(
        x.with_unsigned(sign_xml(xml, signer, total), place), signer, references, name="C"
    )
    pdf = add_validation_data(x.pdf_with(xml), notary.provider, signer)
    *others, counter = xades(notary.inspect(pdf))
    assert [each.verdict for each in others] == ["passed", "passed"] and counter.intact
    assert counter.sub_indication == (None if passes else "SIG_CONSTRAINTS_FAILURE")
    assert passes or "does not sign the value of the signature that holds it" in counter.reason
