"""Writes PDFs and updates byte by byte, so that a test decides every flaw. None of it is our code."""

import io
import re
import struct
import zlib

import pikepdf
from pyhanko.sign import fields
from pyhanko.sign.signers.cms_embedder import SigMDPSetup

from preservation.sandbox import tokens
from preservation.sandbox.samples import local_token


def stream(data, entries=b""):
    return b"<< /Length %d %b >>\nstream\n%b\nendstream" % (len(data), entries, data)


def deflated(data, entries=b""):
    return stream(zlib.compress(data), b"/Filter /FlateDecode " + entries)


def form(data, box=b"0 0 300 200", entries=b"/Resources << /Font << /F1 5 0 R >> >>"):
    return stream(data, b"/Type /XObject /Subtype /Form /BBox [%b] %b" % (box, entries))


def text(words, y=150):
    return b"BT /F1 20 Tf 20 %d Td (%b) Tj ET" % (y, words)


def font(name):
    return b"<< /Type /Font /Subtype /Type1 /BaseFont /%b >>" % name


PAGE_TEXT = text(b"Pay 100") + b" /X1 Do /OC /L1 BDC " + text(b"if delivered", 120) + b" EMC"
COVER = form(b"1 g 0 0 300 200 re f 0 g " + text(b"Pay 900"))
WIDGET = b"/Type /Annot /Subtype /Widget /F 4 /P 3 0 R"

CATALOG, PAGES, PAGE, CONTENT, FONT, RESOURCES, FORM, AMOUNT, NOTE, SPARE = range(1, 11)
LAST_PAGE, SQUARE, AMOUNT_LOOK, INFO = 12, 14, 16, 18
NEW = 100  # and up

# Two pages, a layer, an annotation, a value with an appearance, one without, and a spare signature.
CONTRACT = {
    CATALOG: b"<< /Type /Catalog /Pages 2 0 R /AcroForm 7 0 R "
    b"/OCProperties << /OCGs [11 0 R] /D << /ON [11 0 R] >> >> >>",
    PAGES: b"<< /Type /Pages /Kids [3 0 R 12 0 R] /Count 2 /MediaBox [0 0 300 200] >>",
    PAGE: b"<< /Type /Page /Parent 2 0 R /Contents 4 0 R /Resources 6 0 R "
    b"/Annots [14 0 R 8 0 R 9 0 R 10 0 R] >>",
    CONTENT: stream(PAGE_TEXT),
    FONT: font(b"Helvetica"),
    RESOURCES: b"<< /Font << /F1 5 0 R >> /XObject << /X1 15 0 R >> /Properties << /L1 11 0 R >> >>",
    FORM: b"<< /Fields [8 0 R 9 0 R 10 0 R] /DA (/Helv 14 Tf 0 g) "
    b"/DR << /Font << /Helv 19 0 R >> >> >>",
    AMOUNT: b"<< %b /FT /Tx /T (amount) /V (100) /Rect [20 20 120 50] /AP << /N 16 0 R >> >>"
    % WIDGET,
    NOTE: b"<< %b /FT /Tx /T (note) /V (soon) /Rect [140 20 280 50] >>" % WIDGET,
    SPARE: b"<< %b /FT /Sig /T (spare) /Rect [200 60 280 90] >>" % WIDGET,
    11: b"<< /Type /OCG /Name (clause) >>",
    LAST_PAGE: b"<< /Type /Page /Parent 2 0 R /Contents [13 0 R 17 0 R] /Resources 6 0 R >>",
    13: stream(text(b"Terms")),
    SQUARE: b"<< /Type /Annot /Subtype /Square /F 4 /Rect [10 10 130 60] /IC [1 1 0] /C [1 0 0] >>",
    15: form(text(b"EUR", 90)),
    AMOUNT_LOOK: form(text(b"100", 5), b"0 0 100 30"),
    17: stream(text(b"apply", 100)),
    INFO: b"<< /Title (Contract) >>",
    19: font(b"Courier"),
}


def written(
    objects, before=b"%PDF-1.7\n", trailer=b"", *, rows=None, unlisted=(), size=None, root=1
):
    """The file with one more section. `None` frees an object; `rows` overrides some offsets."""
    data, offsets = bytearray(before), {}
    for number, body in objects.items():
        if body is not None:
            offsets[number] = len(data)
            data += b"%d 0 obj\n%b\nendobj\n" % (number, body)
    start = len(data)
    data += b"xref\n0 1\n0000000000 65535 f \n"
    offsets |= rows or {}
    for number in sorted({*objects, *offsets} - set(unlisted)):
        row = (
            b"%010d 00000 n \n" % offsets[number] if number in offsets else b"0000000000 00001 f \n"
        )
        data += b"%d 1\n%b" % (number, row)
    sizes = [int(each) for each in re.findall(rb"/Size (\d+)", before)]
    entries = b"/Size %d /Root %d 0 R" % (size or max([*sizes, *(n + 1 for n in objects)]), root)
    if b"/Info" not in trailer and (INFO in objects or b"/Info 18 0 R" in before):
        entries += b" /Info 18 0 R"
    if b"/Prev" not in trailer and (previous := re.findall(rb"startxref\s+(\d+)", before)):
        entries += b" /Prev " + previous[-1]
    return bytes(
        data + b"trailer\n<< %b %b >>\nstartxref\n%d\n%%%%EOF\n" % (entries, trailer, start)
    )


