"""What the time-stamps in and over an XML signature prove."""

from preservation.evidence.certificate import read_certificate
from preservation.sandbox.samples import add_document_timestamp
from preservation.xades.augment import Augmentation
from preservation.xades.reader import read_signatures
from tests import xml_signing as x
from tests.office import DAY
from tests.xades.outcomes import protect
from tests.xml_signing import INVOICE, archived, reference, sign_xml, token_over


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
