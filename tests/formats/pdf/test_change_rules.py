"""Each row of the table of changes after signing, under each permission."""

import base64
import io
import re
import zlib

import pikepdf
import pytest

from preservation import PreservationError
from preservation.sandbox.samples import add_validation_data, sign
from tests.helpers.notary import PERMISSIONS
from tests.helpers.office import HOUR
from tests.helpers.raw_pdf import (
    AMOUNT,
    AMOUNT_LOOK,
    CATALOG,
    CONTENT,
    CONTRACT,
    COVER,
    FONT,
    FORM,
    INFO,
    LAST_PAGE,
    NEW,
    NOTE,
    PAGE,
    PAGE_TEXT,
    PAGES,
    RESOURCES,
    SPARE,
    SQUARE,
    WIDGET,
    appended,
    contract,
    deflated,
    edited,
    font,
    form,
    locking,
    packed,
    sealed,
    source,
    stamped,
    stream,
    text,
    with_field,
    written,
)

pytestmark = pytest.mark.quick

# With no DocMDP, and under P=1, P=2 and P=3.
PASSES = "passed passed passed passed"
FILLS = "passed failed passed passed"
RESAVES = "passed warned passed passed"
STEERS = "passed failed warned warned"
ANNOTATES = "warned failed failed warned"
RESTYLES = "warned failed warned warned"
ADDS_FIELD = "warned failed failed failed"
FAILS = "failed failed failed failed"
UNKNOWN = "indeterminate indeterminate indeterminate indeterminate"

FORGED = stream(PAGE_TEXT.replace(b"100", b"900"))
SCRIPT = b"<< /S /JavaScript /JS (run) >>"
ICONS = b"/AP << /Names [(Note) 110 0 R] >>"
WHOLE_PAGE = b"/Rect [0 0 300 200] /AP << /N 110 0 R >>"
STAMP = b"<< /Type /Annot /Subtype /Stamp /F 4 %b >>" % WHOLE_PAGE


def update(*parts, **options):
    """Each part is some objects, or the arguments of `edited`."""

    def change(pdf, _notary):
        objects = {}
        for part in parts:
            objects |= (
                part(pdf) if callable(part) else edited(pdf, *part) if type(part) is tuple else part
            )
        return written(objects, pdf, **options)

    return change


def entry(number, new):
    return number, b">>", new


def annotated(annotation):
    return update(lambda pdf: appended(pdf, PAGE, b"/Annots", NEW), {NEW: annotation, 110: COVER})


def field(widget):
    return update(lambda pdf: with_field(pdf, b"<< %b %b >>" % (WIDGET, widget), {110: COVER}))


def stamp(widget=b"/Rect [0 0 0 0]", appearance=COVER, **options):
    return lambda pdf, notary: stamped(pdf, notary.provider, widget, {110: appearance}, **options)


def spare_signed(how, new=b""):
    def change(pdf, notary):
        objects = edited(pdf, SPARE, b">>", b"/V 101 0 R " + new) | {110: COVER}
        if how == "stamp":
            return sealed(pdf, objects, notary.token)
        return sealed(pdf, objects, notary.cms, sub_filter=b"/ETSI.CAdES.detached")

    return change


def first_signature(pdf):
    """The numbers of its field and of its dictionary."""
    with pikepdf.open(io.BytesIO(pdf)) as opened:
        last = opened.Root.AcroForm.Fields[-1]
        return last.objgen[0], last.V.objgen[0]


def signature_copied(pdf, notary):
    return field(b"/FT /Sig /T (copy) /V %d 0 R %b" % (first_signature(pdf)[1], WHOLE_PAGE))(
        pdf, notary
    )


def field_added_then_signed(pdf, notary):
    pdf = field(b"/FT /Sig /T (second) /Rect [0 0 50 50]")(pdf, notary)
    objects = edited(pdf, NEW, b">>", b"/V 101 0 R")
    return sealed(pdf, objects, notary.cms, sub_filter=b"/ETSI.CAdES.detached")


def changed_and_changed_back(pdf, _):
    return written({CONTENT: CONTRACT[CONTENT]}, written({CONTENT: FORGED}, pdf))


def cropped_in_small_steps(pdf, _):
    for step in range(1, 4):
        box = b"/CropBox [0 0 300 %.3f]" % (200 - step * 0.009)
        pdf = written({LAST_PAGE: CONTRACT[LAST_PAGE][:-2] + box + b">>"}, pdf)
    return pdf


def moved_in_small_steps(pdf, _):
    for step in range(1, 60):
        pdf = written({AMOUNT: CONTRACT[AMOUNT].replace(b"[20", b"[20.%03d" % step)}, pdf)
    return pdf


def stream_for_appearances(pdf, notary):
    more = {110: stream(b"", b"/N 111 0 R"), 111: stream(b"1 g 0 0 300 200 re f")}
    return stamped(pdf, notary.provider, b"/Rect [0 0 0 0] /AP 110 0 R", more)


def rewritten(old, new):
    """A harmless update, with one thing wrong in how it is written."""

    def spoilt(pdf, notary):
        sound = update(entry(CATALOG, b"/Lang (en)"))(pdf, notary)
        added, count = re.subn(old, new, sound[len(pdf) :], count=1)
        assert count
        return pdf + added

    return spoilt


def in_object_stream(objects, listed=None):
    return lambda pdf, _: packed(objects, pdf, listed)


def packed_twice(first_font):
    """In two object streams of one update, whose table lists only the second."""

    def change(pdf, _):
        entries = b"/Type /ObjStm /N 1 /First 4"
        first = b"90 0 obj\n%b\nendobj\n" % stream(b"5 0 " + first_font, entries)
        return packed({FONT: CONTRACT[FONT]}, pdf + first, plain_rows={90: len(pdf)})

    return change