def object_stream(objects):
    heading, body = b"", b""
    for member, each in objects.items():
        heading, body = heading + b"%d %d " % (member, len(body)), body + each + b"\n"
    return deflated(heading + body, b"/Type /ObjStm /N %d /First %d" % (len(objects), len(heading)))


def packed(objects, before, listed=None, number=NEW, plain_rows=None):
    """The file with one more section, which is a stream, and these objects in an object stream."""
    data = before + b"%d 0 obj\n%b\nendobj\n" % (number, object_stream(objects))
    rows = {n: (2, number, i) for i, n in enumerate(objects) if n in (listed or objects)}
    rows |= {number: (1, len(before), 0), number + 1: (1, len(data), 0)}
    rows |= {each: (1, offset, 0) for each, offset in (plain_rows or {}).items()}
    table = b"".join(struct.pack(">BIB", *rows[each]) for each in sorted(rows))
    entries = b"/Type /XRef /W [1 4 1] /Size %d /Root 1 0 R /Info 18 0 R /Prev %b /Index [%b]" % (
        number + 2,
        re.findall(rb"startxref\s+(\d+)", before)[-1],
        b" ".join(b"%d 1" % each for each in sorted(rows)),
    )
    section = b"%d 0 obj\n%b\nendobj\n" % (number + 1, stream(table, entries))
    return data + section + b"startxref\n%d\n%%%%EOF\n" % len(data)


def contract(changes=None):
    return written(CONTRACT | (changes or {}))


def source(pdf, number):
    """An object as it stands now, as qpdf writes it."""
    with pikepdf.open(io.BytesIO(pdf), inherit_page_attributes=False) as opened:
        return opened.get_object(number, 0).unparse(resolved=True)


def edited(pdf, number, old=b">>", new=b""):
    """The object with its last `old` replaced. By default `new` is one more entry."""
    start, found, end = source(pdf, number).rpartition(old)
    assert found, (old, end)
    return {number: start + new + (b" >>" if old == b">>" else b"") + end}


def appended(pdf, number, key, *references):
    """The object with more members in one of its arrays."""
    added = b" ".join(b"%d 0 R" % each for each in references)
    body, count = re.subn(rb"(%b \[[^\]]*)" % key, rb"\1 %b " % added, source(pdf, number))
    assert count == 1
    return {number: body}


def with_field(pdf, widget, more=None, number=NEW):
    listed = appended(pdf, FORM, b"/Fields", number) | appended(pdf, PAGE, b"/Annots", number)
    return listed | {number: widget} | (more or {})


def sealed(pdf, objects, make, number=NEW + 1, sub_filter=b"/ETSI.RFC3161", **options):
    """An update whose object `number` is a signature dictionary. `make` gives its value."""
    gap, placeholder = b"<" + b"0" * 8000 + b">", b"[" + b" " * 40 + b"]"
    value = b"<< /Filter /Adobe.PPKLite /SubFilter %b /ByteRange %b /Contents %b >>"
    draft = written(objects | {number: value % (sub_filter, placeholder, gap)}, pdf, **options)
    start = draft.rindex(gap)
    end = start + len(gap)
    ranges = b"[0 %d %d %d]" % (start, end, len(draft) - end)
    head = draft[:start].replace(placeholder, ranges.ljust(len(placeholder)))
    return head + b"<%b>" % make(head + draft[end:]).hex().encode().ljust(8000, b"0") + draft[end:]


def detached_cms(signer, data):
    reference = tokens.certificate_reference(signer.der)
    return tokens.signed_data(signer, tokens.DATA, data, reference, detached=True)


def stamped(pdf, provider, widget=b"/Rect [0 0 0 0]", more=None, name=b"stamp", number=NEW):
    field = b"<< /FT /Sig /T (%b) /V %d 0 R %b >>" % (name, number + 1, widget)
    if b"/Subtype" not in field:
        field = field[:-2] + WIDGET + b" >>"
    objects = with_field(pdf, field, more, number)
    return sealed(pdf, objects, lambda data: local_token(provider, data), number + 1)


def certified(permission):
    if permission is None:
        return None
    return SigMDPSetup("sha256", certify=True, docmdp_perms=fields.MDPPerm(permission))


def locking(*names):
    lock = fields.FieldMDPSpec(fields.FieldMDPAction.INCLUDE, list(names))
    return SigMDPSetup("sha256", field_lock=lock)
