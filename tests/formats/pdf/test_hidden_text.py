"""A later signature's picture may stand anywhere, but a warning quotes the text that it hides."""

import io

import pikepdf
import pytest
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.sign import fields

from preservation.sandbox.samples import sign
from tests.helpers.notary import PERMISSIONS
from tests.helpers.raw_pdf import (
    CONTENT,
    CONTRACT,
    NEW,
    PAGE,
    PAGE_TEXT,
    RESOURCES,
    WIDGET,
    contract,
    form,
    sealed,
    stream,
    text,
    with_field,
)

PAGE_BOX, ON_THE_SUM = b"0 0 300 200", b"58 146 96 168"  # "Pay 100" starts at 20 150
HALF_CLEAR = b"/Resources << /ExtGState << /G << /ca 0.4 >> >> >>"
WHITE = b"1 g 0 0 300 200 re f "


def signed_over(pdf, notary, box, drawing, widget=b"", entries=None):
    """The appearance has the page's own coordinates."""
    look = b"/AP << /N 110 0 R >>" if drawing else b""
    field = b"<< %b /FT /Sig /T (Ben) /V 101 0 R /Rect [%b] %b >>" % (WIDGET, box, look)
    field = field.replace(b"/F 4", widget or b"/F 4")
    appearance = form(drawing or b"", box, *filter(None, [entries]))
    objects = with_field(pdf, field, {NEW + 10: appearance})
    return sealed(pdf, objects, notary.cms, sub_filter=b"/ETSI.CAdES.detached")


def hidden(notary, pdf):
    """How the warning goes on, or None if there is none."""
    assert notary.inspect(pdf).signatures[0].verdict == "passed"
    [warning] = notary.warnings(pdf) or [None]
    start = 'After signing, the signature "Ben" was drawn on page 1'
    return warning and warning.removeprefix(start).removesuffix(".")


PICTURES = {
    "a white patch": (' and hides "100"', ON_THE_SUM, WHITE),
    "a black patch": (' and hides "100"', ON_THE_SUM, b"0 0 300 200 re f"),
    "a patch on one digit": (' and hides "100"', b"60 148 71 167", WHITE),
    "a patch with another sum": (
        ' and hides "100"',
        ON_THE_SUM,
        WHITE + b"0 g " + text(b"Pay 900"),
    ),
    "the same letters in white": (
        ' and hides "Pay 100"',
        PAGE_BOX,
        b"1 g 1 G 2 Tr " + text(b"Pay 100"),
    ),
    "a patch on a field's value": (' and hides "100"', b"20 20 120 50", WHITE),
    "a patch that only prints": (' and hides "100"', ON_THE_SUM, WHITE, b"/F 36"),
    "a background and no picture": (' and hides "100"', ON_THE_SUM, None, b"/MK << /BG [1] >>"),
    "a background and no picture for its state": (
        ' and hides "100"',
        ON_THE_SUM,
        None,
        b"/MK << /BG [1] >> /AS /On /AP << /N << >> >>",
    ),
    "a patch in the margin": (None, b"200 140 290 190", WHITE + b"0 0 1 RG 200 140 m 290 190 l S"),
    "a patch that touches the text": (None, b"20 162 120 190", WHITE),
    "a pen across the text": (
        None,
        PAGE_BOX,
        b"0 0 .5 RG 2 w 20 150 m 60 170 l 65 140 l 99 165 l S",
    ),
    "a name over the text": (None, PAGE_BOX, text(b"Signed by Ben")),
    "a tint": (None, PAGE_BOX, b"/G gs 1 1 0 rg 0 0 300 200 re f", b"", HALF_CLEAR),
    "a hidden patch": (None, ON_THE_SUM, WHITE, b"/F 2"),
}


@pytest.mark.parametrize("name", PICTURES)
def test_a_picture(notary, name):
    effect, *picture = PICTURES[name]
    assert hidden(notary, signed_over(notary.contracts[None], notary, *picture)) == effect


def test_a_picture_over_the_whole_page_under_each_permission(notary):
    covered = [signed_over(notary.contracts[each], notary, PAGE_BOX, WHITE) for each in PERMISSIONS]
    assert [notary.outcome(pdf) for pdf in covered] == ["warned", "failed", "warned", "warned"]
    assert hidden(notary, covered[0]).startswith(' and hides "Pay 100 EUR if delivered')
    assert notary.warnings(covered[0], signature=1) == []