def whole_table(dropping=()):
    """It has no /Prev, and lists every object again."""

    def change(pdf, _):
        with pikepdf.open(io.BytesIO(pdf)) as opened:
            rows = {
                n: each.offset
                for (n, _), each in opened.get_xref_table().items()
                if n not in dropping
            }
        return pdf + re.sub(rb"/Prev \d+", b"", written({}, pdf, rows=rows)[len(pdf) :])

    return change


def two_sections(first):
    """In one update, of which the second section puts the page's content back."""

    def change(pdf, _):
        older = written(first, pdf)
        newer = written({CONTENT: CONTRACT[CONTENT]}, older)
        at = older.rindex(b"startxref")
        return older[:at].ljust(len(older)) + newer[len(older) :]

    return change


def in_odd_object_stream(old, new):
    return lambda pdf, _: pdf + packed({FONT: CONTRACT[FONT]}, pdf)[len(pdf) :].replace(old, new)


def unlisted_signature(pdf, notary):
    widget = b"<< %b /FT /Sig /T (apart) /V 101 0 R /Rect [0 0 0 0] >>" % WIDGET
    objects = appended(pdf, PAGE, b"/Annots", NEW) | {NEW: widget}
    return sealed(pdf, objects, notary.cms, sub_filter=b"/ETSI.CAdES.detached")


def in_catalog(new, objects=None):
    return update(entry(CATALOG, new), objects or {})


def bookmark(target):
    objects = {
        NEW: b"<< /First 101 0 R /Last 101 0 R /Count 1 >>",
        101: b"<< /Title (Terms) /Parent 100 0 R %b >>" % target,
    }
    return in_catalog(b"/Outlines 100 0 R", objects)


def runs(*parts):
    encoded = b"".join(bytes([len(each) - 1]) + each + b"\x80" for each in parts)
    return update({CONTENT: stream(encoded, b"/Filter /RunLengthDecode")})


def new_fonts(name):
    return update((RESOURCES, b"/F1 5 0 R", b"/F1 5 0 R %b 100 0 R" % name), {NEW: font(b"Symbol")})


