"""The rules for changes, held against what poppler and PDFium draw."""

import io
import os
import random
import re
from collections import Counter

import pikepdf
import pypdfium2

from preservation import PreservationError
from tests.helpers import raw_pdf
from tests.helpers.judges import drawn_by_poppler
from tests.helpers.raw_pdf import CONTRACT, COVER, NEW, font, form, stream, text, written

EDITS = int(os.environ.get("PRESERVATION_EDITS", 400))
SEED = int(os.environ.get("PRESERVATION_SEED", 1))

SPARE_OBJECTS = {
    NEW + 10: COVER,
    NEW + 11: font(b"Symbol"),
    NEW + 12: stream(text(b"Pay 900")),
    NEW + 13: b"<< /Type /Annot /Subtype /Stamp /F 4 /Rect [0 0 300 200] /AP << /N 110 0 R >> >>",
    NEW + 14: b"<< /Type /Page /Parent 2 0 R /Contents 112 0 R /Resources 6 0 R >>",
    NEW + 15: form(b""),
    NEW + 16: b"<< /FT /Tx /T (amount) /V (900) /DA (/Helv 9 Tf 1 g) /Ff 8192 /Rotate 90 >>",
    NEW + 17: b"<< /FunctionType 2 /Domain [0 1] /N 1 /C0 [1 0 0] /C1 [1 0 0] >>",
}
REFERENCES = [b"%d 0 R" % each for each in (*CONTRACT, *SPARE_OBJECTS, 77)] + [b"4 1 R", b"110 1 R"]
ENTRIES = [
    each.strip().encode()
    for each in """
    /Rotate 0 | /Rotate 90 | /Rotate 90.0 | /Rotate 360 | /UserUnit 1 | /UserUnit 2 | /Count 1
    /CropBox [0 0 300 200] | /CropBox [0 0 150 200] | /MediaBox [0 0 300 200] | /MediaBox [0 0 99 99]
    /TrimBox [0 0 300 200] | /BBox [0 0 9 9] | /Matrix [2 0 0 2 0 0] | /Rect [0 0 300 200]
    /Rect [0 0 0 0] | /Rect [0 0 0 200] | /F 2 | /F 2.0 | /F 4 | /F 32 | /Ff 1 | /Ff 8193 | /Q 2
    /NeedAppearances true | /NeedAppearances false | /DA (/Helv 9 Tf 1 0 0 rg) | /DA (/F2 9 Tf)
    /DR << /Font << /Helv 111 0 R >> >> | /DR << /Font << /Helv 19 0 R /F2 111 0 R >> >>
    /MK << /BG [0] >> | /MK << /BC [0] /R 90 >> | /BS << /W 40 >> | /Border [0 0 30] | /C [0 0 1]
    /AP << /N 110 0 R >> | /AP << /N 115 0 R >> | /AP << /N << /On 110 0 R >> >> /AS /On | /AS /Off
    /Subtype /Ink /InkList [[0 0 300 200]] | /Subtype /Line /L [0 0 300 200] | /Subtype /Link
    /Subtype /Text | /Subtype /Widget | /Type /Page | /Type /Pages | /FT /Tx | /FT /Btn | /FT /Sig
    /T (amount) | /T (note) | /V (900) | /DV (900) | /MaxLen 1 | /OC 11 0 R | /CA 0 | /Tabs /S
    /Font << /F1 111 0 R >> | /Font << /F1 5 0 R /F2 111 0 R >>
    /Encoding << /Differences [49 /nine] >> | /Group << /S /Transparency /CS /DeviceGray >>
    /ColorSpace << /DefaultGray [/Separation /All /DeviceRGB 117 0 R] >>
    /OCProperties << /OCGs [11 0 R] /D << /OFF [11 0 R] >> >>
    /Usage << /View << /ViewState /OFF >> >> | /Lang (de) | /Version /2.0 | /Title (x) | /SigFlags 0
    /Rotate -360 | /Rotate -270 | /Acme (1.0) | /PageMode /FullScreen | /PageLayout /TwoPageLeft
    /Filter /ASCIIHexDecode | /F /AHx | /DecodeParms << /Predictor 12 >> | /Length 9
    """.replace("\n", "|").split("|")
    if each.strip()
]
KEYS = [
    b"/Contents",
    b"/Resources",
    b"/Parent",
    b"/Metadata",
    b"/Pages",
    b"/AcroForm",
    b"/P",
    b"/DSS",
]
ARRAY_KEYS = [b"/Annots", b"/Kids", b"/Fields", b"/Contents"]
TOKEN = re.compile(rb"\d+ \d R|/\w+|\([^)]*\)|-?[\d.]+")


