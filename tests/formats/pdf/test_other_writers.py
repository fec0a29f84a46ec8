"""What other people's tools do to a signed file in good faith must not be held against it."""

import io

import pikepdf
import pytest

from preservation.sandbox.samples import add_validation_data
from tests.helpers import judges
from tests.helpers.notary import PERMISSIONS
from tests.helpers.raw_pdf import WIDGET, certified, contract, with_field

# With no DocMDP, and under P=1, P=2 and P=3.
EXPECTED = {
    "fill": ["passed", "failed", "passed", "passed"],
    "overwrite": ["warned", "failed", "warned", "warned"],
    "sign": ["passed", "failed", "passed", "passed"],
    "annotate": ["warned", "failed", "failed", "warned"],
}
FILLERS = ("pdfbox", "itext", "pyhanko")
WORK = [(tool, job) for tool in FILLERS for job in ("fill", "sign", "annotate")]
WORK += [("poppler", "sign"), ("pdfbox", "overwrite"), ("itext", "overwrite")]


def plain():
    pdf, objects = contract(), {}
    for number, name in enumerate(FILLERS, 20):
        empty = b"<< %b /FT /Tx /T (%b) /Rect [20 60 120 80] >>" % (WIDGET, name.encode())
        objects |= with_field(pdf, empty, number=number)
        pdf = contract(objects)
    return pdf


def compressed():
    with pikepdf.open(io.BytesIO(plain())) as opened:
        packing = pikepdf.ObjectStreamMode.generate
        opened.save(output := io.BytesIO(), object_stream_mode=packing, linearize=True)
    return output.getvalue()


@pytest.mark.parametrize("form", [plain, compressed])
@pytest.mark.parametrize(("tool", "job"), WORK)
def test_each_change_is_known_for_what_it_is(notary, writers, tool, job, form):
    # iText will not sign a file that allows no changes.
    permissions = [each for each in PERMISSIONS if (tool, job, each) != ("itext", "sign", 1)]
    for permission in permissions:
        pdf = writers.do(tool, job, notary.sign(form(), certified(permission)))
        expected = EXPECTED[job][permission or 0]
        assert notary.outcome(pdf) == expected, (permission, notary.inspect(pdf).signatures[0])


def test_a_form_that_went_round_all_the_tools_ends_protected(office, notary, writers):
    pdf = notary.sign(plain(), certified(2))
    for tool, job in WORK:
        pdf = writers.do(tool, job, pdf) if job in ("fill", "sign") else pdf
    report = notary.inspect(add_validation_data(pdf, notary.provider, writers.signer))
    assert [each.verdict for each in report.signatures] == ["passed"] * 5
    assert [each for each in report.warnings if "After" in each] == []

    office.configure(trust=[office.sandbox.anchors, notary.sandbox.anchors])
    document = office.add(pdf)
    office.settle()
    assert office.info(document).state == "protected"
    assert judges.pdfsig_valid(office.export(document)) == 5