CHANGES = {
    # What no signature forbids
    "a title": (PASSES, update({INFO: b"<< /Title (Another) >>"})),
    "XMP": (PASSES, update(entry(CATALOG, b"/Metadata 100 0 R"), {NEW: stream(b"<x/>")})),
    "objects repeated": (PASSES, update({n: CONTRACT[n] for n in (CONTENT, FONT, PAGES, SQUARE)})),
    "a font under a new number": (
        PASSES,
        update((RESOURCES, b"/F1 5 0 R", b"/F1 100 0 R"), {NEW: CONTRACT[FONT]}),
    ),
    "an object that nothing refers to": (PASSES, update({NEW: COVER})),
    "objects packed": (PASSES, in_object_stream({n: CONTRACT[n] for n in (FONT, LAST_PAGE)})),
    "an object packed twice and listed once": (PASSES, packed_twice(CONTRACT[FONT])),
    "an object packed again and not listed": (
        PASSES,
        in_object_stream({INFO: CONTRACT[INFO], FONT: CONTRACT[FONT]}, listed=[INFO]),
    ),
    "an object repeated with other spaces and not listed": (
        PASSES,
        update({FONT: CONTRACT[FONT].replace(b" ", b"\n ")}, unlisted=[FONT]),
    ),
    "the whole table again": (PASSES, whole_table()),
    "a program's own key in the page tree": (PASSES, update(entry(PAGES, b"/Acme (1.0)"))),
    "a program's own key in a page": (PASSES, update(entry(PAGE, b"/ACME_Id << /Run 7 >>"))),
    "a word in the padding": (PASSES, lambda pdf, _: pdf + b"<p>see the xref table</p>"),
    "flags spelt out": (PASSES, update(entry(AMOUNT, b"/Ff 0"))),
    "padding": (PASSES, lambda pdf, _: pdf + b"<html><object>" + bytes(3000)),
    "%%EOF again": (PASSES, lambda pdf, _: pdf + b"\n%%EOF\n"),
    "a blank stamp": (PASSES, stamp()),
    "a stamp with a blank look": (PASSES, stamp(WHOLE_PAGE, form(b"% DSBlank\nq Q"))),
    "a stamp in the spare field": (PASSES, spare_signed("stamp")),
    "a field made read-only": (PASSES, update(entry(AMOUNT, b"/Ff 1"))),
    "a font that no field names": (
        PASSES,
        update((FORM, b"/Helv 19 0 R", b"/Helv 19 0 R /Other 100 0 R"), {NEW: font(b"Symbol")}),
    ),
    # Filling in and signing
    "a value overwritten": (
        RESTYLES,
        update((AMOUNT, b"(100)", b"(900)"), {AMOUNT_LOOK: form(text(b"900", 5))}),
    ),
    "a signature": (FILLS, lambda pdf, notary: sign(pdf, notary.signer)),
    "a signature in the spare field": (FILLS, spare_signed("signature", b"/AP << /N 110 0 R >>")),
    "a field added and then signed": (FILLS, field_added_then_signed),
    "a signature that the form does not list": (FILLS, unlisted_signature),
    # The same page in another form
    "content in runs": (RESAVES, runs(PAGE_TEXT)),
    "content deflated": (RESAVES, update({CONTENT: deflated(PAGE_TEXT)})),
    "content in ASCII85": (
        RESAVES,
        update(
            {
                CONTENT: stream(
                    base64.a85encode(zlib.compress(PAGE_TEXT)) + b"~>",
                    b"/Filter [/ASCII85Decode /FlateDecode]",
                )
            }
        ),
    ),
    "content joined": (
        RESAVES,
        update(
            (LAST_PAGE, b"[ 13 0 R 17 0 R ]", b"100 0 R"),
            {NEW: stream(text(b"Terms") + b"\n" + text(b"apply", 100))},
        ),
    ),
    "defaults spelt out": (
        RESAVES,
        update(entry(PAGE, b"/Rotate 0 /CropBox [0 0 300 200] /UserUnit 1")),
    ),
    "a full turn": (RESAVES, update(entry(PAGE, b"/Rotate 360"))),
    "a box rounded": (RESAVES, update(entry(PAGE, b"/MediaBox [0 0 300.004 200]"))),
    "a resource that no page names": (RESAVES, new_fonts(b"/F2")),
    # The viewer's window
    "a page mode": (STEERS, in_catalog(b"/PageMode /UseOutlines")),
    "a page layout": (STEERS, in_catalog(b"/PageLayout /OneColumn")),
    "a preference": (STEERS, in_catalog(b"/ViewerPreferences << /DisplayDocTitle true >>")),
    "a page to open at": (STEERS, in_catalog(b"/OpenAction [12 0 R /Fit]")),
    "page labels": (STEERS, in_catalog(b"/PageLabels << /Nums [0 << /S /r >>] >>")),
    "a bookmark": (STEERS, bookmark(b"/Dest [12 0 R /Fit]")),
    "a bookmark that goes to a page": (STEERS, bookmark(b"/A << /S /GoTo /D [12 0 R /Fit] >>")),
    "a named destination": (STEERS, in_catalog(b"/Names << /Dests << /Names [(a) [3 0 R]] >> >>")),
    "a destination's dictionary": (STEERS, in_catalog(b"/Dests << /a << /D [3 0 R /Fit] >> >>")),
    "a named icon": (STEERS, in_catalog(b"/Names << %b >>" % ICONS, {110: COVER})),
    # Annotations
    "an annotation": (ANNOTATES, annotated(STAMP)),
    "an annotation changed": (ANNOTATES, update((SQUARE, b"1 1 0", b"0 0 0"))),
    "an annotation removed": (ANNOTATES, update((PAGE, b"14 0 R", b""))),
    "an annotation freed": (ANNOTATES, update({SQUARE: None})),
    "annotations reordered": (ANNOTATES, update((PAGE, b"14 0 R 8 0 R", b"8 0 R 14 0 R"))),
    "a stamp that covers the page": (ANNOTATES, stamp(WHOLE_PAGE)),
    "a stamp that inks": (
        ANNOTATES,
        stamp(b"/Subtype /Ink /Rect [0 0 0 0] /InkList [[0 0 99 99]]"),
    ),
    "a stamp that has no box to clip it": (
        ANNOTATES,
        stamp(b"/Rect [0 0 0 0] /AP << /N 110 0 R >>", stream(b"1 g 0 0 300 200 re f")),
    ),
    "a stamp that never restores its state": (ANNOTATES, stamp(WHOLE_PAGE, form(b"q " * 3000))),
    "a stamp with a stream for its appearances": (ANNOTATES, stream_for_appearances),
    "a stamp with no matrix to draw it by": (
        ANNOTATES,
        stamp(WHOLE_PAGE, form(b"", entries=b"/Matrix [0 0 0 0 0 0]")),
    ),
    "a stamp with a background": (ANNOTATES, stamp(b"/Rect [0 0 300 200] /MK << /BG [1] >>")),
    "a stamp with an action": (
        ANNOTATES,
        stamp(b"/Rect [0 0 0 0] /AA << /PO << /S /Hide /T (amount) >> >>"),
    ),
    "a stamp drawn in the spare field": (ANNOTATES, spare_signed("stamp", b"/AP << /N 110 0 R >>")),
    # Fields
    "an empty signature field": (RESTYLES, field(b"/FT /Sig /T (new) " + WHOLE_PAGE)),
    "a text field": (ADDS_FIELD, field(b"/FT /Tx /T (new) " + WHOLE_PAGE)),
    "a field outside the form": (
        ADDS_FIELD,
        annotated(b"<< %b /FT /Tx /T (new) %b >>" % (WIDGET, WHOLE_PAGE)),
    ),
    "a stream for a field": (
        ADDS_FIELD,
        update((FORM, b"[ 8 0 R", b"[ 100 0 R 8 0 R"), {NEW: stream(b"", b"/T (note) /V (900)")}),
    ),
    "a stamp under a field's name": (ADDS_FIELD, stamp(name=b"amount")),
    "a field hidden": (RESTYLES, update((AMOUNT, b"/F 4", b"/F 2"))),
    "a field taken off its page": (RESTYLES, update((PAGE, b"8 0 R", b""))),
    "a field put on another page": (RESTYLES, update(entry(LAST_PAGE, b"/Annots [8 0 R]"))),
    "a field taken out of the form": (RESTYLES, update((FORM, b"[ 8 0 R", b"["))),
    "a field moved": (RESTYLES, update((AMOUNT, b"20 20 120 50", b"20 140 120 170"))),
    "a field drawn anew": (RESTYLES, update({AMOUNT_LOOK: form(text(b"900", 5))})),
    "a value drawn beyond its field": (
        RESTYLES,
        update((AMOUNT, b"(100)", b"(900)"), {AMOUNT_LOOK: stream(text(b"Pay 900"))}),
    ),
    "a value spelt anew and drawn anew": (
        RESTYLES,
        update((AMOUNT, b"(100)", b"<FEFF003100300030>"), {AMOUNT_LOOK: form(text(b"900", 5))}),
    ),
    "a field moved in small steps": (RESTYLES, moved_in_small_steps),
    "a field given no kids": (RESTYLES, update(entry(AMOUNT, b"/Kids []"))),
    "a field that is its own kid": (RESTYLES, update(entry(AMOUNT, b"/Kids [8 0 R]"))),
    "a field's type behind a reference": (
        RESTYLES,
        update((AMOUNT, b"/Widget", b"100 0 R"), {NEW: b"/Widget"}),
    ),
    "the form's font": (RESTYLES, update({19: font(b"Symbol")})),
    "the form's style": (RESTYLES, update((FORM, b"0 g", b"1 g"))),
    "all values to be drawn anew": (RESTYLES, update(entry(FORM, b"/NeedAppearances true"))),
    # What no signature allows
    "content": (FAILS, update({CONTENT: FORGED})),
    "content changed and changed back": (FAILS, changed_and_changed_back),
    "content freed": (FAILS, update({CONTENT: None})),
    "content left out of a whole table": (FAILS, whole_table(dropping=[CONTENT])),
    "content cut short": (
        FAILS,
        update({CONTENT: stream(zlib.compress(PAGE_TEXT)[:-9], b"/Filter /FlateDecode")}),
    ),
    "content split": (
        FAILS,
        update(
            (PAGE, b"/Contents 4 0 R", b"/Contents [4 0 R 100 0 R]"),
            {CONTENT: stream(PAGE_TEXT[:30]), NEW: stream(PAGE_TEXT[31:])},
        ),
    ),
    "content in runs that end early": (FAILS, runs(PAGE_TEXT[:37], PAGE_TEXT[37:])),
    "content behind a predictor": (
        FAILS,
        update(
            {
                CONTENT: deflated(
                    b"".join(b"\0%c" % each for each in PAGE_TEXT),
                    b"/DecodeParms [<< /Predictor 12 >>]",
                )
            }
        ),
    ),
    "a layer under a new number": (
        FAILS,
        update((RESOURCES, b"11 0 R", b"100 0 R"), {NEW: CONTRACT[11]}),
    ),
    "a null box": (FAILS, update(entry(PAGE, b"/MediaBox null"))),
    "null kids": (FAILS, update(entry(PAGE, b"/Kids null"))),
    "a font": (FAILS, update({FONT: font(b"Symbol")})),
    "a font, packed": (FAILS, in_object_stream({FONT: font(b"Symbol")})),
    "a font under a name that some read as F1": (FAILS, new_fonts(b"/F1#80")),
    "a default colour space": (
        FAILS,
        update(entry(RESOURCES, b"/ColorSpace << /DefaultGray /DeviceRGB >>")),
    ),
    "the count of pages": (FAILS, update((PAGES, b"/Count 2", b"/Count 1"))),
    "the order of pages": (FAILS, update((PAGES, b"3 0 R 12 0 R", b"12 0 R 3 0 R"))),
    "a page that is a parent too": (FAILS, update(entry(LAST_PAGE, b"/Kids [3 0 R]"))),
    "a page's parent": (
        FAILS,
        update((LAST_PAGE, b"2 0 R", b"100 0 R"), {NEW: b"<< /Rotate 90 >>"}),
    ),
    "an inherited rotation": (FAILS, update(entry(PAGES, b"/Rotate 90"))),
    "a rotation that may overflow": (FAILS, update(entry(PAGE, b"/Rotate 3865470566400"))),
    "a unit that some viewers inherit": (FAILS, update(entry(PAGES, b"/UserUnit 2"))),
    "a parent that only PDFBox inherits from": (
        FAILS,
        update(entry(PAGES, b"/P << /Type /Pages /CropBox [0 135 300 200] >>")),
    ),
    "a page's action": (FAILS, update(entry(PAGE, b"/AA << /O << /S /Hide /T (amount) >> >>"))),
    "a key that some read as /Rotate": (FAILS, update(entry(PAGE, b"/Rotate#20 90"))),
    "a box that refers to nothing": (FAILS, update(entry(PAGE, b"/MediaBox 99 0 R"))),
    "a box cropped in small steps": (FAILS, cropped_in_small_steps),
    "a layer switched off": (FAILS, update((CATALOG, b"/ON", b"/OFF"))),
    "the signature's dictionary": (
        FAILS,
        lambda pdf, _: written(edited(pdf, first_signature(pdf)[1], b">>", b"/Reason (Void)"), pdf),
    ),
    "the signature dropped": (
        FAILS,
        lambda pdf, _: written(edited(pdf, FORM, b"%d 0 R" % first_signature(pdf)[0], b""), pdf),
    ),
    # What no rule claims, and what needs repair
    "an action": (UNKNOWN, update(entry(CATALOG, b"/OpenAction << /S /Hide /T (amount) >>"))),
    "a bookmark with a script": (UNKNOWN, bookmark(b"/A " + SCRIPT)),
    "a bookmark with a second action": (UNKNOWN, bookmark(b"/A << /S /GoTo /Next %b >>" % SCRIPT)),
    "a script as a named destination": (
        UNKNOWN,
        in_catalog(b"/Names << /Dests << /Kids [<< /Names [(a) %b] >>] >> >>" % SCRIPT),
    ),
    "a script in a named destination": (
        UNKNOWN,
        in_catalog(b"/Dests << /a << /D [3 0 R /Fit] /A %b >> >>" % SCRIPT),
    ),
    "a script beside an icon": (
        UNKNOWN,
        in_catalog(b"/Names << %b /JavaScript << /Names [(a) %b] >> >>" % (ICONS, SCRIPT)),
    ),
    "an attachment": (
        UNKNOWN,
        in_catalog(
            b"/Names << /EmbeddedFiles << /Names [(a) << /F (a) /EF << /F 100 0 R >> >>] >> >>",
            {NEW: stream(b"text")},
        ),
    ),
    "a preference for another box": (
        UNKNOWN,
        in_catalog(b"/ViewerPreferences << /ViewClip /ArtBox >>"),
    ),
    "a preference that leaves pages unprinted": (
        UNKNOWN,
        in_catalog(b"/ViewerPreferences << /PrintPageRange [1 1] >>"),
    ),
    "an XFA form": (UNKNOWN, update(entry(FORM, b"/XFA 100 0 R"), {NEW: stream(b"<xdp/>")})),
    "an entry of the trailer": (UNKNOWN, update({}, trailer=b"/Odd true")),
    "tags alone": (
        UNKNOWN,
        update(entry(CATALOG, b"/StructTreeRoot << /K << /S /P /ActualText (900) >> >>")),
    ),
    "a copy of the signature": (UNKNOWN, signature_copied),
    "an object that the table does not list": (
        UNKNOWN,
        update({CONTENT: FORGED}, unlisted=[CONTENT]),
    ),
    "a packed object that the table does not list": (
        UNKNOWN,
        in_object_stream({INFO: b"<< >>", FONT: font(b"Symbol")}, listed=[INFO]),
    ),
    "an object packed in two versions": (UNKNOWN, packed_twice(font(b"Symbol"))),
    "null packed in place of a stream, and not listed": (
        UNKNOWN,
        in_object_stream({INFO: CONTRACT[INFO], CONTENT: b"null"}, listed=[INFO]),
    ),
    "an object inside a stream": (
        UNKNOWN,
        update({NEW: stream(b"\n4 0 obj\n%b\nendobj" % FORGED)}),
    ),
    "a trailer inside a string": (
        UNKNOWN,
        update({INFO: b"<< /Title (\ntrailer << /Root 9 0 R >>) >>"}),
    ),
    "an object in the padding": (UNKNOWN, lambda pdf, _: pdf + b"4 0 %\nobj null"),
    "a number that wraps round": (UNKNOWN, update({2**32 + CONTENT: FORGED}, size=2**33)),
    "two sections": (UNKNOWN, two_sections({CONTENT: FORGED})),
    "a second startxref": (UNKNOWN, rewritten(rb"%%EOF", b"%startxref 9\n%%EOF")),
    "an object stream with no type": (UNKNOWN, in_odd_object_stream(b"/Type /ObjStm", b" " * 13)),
    "a string that PDFBox ends early": (UNKNOWN, update(entry(PAGE, b"/Tabs (()\r\n/X ())"))),
    "a reference with a sign": (UNKNOWN, update((PAGE, b"4 0 R /P", b"+4 0 R /P"))),
    "a wrong row": (UNKNOWN, update({NEW: b"null"}, rows={NEW: 15})),
    "a small /Size": (UNKNOWN, update({}, size=4)),
    "PDFBox's /Size": (RESTYLES, update({FONT: CONTRACT[FONT]}, size=FONT + 1)),
    "an empty save with /Size 1": (RESTYLES, update({}, size=1)),
    "a wrong /Prev": (UNKNOWN, update({}, trailer=b"/Prev 77")),
    "short rows": (UNKNOWN, rewritten(rb" n \n", b" n\n")),
    "a wrong startxref": (UNKNOWN, rewritten(rb"startxref\n\d", b"startxref\n")),
    "a key twice": (UNKNOWN, update({LAST_PAGE: b"<< /Contents 4 0 R " + CONTRACT[LAST_PAGE][2:]})),
    "a word that is not PDF": (UNKNOWN, update({INFO: b"<< /Title [x] >>"})),
    "a wrong length": (UNKNOWN, update({NEW: stream(b"some data").replace(b"9", b"3")})),
    "deep nesting": (UNKNOWN, update(entry(CATALOG, b"/PieceInfo " + b"[" * 70 + b"]" * 70))),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_under_each_permission(notary, name):
    expected, change = CHANGES[name]
    outcomes = [notary.outcome(change(notary.contracts[each], notary)) for each in PERMISSIONS]
    assert " ".join(outcomes) == expected, notary.inspect(
        change(notary.contracts[1], notary)
    ).reason


@pytest.mark.parametrize(
    ("name", "field_name", "outcome"),
    [
        ("a value overwritten", "amount", "failed"),
        ("a value overwritten", "note", "warned"),
        ("a field hidden", "amount", "failed"),
        ("a stamp under a field's name", "amount", "failed"),
        ("a field drawn anew", "amount", "failed"),
        ("a field drawn anew", "note", "warned"),
        ("the form's font", "note", "failed"),
        ("the form's font", "amount", "warned"),
        ("a signature in the spare field", "spare", "failed"),
    ],
)
def test_a_change_to_a_locked_field(notary, name, field_name, outcome):
    pdf = notary.sign(contract(), locking(field_name))
    assert notary.outcome(CHANGES[name][1](pdf, notary)) == outcome


def test_restrictions_are_read_from_the_revision_that_was_signed(notary):
    pdf = notary.contracts[1]
    number = first_signature(pdf)[1]
    pdf = written({number: source(pdf, number).replace(b"/Reference", b"/Ignored")}, pdf)
    [signature] = notary.inspect(pdf).signatures
    assert (signature.certifies, signature.verdict) == (True, "failed")


JUNK_SIGNATURE = b"<< /ByteRange [0 10 20 9999999] /Contents <00> >>"


def test_a_signature_is_judged_though_it_first_came_as_usage_rights(notary):
    pdf = notary.contracts[None]
    rights = edited(pdf, CATALOG, b">>", b"/Perms << /UR3 101 0 R >>")
    pdf = written(rights | {101: JUNK_SIGNATURE}, pdf)
    report = notary.inspect(field(b"/FT /Sig /T (cover) /V 101 0 R " + WHOLE_PAGE)(pdf, notary))
    assert (len(report.signatures), report.verdict) == (2, "failed")


def test_a_signature_is_judged_though_a_stamp_had_its_name_and_range(notary):
    pdf, widget = notary.contracts[2], b"<< %b /FT /Sig /T (x) /V %b %b >>"
    junk_stamp = JUNK_SIGNATURE[:-2] + b"/Type /DocTimeStamp >>"
    pdf = written(with_field(pdf, widget % (WIDGET, junk_stamp, b"/Rect [0 0 0 0]")), pdf)
    cover = widget % (WIDGET, JUNK_SIGNATURE, WHOLE_PAGE)
    report = notary.inspect(written(with_field(pdf, cover, {110: COVER}, NEW + 1), pdf))
    assert (len(report.signatures), report.verdict) == (3, "failed")


def test_strings_repeated_in_the_clear_in_an_encrypted_file_do_not_pass(notary):
    with pikepdf.open(io.BytesIO(contract())) as opened:
        opened.save(output := io.BytesIO(), encryption=pikepdf.Encryption(owner="owner", R=6))
    pdf = sign(output.getvalue(), notary.signer, password="")
    with pikepdf.open(io.BytesIO(pdf)) as opened:
        amount, trailer = opened.Root.AcroForm.Fields[0], opened.trailer
        objects = {amount.objgen[0]: amount.unparse(resolved=True)}
        entries = b"/Encrypt %b /ID %b" % (trailer.Encrypt.unparse(), trailer.ID.unparse())
    assert "a string is not encrypted" in notary.inspect(written(objects, pdf, entries)).reason


def test_validation_data_that_a_later_revision_dropped_is_embedded_again(office):
    signer = office.provider.issue("Ann")
    pdf = sign(contract(), signer, office.provider)
    office.wait(HOUR)
    pdf = add_validation_data(pdf, office.provider, signer, office.provider.tsa)
    without = re.sub(rb"/DSS \d+ 0 R", b"", source(pdf, CATALOG))
    document = office.add(written({CATALOG: without}, pdf))
    office.settle()
    with pikepdf.open(office.export(document)) as opened:
        assert len(opened.Root.DSS.OCSPs) >= 3


def test_a_push_button_has_no_value_to_be_drawn_anew_for(notary):
    button = CONTRACT[AMOUNT].replace(b"/Tx", b"/Btn /Ff 65536")
    pdf = notary.sign(contract({AMOUNT: button}))
    [warning] = notary.warnings(CHANGES["a value overwritten"][1](pdf, notary))
    assert "drawn anew" in warning


@pytest.mark.parametrize(
    ("signed", "saved", "outcome"),
    [(-90, 270, "passed"), (450, 90, "passed"), (-90, 90, "failed"), (45, 405, "failed")],
)
def test_a_rotation_that_is_written_in_another_way(notary, signed, saved, outcome):
    pdf = notary.sign(contract({PAGES: CONTRACT[PAGES][:-2] + b"/Rotate %d >>" % signed}))
    assert notary.outcome(update(entry(PAGE, b"/Rotate %d" % saved))(pdf, notary)) == outcome


@pytest.mark.parametrize(("saved", "outcome"), [(b"270", "passed"), (b"90", "failed")])
def test_a_rotation_in_an_object_of_its_own(notary, saved, outcome):
    pdf = notary.sign(contract({PAGE: CONTRACT[PAGE][:-2] + b"/Rotate 20 0 R >>", 20: b"-90"}))
    assert notary.outcome(update({20: saved})(pdf, notary)) == outcome


def test_an_icon_that_a_signed_annotation_names_is_a_change_to_that(notary):
    note = b"<< /Type /Annot /Subtype /Stamp /Name /Note /Rect [0 0 300 200] >>"
    pdf = notary.sign(contract({SQUARE: note}))
    assert notary.outcome(CHANGES["a named icon"][1](pdf, notary)) == "warned"


def test_a_bookmark_may_be_added_beside_one_with_an_action_that_stays(notary):
    link = b"<< /Title (Home) /Parent 20 0 R /A << /S /URI /URI (about:blank) >> >>"
    catalog = CONTRACT[CATALOG][:-2] + b"/Outlines 20 0 R >>"
    outline = b"<< /First 21 0 R /Last 21 0 R >>"
    pdf = notary.sign(contract({CATALOG: catalog, 20: outline, 21: link}))
    added = update(
        (20, b"/Last 21", b"/Last 100"),
        entry(21, b"/Next 100 0 R"),
        {NEW: b"<< /Title (Terms) /Parent 20 0 R /Prev 21 0 R /Dest [12 0 R /Fit] >>"},
    )
    assert notary.outcome(added(pdf, notary)) == "passed"
    assert notary.outcome(update((21, b"blank", b"other"))(pdf, notary)) == "indeterminate"


@pytest.mark.parametrize(
    ("holder", "role", "later"),
    [
        (CATALOG, b"/Names 2 0 R", b"/JavaScript << /Names [(a) %b] >>" % SCRIPT),
        (CATALOG, b"/Names << /JavaScript << /Names [(a) 2 0 R] >> >>", SCRIPT[2:-2]),
        (CATALOG, b"/OpenAction 2 0 R", SCRIPT[2:-2]),
        (CATALOG, b"/ViewerPreferences 2 0 R", b"/ViewClip /ArtBox"),
        (CATALOG, b"/Outlines << /First << /Title (Terms) /A 2 0 R >> >>", SCRIPT[2:-2]),
        (PAGE, b"/AA 2 0 R", b"/O " + SCRIPT),
        (NOTE, b"/AA << /D 2 0 R >>", SCRIPT[2:-2]),
    ],
)
def test_no_key_is_private_in_a_node_that_a_viewer_also_obeys(notary, holder, role, later):
    pdf = notary.sign(contract({holder: CONTRACT[holder][:-2] + role + b" >>"}))
    assert notary.outcome(update(entry(PAGES, later))(pdf, notary)) == "failed"


@pytest.mark.parametrize(
    ("holder", "link"),
    [
        (CATALOG, b"/OpenAction [3 0 R /Fit]"),
        (CATALOG, b"/Names << /Dests << /Names [(a) [3 0 R /Fit]] >> >>"),
        (CATALOG, b"/Outlines << /First << /Title (Terms) /Dest [3 0 R /Fit] >> >>"),
        (SQUARE, b"/A << /S /GoTo /D [3 0 R /Fit] >>"),
        (SQUARE, b"/A << /S /JavaScript /JS 13 0 R >>"),
        (SQUARE, b"/A << /S /ResetForm /Fields [8 0 R] >>"),
    ],
)
def test_a_page_that_a_link_leads_to_may_gain_a_private_key(notary, holder, link):
    pdf = notary.sign(contract({holder: CONTRACT[holder][:-2] + link + b" >>"}))
    later = update(entry(PAGE, b"/Acme (1.0)"), entry(PAGES, b"/Acme (1.0)"))
    assert notary.outcome(later(pdf, notary)) == "passed"


def test_a_page_that_was_damaged_before_signing_can_be_signed_again(notary):
    pdf = notary.sign(contract({PAGE: CONTRACT[PAGE][:-2] + b"/Rotate 0 /Rotate 0 >>"}))
    assert notary.outcome(spare_signed("signature")(pdf, notary)) == "passed"
    assert notary.outcome(stamp()(pdf, notary)) == "passed"


def test_a_trailer_may_bring_back_what_an_earlier_one_had(notary):
    first = written(CONTRACT, trailer=b"/Own (entry)")
    pdf = notary.sign(first)
    dropped = written({}, pdf)
    assert notary.outcome(written({}, dropped, b"/Own (entry)")) == "passed"
    assert notary.outcome(written({}, dropped, b"/Own (other)")) == "indeterminate"


def test_a_signature_is_found_though_no_later_table_leads_to_it(notary):
    pdf = notary.contracts[None]
    forged = written(CONTRACT | {CONTENT: FORGED}, pdf)
    forged = pdf + re.sub(rb"/Prev \d+", b"", forged[len(pdf) :])
    report = notary.inspect(sign(forged, notary.provider.issue("Mallory")))
    assert [(each.signer, each.verdict == "failed") for each in report.signatures] == [
        ("Ann", True),
        ("Mallory", False),
    ]


@pytest.mark.parametrize(
    ("prepared", "later"),
    [
        # What may change is also what a page draws.
        ({RESOURCES: b"<< /Font 18 0 R >>"}, {INFO: b"<< /F1 5 0 R >>"}),
        (
            {RESOURCES: b"<< /XObject 1 0 R >>", CONTENT: stream(b"/Metadata Do")},
            lambda pdf: edited(pdf, CATALOG, b">>", b"/Metadata 100 0 R") | {NEW: COVER},
        ),
        # A node of the page tree is also a graphics state, or a widget's colours.
        *(
            (
                {
                    RESOURCES: CONTRACT[RESOURCES][:-2] + b"/ExtGState << /P %d 0 R >> >>" % node,
                    CONTENT: stream(b"/P gs " + PAGE_TEXT),
                },
                lambda pdf, node=node: edited(pdf, node, b">>", b"/ca 0"),
            )
            for node in (PAGES, LAST_PAGE)
        ),
        (
            {NOTE: CONTRACT[NOTE][:-2] + b"/MK 2 0 R >>"},
            lambda pdf: edited(pdf, PAGES, b">>", b"/BG [0]"),
        ),
        # A page names what is not there yet.
        (
            {CONTENT: stream(b"/X#32 Do")},
            lambda pdf: edited(pdf, RESOURCES, b"/X1", b"/X2 100 0 R /X1") | {NEW: COVER},
        ),
        (
            {15: form(b"/X2 Do", entries=b"")},
            lambda pdf: edited(pdf, RESOURCES, b"/X1", b"/X2 100 0 R /X1") | {NEW: COVER},
        ),
        ({LAST_PAGE: b"<< /Type /Page /Parent 2 0 R /Contents 100 %c\n0 R >>"}, {NEW: FORGED}),
        ({LAST_PAGE: b"<< /Type /Page /Parent 2 0 R /Contents 100.0 0 R >>"}, {NEW: FORGED}),
        ({LAST_PAGE: b"<< /Type /Page /Parent 2 0 R /Contents 100.0 %c\n0 R >>"}, {NEW: FORGED}),
        ({LAST_PAGE: b"<< /Type /Page /Parent 2 0 R /Contents 100 0.0%c\nR >>"}, {NEW: FORGED}),
        ({13: b"100.0 0 R"}, {NEW: FORGED}),
        # What a page's content says of itself, no viewer heeds.
        *(
            (
                {CONTENT: stream(PAGE_TEXT, entries)},
                lambda pdf: edited(pdf, RESOURCES, b"15 0 R", b"100 0 R") | {NEW: COVER},
            )
            for entries in (b"/Subtype /Image", b"/Resources << /XObject << /X1 15 0 R >> >>")
        ),
        # A resource is named like a key that has a rule.
        ({RESOURCES: b"<< /XObject << /SE 15 0 R >> >>", CONTENT: stream(b"/SE Do")}, {15: COVER}),
        # A stream's length is another object.
        (
            {
                CONTENT: CONTRACT[CONTENT].replace(b"%d" % len(PAGE_TEXT), b"20 0 R", 1),
                20: b"%d" % len(PAGE_TEXT),
            },
            {20: b"5"},
        ),
    ],
)
def test_a_file_that_was_prepared_before_signing(notary, prepared, later):
    pdf = notary.sign(contract(prepared))
    assert notary.outcome(pdf) == "passed"
    assert notary.outcome(written(later(pdf) if callable(later) else later, pdf)) != "passed"


PROFILE = 30  # the page is object 3, and the catalog object 1
LOOKS_LIKE_A_REFERENCE = {
    "the components of a colour profile": {PROFILE: stream(b"profile", b"/N 3 /Range [0 1]")},
    "those of a grey one": {PROFILE: stream(b"profile", b"/N 1 ")},
    "a name and a page in an array": {PROFILE: b"[/N 3 0 R]"},
    "a string": {PROFILE: b"<< /Title (see /Font 3 0 R and 100 0 R) >>"},
    "data in a stream of the wrong length": {
        PROFILE: b"<< /Length 1 /N 3 >>\nstream\n0% /N 3 0 R 100 0 R\nendstream"
    },
    "data in a stream that has a key twice": {PROFILE: stream(b"0% 100% 101 %\nx", b"/N 3 /N 3 ")},
}


@pytest.mark.parametrize("name", LOOKS_LIKE_A_REFERENCE)
def test_what_only_looks_like_a_reference_is_none(notary, name):
    pdf = notary.sign(contract(LOOKS_LIKE_A_REFERENCE[name]))
    assert notary.outcome(stamp()(pdf, notary)) == "passed"
    assert notary.outcome(spare_signed("signature")(pdf, notary)) == "passed"


def test_a_string_in_an_object_stream_refers_to_nothing(notary):
    objects = LOOKS_LIKE_A_REFERENCE["a string"] | {31: b"null", 32: b"null"}
    pdf = notary.sign(packed(objects, contract(), number=40))
    assert notary.outcome(sign(pdf, notary.signer)) == "passed"


def test_padding_that_makes_viewers_find_an_object_which_the_signed_table_left_out(notary):
    pdf = contract()
    pdf = notary.sign(written({CONTENT: FORGED}, pdf, unlisted=[CONTENT]))
    assert [notary.outcome(pdf + bytes(size)) for size in (100, 2000)] == [
        "passed",
        "indeterminate",
    ]
    assert notary.outcome(written({}, pdf, size=1)) == "indeterminate"


@pytest.mark.parametrize("was_encrypted", [False, True])
def test_adding_or_taking_off_encryption_is_a_change(notary, was_encrypted):
    with pikepdf.open(io.BytesIO(contract())) as opened:
        opened.save(output := io.BytesIO(), encryption=pikepdf.Encryption(owner="owner", R=6))
    with pikepdf.open(output) as opened:
        settings = opened.trailer.Encrypt.unparse(resolved=True)
    if was_encrypted:
        pdf = written({}, sign(output.getvalue(), notary.signer, password=""))
    else:
        pdf = written({NEW: settings}, notary.contracts[None], b"/Encrypt 100 0 R")
    report = notary.inspect(pdf)
    assert report.verdict == "failed" and "its encryption was changed" in report.reason


@pytest.mark.parametrize(
    "spoil",
    [
        lambda pdf: pdf.replace(b"/V ", b"/W "),
        lambda pdf: pdf.replace(b"/V ", b"/W ").replace(b"Contract", b"The contract"),
        lambda pdf: pdf.replace(b"/Pages 2", b"/Pagez 2"),
    ],
)
def test_a_file_whose_signed_revision_is_damaged_is_told_so(notary, spoil):
    try:
        reason = notary.inspect(spoil(sign(contract(), notary.signer))).reason
    except PreservationError as error:
        reason = str(error)
    assert "damaged" in reason and "no signature" not in reason


STALE_RANGE = b"/ByteRange [0 840 960 240]"
RIGHTS = b"/Contents <3000> /Reference [<< /TransformMethod /UR3 /TransformParams << /V /2.2 >> >>]"


@pytest.mark.parametrize(
    "pdf",
    [
        contract({CONTENT: stream(text(STALE_RANGE))}),
        contract({CONTENT: b"<< /Length 1 >>\nstream\n%b\nendstream" % text(STALE_RANGE)}),
        contract({INFO: b"<< /Title (On %b) >>" % STALE_RANGE}),
        contract({INFO: b"<< >> %% %b" % STALE_RANGE}),
        contract({NEW: b"<< %b %b >>" % (STALE_RANGE, RIGHTS)}),
        written(CONTRACT, trailer=b"/AuthCode << /MAC <3000> %b >>" % STALE_RANGE),
    ],
    ids=["text", "text of the wrong length", "a title", "a comment", "lost rights", "a stale MAC"],
)
def test_a_byte_range_outside_a_signature_does_not_make_a_file_signed(notary, pdf):
    assert notary.inspect(pdf).signatures == []


def test_a_stale_signature_is_found_inside_a_field_that_the_form_has_lost(notary):
    pdf = contract({NEW: b"<< /FT /Sig /V << %b /Contents <3000> >> >>" % STALE_RANGE})
    assert "signed revision is damaged" in notary.inspect(pdf).reason


def test_an_empty_signature_is_called_that(notary):
    pdf = sealed(
        contract(),
        edited(contract(), SPARE, b">>", b"/V 101 0 R"),
        lambda _: b"",
        sub_filter=b"/adbe.pkcs7.detached",
    )
    assert "The signature cannot be read (it is empty)" in notary.inspect(pdf).reason


def test_a_field_without_an_appearance_follows_the_form(notary):
    report = notary.inspect(CHANGES["the form's font"][1](notary.contracts[2], notary))
    assert any('the field "note" looks' in each for each in report.warnings)


def test_our_revisions_take_no_number_that_anything_may_refer_to(office):
    spellings = [b"%d 0 R", b"%d %%c\n0 R", b"%d 0%%c\nR", b"+%d 0 R", b"00%d\0000 R", b"%d.0 0 R"]
    absent = range(40, 100)
    references = b" ".join(spellings[n % len(spellings)] % n for n in absent)
    page = CONTRACT[LAST_PAGE].replace(b"17 0 R", b"17 0 R " + references)
    pdf = sign(contract({LAST_PAGE: page, 30: b"null"}), office.provider.issue("Ann"))
    document = office.add(pdf)
    office.settle()
    assert (office.info(document).state, office.info(document).revisions) == ("protected", 3)
    added = office.export(document).read_bytes()[len(pdf) :]
    taken = set(map(int, re.findall(rb"\n(\d+) 0 obj", added)))
    assert taken.isdisjoint(absent) and max(taken) > max(absent)
