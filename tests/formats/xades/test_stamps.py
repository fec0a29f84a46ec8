"""What the time-stamps in and over an XML signature prove."""

import pytest
from lxml import etree

from preservation.formats.xades.augment import ArchiveStampDraft
from preservation.formats.xades.reader import read_signatures
from preservation.sandbox.samples import add_document_timestamp
from preservation.x509.certificate import read_certificate
from tests.helpers import xml_signing as x
from tests.helpers.office import DAY
from tests.helpers.xml_outcomes import protect
from tests.helpers.xml_signing import (
    ENVELOPED,
    EXCLUSIVE,
    INVOICE,
    archived,
    reference,
    sign_xml,
    token_over,
    transform,
)

pytestmark = pytest.mark.quick


def test_an_archive_stamp_covers_only_what_stands_before_it(signer, provider, invoice):
    early, late = (read_certificate(provider.issue(name).der) for name in ("Early", "Late"))
    draft = ArchiveStampDraft(sign_xml(INVOICE, signer), 0, [early])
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


@pytest.mark.parametrize(("included", "intact"), [("#priced", True), ("#absent", None)])
def test_a_stamp_over_chosen_data(signer, provider, included, intact):
    total = x.exclusive(x.element(INVOICE.encode(), "total"))
    include = f'<x:Include URI="{included}" referencedData="true"/>'
    stamp = x.stamp_property(
        "IndividualDataObjectsTimeStamp", provider, total if intact else b"", include
    )
    properties = f"<x:SignedDataObjectProperties>{stamp}</x:SignedDataObjectProperties>"
    priced = reference("#total").replace("URI=", 'Id="priced" URI=')
    xml = sign_xml(INVOICE, signer, reference("", ENVELOPED) + priced, properties=properties)
    assert [each.signed.intact for each in read_signatures(xml)[0].content_stamps] == [intact]


def test_the_archive_stamp_of_xades_1_3_2(signer, provider):
    objects = '<ds:Object Id="signed">1</ds:Object><ds:Object Id="unsigned">2</ds:Object>'
    xml = x.stamped(
        sign_xml(x.HERE, signer, reference("#signed", transform(EXCLUSIVE)), objects=objects),
        provider,
    )
    # TS 101 903 v1.3.2, 7.7.1: an object that a reference brings in is not taken again.
    root = etree.fromstring(xml)
    parts = [x.element(xml, "signed"), x.element(xml, "S-properties"), *root[:3]]
    parts += [root.find(".//{*}SignatureTimeStamp"), x.element(xml, "unsigned")]
    stamp = x.stamp_property("ArchiveTimeStamp", provider, b"".join(map(x.exclusive, parts)))
    xml = x.with_unsigned(xml, stamp)

    def intact(xml):
        return read_signatures(xml)[0].archive_stamps[0].signed.intact

    assert (intact(xml), intact(xml.replace(b">2</ds:Object>", b">3</ds:Object>"))) == (True, False)
    older = stamp.replace("Stamp>", 'Stamp xmlns:x="http://uri.etsi.org/01903/v1.2.2#">', 1)
    assert intact(xml.replace(stamp.encode(), older.encode())) is None


def test_archive_stamps_do_not_prove_a_stamp_that_stands_after_them(signer, provider):
    xml = archived(archived(sign_xml(INVOICE, signer), provider), provider)
    [signature] = read_signatures(x.stamped(xml, provider))
    assert signature.inner_stamps[0] in signature.signature_stamps
    assert [each.stamps_covered for each in signature.archive_stamps] == [0, 0]
