"""Files from real producers go round real editors, and are then kept for two renewals."""

import io

import pytest
from pyhanko.pdf_utils import generic
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.sign import fields

from preservation.sandbox.samples import add_validation_data
from tests.helpers import judges
from tests.helpers.producers import PRODUCERS
from tests.helpers.writers import POPPLER_BINDINGS

EDITORS = ("mupdf", "pdfbox", "poppler")


def parsed(source):
    return generic.read_object(io.BytesIO(source + b" "), generic.Reference(0, 0))


def with_a_field_for_each_editor(pdf):
    """As an update, which leaves the producer's bytes as they are."""
    writer = IncrementalPdfFileWriter(io.BytesIO(pdf), strict=False)
    box = (150, 5, 290, 35)
    fields.append_signature_field(writer, fields.SigFieldSpec("mupdf-signature", box=box))
    form = writer.root["/AcroForm"]
    if "/DR" not in form:
        font = b"<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >>"
        form["/DR"] = parsed(b"<< /Font << /Helv %b >> >>" % font)
    page, _ = writer.find_page_for_modification(0)
    for row, name in enumerate(EDITORS):
        widget = parsed(
            b"<< /Type /Annot /Subtype /Widget /FT /Tx /F 4 /T (%b) /TU (%b) /DA (/Helv 9 Tf 0 g) "
            b"/Rect [20 %d 120 %d] >>" % (name.encode(), name.encode(), 15 * row, 15 * row + 12)
        )
        form["/Fields"].append(reference := writer.add_object(widget))
        writer.register_annotation(page, reference)
    form["/Fields"][-4].get_object()["/TU"] = generic.TextStringObject("mupdf-signature")
    writer.write(output := io.BytesIO())
    return output.getvalue()


@pytest.fixture(params=[*PRODUCERS, "pdfbox", "itext"])
def produced(request, need, writers, tmp_path):
    if request.param not in PRODUCERS:
        return writers.by_java(request.param, "make")
    produce, *programs = PRODUCERS[request.param]
    need(*programs)
    return produce(tmp_path)


def test_a_real_file_goes_round_the_editors_and_is_renewed_twice(
    office, notary, writers, need, produced
):
    need("mutool", "qpdf", POPPLER_BINDINGS)
    pdf = notary.sign(with_a_field_for_each_editor(produced))
    for editor in EDITORS:
        filled = writers.do(editor, "fill", pdf)
        signed = writers.do(editor, "sign", filled)
        assert notary.outcome(signed) == "passed", (editor, notary.inspect(signed).signatures[0])
        pdf = filled if editor == "mupdf" else signed  # it signs with SHA-1, which has ended
    for editor in EDITORS:
        pdf = writers.do(editor, "annotate", pdf)
        assert notary.outcome(pdf) == "warned", (editor, notary.inspect(pdf).signatures[0])

    office.configure(trust=[office.sandbox.anchors, notary.sandbox.anchors])
    originals = {
        office.add(add_validation_data(pdf, notary.provider, writers.signer), "edited.pdf"): 3,
        office.add(notary.sign(produced), "signed.pdf"): 1,
        office.add(produced, "unsigned.pdf", allow_unsigned=True): 0,
    }
    office.settle()
    for _ in range(2):
        office.wait_until_due()
        assert office.run().renewed == len(originals)
    for document, signatures in originals.items():
        info, first, last = (
            office.info(document),
            office.export(document, 0),
            office.export(document),
        )
        assert (info.state, info.verdict) == ("protected", "passed"), info.reason
        assert judges.pdfsig_valid(last) == signatures
        assert len(judges.qpdf_complaints(last)) <= len(judges.qpdf_complaints(first))
        assert judges.drawn_by_poppler(last.read_bytes()) == judges.drawn_by_poppler(
            first.read_bytes()
        )