class Editor:
    """Makes updates by chance: some harmless, some harmful, and some that are badly written."""

    def __init__(self, notary, chance):
        self.notary, self.chance = notary, chance

    def update(self, pdf):
        objects = {}
        for number in self.chance.sample(list(CONTRACT), self.chance.choice([1, 1, 1, 2])):
            is_stream = b"stream" in CONTRACT[number]
            body = CONTRACT[number] if is_stream else raw_pdf.source(pdf, number)
            objects[number] = self.edit_stream(body) if is_stream else self.edit(body)
        if self.chance.random() < 0.25:
            return self.stamp(pdf, objects if self.chance.random() < 0.2 else {})
        if self.chance.random() < 0.1 and all(b"stream" not in each for each in objects.values()):
            return raw_pdf.packed(objects, written(SPARE_OBJECTS, pdf), number=NEW + 20)
        objects |= SPARE_OBJECTS
        number = self.chance.choice(list(objects))
        flaws = [
            {"unlisted": [number]},
            {"unlisted": list(objects)[:1], "rows": {NEW: 15}},
            {"rows": {number: self.chance.randrange(9, 900)}},
            {"size": self.chance.randrange(1, NEW + 15)},
            {"trailer": b"/Prev %d" % self.chance.choice([0, 9, pdf.index(b"xref")])},
        ]
        if self.chance.random() < 0.05:
            objects[number] = None
        pdf = written(objects, pdf, **self.chance.choice([*flaws, *[{}] * 25]))
        return pdf + self.chance.choice([b""] * 9 + [b"\n" * 2000])

    def stamp(self, pdf, objects):
        entries = b"/Rect [0 0 0 0]"
        for _ in range(self.chance.randrange(3)):
            entry = self.entry()
            entries = re.sub(rb"%b \[.*?\]" % entry.split()[0], b"", entries) + b" " + entry
        widget = self.deduplicated(
            b"<< /FT /Sig /T (stamp) /V 101 0 R %b %b >>" % (raw_pdf.WIDGET, entries)
        )
        objects = objects | raw_pdf.with_field(pdf, widget, SPARE_OBJECTS)
        return raw_pdf.sealed(pdf, objects, self.notary.token)

    def entry(self):
        choose = self.chance.choice
        if self.chance.random() < 0.75:
            return choose(ENTRIES)
        if self.chance.random() < 0.5:
            return b"%b %b" % (choose(KEYS), choose([*REFERENCES, b"null"]))
        return b"%b [%b]" % (choose(ARRAY_KEYS), choose(REFERENCES))

    def edit(self, body):
        token, way = self.chance.choice(list(TOKEN.finditer(body))), self.chance.random()
        if way < 0.6:
            with_entry = body[: body.rindex(b">>")] + self.entry() + b" >>"
            return with_entry if way < 0.04 else self.deduplicated(with_entry)
        if way < 0.7:
            return body
        if token[0].endswith(b" R"):
            new = self.chance.choice([b"", token[0] + b" "]) + self.chance.choice(
                [b"", *REFERENCES]
            )
        elif token[0][:1] in b"/(":
            new = token[0][:2] + b"x" + token[0][2:]
        else:
            new = self.chance.choice([b"%.1f", b"%.7f", b"1%d", b"-%d"]) % float(token[0])
        return body[: token.start()] + new + body[token.end() :]

    def edit_stream(self, body):
        entries, data = re.fullmatch(
            rb"<< /Length \d+ (.*) >>\nstream\n(.*)\nendstream", body, re.DOTALL
        ).groups()
        way = self.chance.randrange(4)
        if way == 0:
            return (
                self.edit(b"<< /Length %d %b >>" % (len(data), entries))
                + b"\nstream\n%b\nendstream" % data
            )
        data = self.chance.choice([data, data, data.replace(b"20 Tf", b"30 Tf"), data + b" "])
        return (raw_pdf.deflated if way == 1 else stream)(data, entries)

    def deduplicated(self, body):
        """The last of two entries under one key stays."""
        names = {}
        hidden = re.sub(
            rb"\d+ \d R", lambda found: names.setdefault(found[0], b"/Ref%dx" % len(names)), body
        )
        with pikepdf.new() as scratch:
            try:
                hidden = (
                    pikepdf.Object.parse(hidden)
                    .with_same_owner_as(scratch.Root)
                    .unparse(resolved=True)
                )
            except pikepdf.PdfError:
                return body
        for reference, name in names.items():
            hidden = hidden.replace(name, reference)
        return hidden


def by_pdfium(pdf):
    try:
        with pypdfium2.PdfDocument(io.BytesIO(pdf)) as document:
            document.init_forms()
            return [bytes(page.render(scale=0.5).buffer) for page in document]
    except pypdfium2.PdfiumError:
        return None


def outcome(notary, pdf):
    try:
        report = notary.inspect(pdf)
    except PreservationError:
        return "refused", []
    changes = report.signatures[0].changes
    is_warned = any(each.startswith("After signing") for each in report.warnings)
    return "warned" if report.verdict == "passed" and is_warned else report.verdict, changes


def test_nothing_that_is_drawn_differently_passes_in_silence(notary, need):
    need("pdftoppm")
    chance, tally = random.Random(SEED), Counter()
    editor = Editor(notary, chance)
    as_signed = {
        key: (drawn_by_poppler(pdf), by_pdfium(pdf)) for key, pdf in notary.contracts.items()
    }
    assert all(all(pictures) for pictures in as_signed.values())
    for _ in range(EDITS):
        permission = chance.choice([None, 1, 1, 2, 3])
        pdf = editor.update(notary.contracts[permission])
        result, changes = outcome(notary, pdf)
        differs = (drawn_by_poppler(pdf), by_pdfium(pdf)) != as_signed[permission]
        tally[differs, result == "passed"] += 1
        is_signed = any("the signature" in each for each in changes)
        forbidden = ["passed", "warned"] if permission == 1 else [] if is_signed else ["passed"]
        added = pdf[len(notary.contracts[permission]) :].replace(b"0" * 100, b"")
        assert not (differs and result in forbidden), (permission, changes, added)
    # The edits are of both kinds, and the rules do not simply refuse them all.
    assert min(tally[True, False], tally[False, True]) > EDITS / 10, tally
