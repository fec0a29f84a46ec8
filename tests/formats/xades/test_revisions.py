"""What later revisions of a PDF may do to its signed XML."""

import re

import pytest

from preservation.basics.content import Content
from preservation.formats.pdf.embedded.files import embedded_files
from preservation.formats.pdf.reader import read_document
from preservation.formats.pdf.stamping import XmlUpkeep, draft_revision
from preservation.formats.readback import UnsoundRevisionError, read_back
from preservation.sandbox.samples import add_document_timestamp, sign
from tests.helpers import xml_signing as x
from tests.helpers.xml_outcomes import protect, xades
from tests.helpers.xml_signing import INVOICE, archived, reference, sign_xml, token_over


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


@pytest.mark.parametrize("old_name", ["invoice.xml", "other.dat"])
def test_a_later_revision_cannot_give_its_name_to_another_file(office, invoice, old_name):
    pdf = x.with_decoy(protect(office, x.pdf_with(invoice)).read_bytes(), b"<a>900</a>", old_name)
    assert x.attachment(pdf)[0] == b"<a>900</a>"
    report = office.inspect(pdf)
    assert report.verdict == "failed" and "removed or replaced" in report.reason
    assert old_name != "invoice.xml" or xades(report)[1].field == "invoice.xml (2 of 2)#1"


def test_a_later_revision_cannot_move_the_signed_element(office, signer):
    pdf = protect(office, x.pdf_with(sign_xml(INVOICE, signer, reference("#total")))).read_bytes()
    xml = x.attachment(pdf)[0]
    [total] = re.findall(rb"<total.*</total>", xml)
    verdicts = {
        b"<total>900</total><hidden>%b</hidden>": "failed",
        b"<total>900</total>%b": "failed",
        b"<note>paid</note>%b": "passed",
    }
    for around, verdict in verdicts.items():
        changed = xml.replace(total, around % total)
        assert x.xmlsec_accepts(changed, signer)
        assert office.inspect(x.with_attachment_replaced(pdf, changed)).verdict == verdict


def test_a_stamp_that_was_exchanged_is_pointed_out(office, provider, signer):
    xml = sign_xml(INVOICE, signer)
    pdf = x.with_attachment_replaced(x.pdf_with(x.stamped(xml, provider)), x.stamped(xml, provider))
    assert any("took time-stamps out" in note for note in office.inspect(pdf).notes)


def update_with(document, provider, xml):
    [part] = embedded_files(document.revision)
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
    step, whole = document.extended(update), read_document(Content.of(pdf + update))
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