@pytest.mark.parametrize(
    "beneath",
    [
        text(b"________"),
        text(b". . . . . ."),
        b"20 150 m 280 150 l S",
        b"1 g " + text(b"[sign here]"),  # an anchor for a signing service
    ],
)
def test_a_signature_on_its_line_is_silent(notary, beneath):
    pdf = notary.sign(contract({CONTENT: stream(text(b"Ben", 100) + b" " + beneath)}))
    assert hidden(notary, signed_over(pdf, notary, b"15 140 200 190", WHITE)) is None


@pytest.mark.parametrize("entry", [b"/Rotate 90", b"/CropBox [15 100 250 190] /Rotate 180"])
def test_a_page_that_is_turned_or_cropped(notary, entry):
    pdf = notary.sign(contract({PAGE: CONTRACT[PAGE][:-2] + entry + b">>"}))
    assert hidden(notary, signed_over(pdf, notary, ON_THE_SUM, WHITE)) == ' and hides "100"'
    assert hidden(notary, signed_over(pdf, notary, b"150 146 190 168", WHITE)) is None


SCAN = b"q 200 0 0 100 20 90 cm BI /W 2 /H 2 /BPC 8 /CS /G ID \0\xff\xff\0 EI Q "


def test_a_scan_is_quoted_if_it_has_a_text_layer(notary):
    pdf = notary.sign(contract({CONTENT: stream(SCAN)}))
    assert (
        hidden(notary, signed_over(pdf, notary, b"0 100 300 200", WHITE)) == " and hides 50% of it"
    )
    recognised = b"q 300 0 0 200 0 0 cm BI /W 1 /H 200 /BPC 8 /CS /G ID %b EI Q 3 Tr " % (
        b"\0\xff" * 100
    )
    pdf = notary.sign(contract({CONTENT: stream(recognised + text(b"Pay 100"))}))
    assert hidden(notary, signed_over(pdf, notary, ON_THE_SUM, WHITE)) == ' and hides "100"'


def test_a_file_with_a_password_is_drawn(office, provider):
    with pikepdf.open(io.BytesIO(contract())) as opened:
        opened.save(output := io.BytesIO(), encryption=pikepdf.Encryption("owner", "secret"))
    signer = provider.issue("Ann")
    writer = IncrementalPdfFileWriter(
        io.BytesIO(sign(output.getvalue(), signer, password="secret"))
    )
    writer.encrypt("secret")
    fields.append_signature_field(writer, fields.SigFieldSpec("Ben", box=(58, 146, 96, 168)))
    widget = writer.root["/AcroForm"]["/Fields"][-1].get_object()
    widget["/AP"]["/N"].get_object()._data = WHITE
    writer.write(output := io.BytesIO())
    pdf = sign(output.getvalue(), signer, field=fields.SigFieldSpec("Ben"), password="secret")
    report = office.inspect(pdf, passwords_file=office.write("passwords.txt", b"wrong\nsecret"))
    assert any(each.endswith('hides "100".') for each in report.warnings), report.warnings


def test_a_page_that_takes_for_ever_to_draw_is_warned_of_and_the_next_is_drawn(notary):
    """Each form draws the next ten times, so the last is drawn a thousand million times."""
    forms = {
        40 + depth: form(
            b"/X Do " * 10, entries=b"/Resources << /XObject << /X %d 0 R >> >>" % (41 + depth)
        )
        for depth in range(9)
    }
    forms[49] = form(b"0 0 9 9 re f")
    resources = CONTRACT[RESOURCES].replace(b"/X1", b"/X 40 0 R /X1")
    pdf = notary.sign(
        contract(forms | {RESOURCES: resources, CONTENT: stream(PAGE_TEXT + b" /X Do")})
    )
    [warning] = notary.warnings(signed_over(pdf, notary, ON_THE_SUM, WHITE))
    assert "could not be checked" in warning
    assert hidden(notary, signed_over(notary.contracts[None], notary, ON_THE_SUM, WHITE))
