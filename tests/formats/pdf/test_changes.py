"""What changed after signing, and what a renewal may change."""

import io

import pikepdf
import pytest
from pyhanko.pdf_utils import generic

from preservation.basics.content import IN_MEMORY, Content
from preservation.formats.pdf.reader import read_document
from preservation.formats.pdf.stamping import draft_revision
from preservation.formats.readback import UnsoundRevisionError, read_back
from preservation.sandbox.samples import (
    add_validation_data,
    blank_pdf,
    local_token,
    sign,
    signed_pdf,
)
from tests.helpers import judges, raw_pdf
from tests.helpers.crafting import first_page, pdf_object, stream, updated
from tests.helpers.office import DAY, assert_whole
from tests.helpers.raw_pdf import CONTRACT, LAST_PAGE, certified, contract, locking
from tests.helpers.xml_signing import token_over


def form_pdf():
    with pikepdf.open(io.BytesIO(blank_pdf("form"))) as pdf:
        field = b"<< /FT /Tx /T (%b) /Subtype /Widget /Rect [0 0 9 9] >>"
        widgets = [
            pdf.make_indirect(pikepdf.Object.parse(field % name)) for name in (b"price", b"note")
        ]
        spare = b"<< /FT /Sig /T (spare) /Subtype /Widget /Rect [0 0 0 0] >>"
        widgets.append(pdf.make_indirect(pikepdf.Object.parse(spare)))
        pdf.Root.AcroForm = pikepdf.Dictionary(Fields=widgets, NeedAppearances=True)
        pdf.pages[0].Annots = widgets
        pdf.save(output := io.BytesIO())
    return output.getvalue()


def new_content(writer):
    first_page(writer)["/Contents"] = stream(writer, b"BT ET")


def swapped_font(writer):
    first_page(writer)["/Resources"]["/Font"]["/F"]["/BaseFont"] = generic.NameObject("/Symbol")


def overwritten_stream(writer):
    reference = writer.find_page_for_modification(0)[0].get_object().raw_get("/Contents")
    writer.objects[0, reference.idnum] = generic.StreamObject(stream_data=b"BT ET")


def inherited_rotation(writer):
    writer.root["/Pages"]["/Rotate"] = generic.NumberObject(180)
    writer.mark_update(writer.root.raw_get("/Pages"))


def annotation(writer):
    first_page(writer)["/Annots"].append(pdf_object(b"<< /Subtype /Square /Rect [0 0 600 800] >>"))


def filled(index):
    def fill(writer):
        reference = writer.root["/AcroForm"]["/Fields"].raw_get(index)
        reference.get_object()["/V"] = generic.TextStringObject("1,000,000")
        writer.mark_update(reference)

    return fill


def open_action(writer):
    writer.root["/OpenAction"] = pdf_object(b"<< /S /Named /N /Print >>")
    writer.update_root()


def painted_over(writer):
    """A spare signature field becomes a page-sized picture that calls itself a time-stamp."""
    reference = writer.root["/AcroForm"]["/Fields"].raw_get(2)
    field = reference.get_object()
    field.update(
        pdf_object(
            b"<< /Rect [0 0 612 792] /AP << >> /V << /Type /DocTimeStamp /Contents <00> >> >>"
        )
    )
    field["/AP"][generic.NameObject("/N")] = stream(writer, b"1 g 0 0 612 792 re f")
    writer.mark_update(reference)


PRICE_LOCKED = locking("price")


@pytest.mark.parametrize(
    ("rules", "change", "said", "outcome"),
    [
        (None, new_content, "page 1 was changed", "failed"),
        (None, swapped_font, "page 1 was changed", "failed"),
        (None, overwritten_stream, "page 1 was changed", "failed"),
        (None, inherited_rotation, "page 1 was changed", "failed"),
        (None, annotation, "annotations on page 1", "warned"),
        (None, open_action, "/OpenAction was changed", "indeterminate"),
        (None, filled(0), '"price" was filled in', "passed"),
        (certified(1), filled(0), '"price" was filled in', "failed"),
        (certified(2), filled(0), '"price" was filled in', "passed"),
        (certified(2), annotation, "annotations on page 1", "failed"),
        (certified(3), annotation, "annotations on page 1", "warned"),
        (None, painted_over, '"spare" was moved or resized', "indeterminate"),
        (certified(1), painted_over, '"spare" was moved or resized', "failed"),
        (PRICE_LOCKED, filled(0), '"price" was filled in', "failed"),
        (PRICE_LOCKED, filled(1), '"note" was filled in', "passed"),
    ],
)
def test_a_later_change(office, provider, rules, change, said, outcome):
    signer = provider.issue("Ann")
    pdf = add_validation_data(sign(form_pdf(), signer, rules=rules), provider, signer)
    [signature] = [each for each in office.inspect(updated(pdf, change)).signatures if each.signer]
    assert signature.intact
    assert any(said in each for each in signature.changes), signature.changes
    assert (
        "warned" if signature.verdict == "passed" and signature.warnings else signature.verdict
    ) == outcome


def test_a_changed_page_stays_failed_under_new_stamps(office):
    document = office.add(updated(signed_pdf(office.sandbox, "B-LTA", "x"), new_content))
    office.settle()
    assert (office.info(document).state, office.info(document).verdict) == ("unproven", "failed")


def test_no_changes_certification_allows_our_stamps_and_no_second_signer(office, provider):
    pdf = sign(form_pdf(), provider.issue("Ann"), rules=certified(1))
    assert office.inspect(sign(pdf, provider.issue("Bob"))).verdict == "failed"
    document = office.add(pdf)
    office.settle()
    assert office.info(document).state == "protected"
    assert "revision 0 is the copy" in office.cli("show", document).stdout


def test_a_byte_range_must_cover_its_whole_revision(office):
    pdf = signed_pdf(office.sandbox, "B-B", "x")
    with pikepdf.open(io.BytesIO(pdf)) as opened:
        *_, length = opened.Root.AcroForm.Fields[0].V.ByteRange
    shorter = pdf.replace(b" %d]" % length, b" %d]" % (length - 20))
    assert "stops short" in office.inspect(shorter).reason


def test_a_renewal_rewrites_nothing_but_what_a_stamp_needs(office):
    with pikepdf.open(io.BytesIO(form_pdf())) as pdf:
        pdf.Root.Odd = pikepdf.Object.parse(
            b"<< /Tiny 0.0000001 /A#ff#20b (\\(\\377) /N [null 4.0] >>"
        )
        pdf.docinfo.Title = "unchanged"
        pdf.Root.Metadata = pdf.make_stream(b"<x:xmpmeta><not closed")
        pdf.save(output := io.BytesIO(), fix_metadata_version=False)
    document = office.add(output.getvalue(), allow_unsigned=True)
    office.run()
    office.wait_until_due()
    office.run()

    with (
        pikepdf.open(office.export(document, 0)) as old,
        pikepdf.open(office.export(document)) as new,
    ):
        differing = {}
        for before in old.objects:
            after = new.get_object(before.objgen) if isinstance(before, pikepdf.Object) else before
            if isinstance(before, pikepdf.Stream):
                assert before.read_raw_bytes() == after.read_raw_bytes()
            elif isinstance(before, pikepdf.Dictionary):
                for key in {*before.keys(), *after.keys()}:
                    if repr(shallow(before.get(key))) != repr(shallow(after.get(key))):
                        differing[key] = after[key]
        assert set(differing) == {"/AcroForm", "/Annots", "/DSS", "/Extensions"}
        assert new.Root.AcroForm.NeedAppearances is True
        assert (new.pdf_version, list(new.trailer.ID)) == (old.pdf_version, list(old.trailer.ID))
        assert new.trailer.Info.objgen == old.trailer.Info.objgen
    assert b"0.0000001" in (office.parts(document) / "0001.update").read_bytes()


def shallow(value):
    return value.unparse() if isinstance(value, pikepdf.Object) else value


def test_a_pdfa_file_gains_no_preflight_error(office, corpus, need):
    need("java", *judges.PREFLIGHT_JARS)
    original = corpus / "pdf/testdoc-signed.pdf"
    document = office.add(original.read_bytes())
    office.settle()
    assert office.info(document).revisions == 2
    assert judges.preflight_errors(office.export(document)) <= judges.preflight_errors(original)


def test_a_sound_pdfa_1_file_stays_sound(office, need):
    need("java", *judges.PREFLIGHT_JARS)
    xmp = (
        b'<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
        b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        b'<rdf:Description rdf:about="" xmlns:pdfaid="http://www.aiim.org/pdfa/ns/id/">'
        b"<pdfaid:part>1</pdfaid:part><pdfaid:conformance>B</pdfaid:conformance>"
        b'</rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
    )
    with pikepdf.new() as pdf:
        pdf.add_blank_page()
        pdf.Root.Metadata = pdf.make_stream(
            xmp, Type=pikepdf.Name.Metadata, Subtype=pikepdf.Name.XML
        )
        pdf.save(
            output := io.BytesIO(),
            force_version="1.4",
            fix_metadata_version=False,
            preserve_pdfa=True,
        )
    document = office.add(output.getvalue(), allow_unsigned=True)
    office.run()
    office.wait_until_due()
    office.run()
    assert judges.preflight_errors(office.export(document)) == set()
    harmed = office.export(document).read_bytes().replace(b"/F 132", b"/F 130")
    assert judges.preflight_errors(office.write("hidden.pdf", harmed)) != set()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda update: update + b"\n", "every byte"),
        (lambda update: update.replace(b"/F 132", b"/F 133"), "does not verify"),
        (
            lambda update: update.replace(b"/V ", b"/U "),
            "neither a time-stamp nor sound validation data",
        ),
    ],
)
def test_an_unsound_update_is_not_read_back(office, provider, spoil, cause):
    document = read_document(Content.of(signed_pdf(office.sandbox, "B-B", "x")))
    draft = draft_revision(document.revision, [], 4000)
    update = draft.complete(
        local_token(provider, document.content.read(0, 1 << 30) + draft.head + draft.tail)
    )
    assert len(read_back(document, update).evidence.signatures) == 2
    with pytest.raises(UnsoundRevisionError, match=cause):
        read_back(document, spoil(update))


SPELLINGS = [
    b"%d 0 R",
    b"+000%d\x0000\r\nR",
    b"%d %% a comment\n 0 R",
    b"%d 0%%(\nR",
    b"%d 1 R",
    b"[(%%) %d %%\n0 R]",
    b"[x %d.0 0 R]",
]


DANGLING = range(24, 60, 3)  # numbers that an update could use


def dangling(spelling):
    """A last page that points at objects which do not exist."""
    entries = b" ".join(b"/Key%d %b" % (each, spelling % each) for each in DANGLING)
    return {LAST_PAGE: CONTRACT[LAST_PAGE][:-2] + entries + b" >>"}


@pytest.mark.parametrize(
    "pdf",
    [
        *(contract(dangling(each)) for each in SPELLINGS),
        *(raw_pdf.packed(dangling(each), contract(), number=20) for each in SPELLINGS),
        contract(dangling(SPELLINGS[2]) | {20: raw_pdf.stream(bytes(IN_MEMORY))}),
    ],
    ids=lambda pdf: str(len(pdf)),
)
def test_no_revision_takes_a_number_that_anything_could_refer_to(provider, pdf):
    document = read_document(Content.of(pdf))
    for _ in range(8):
        draft = draft_revision(document.revision, [], 4000)
        update = draft.complete(token_over(provider, draft))
        document, pdf = read_back(document, update), pdf + update
    with pikepdf.open(io.BytesIO(pdf)) as opened:
        numbers = {number for number, _ in opened.get_xref_table()}
    assert max(numbers) > 50 and numbers.isdisjoint(DANGLING)


def test_a_file_whose_signed_table_has_wrong_rows_is_renewed(office, provider):
    pdf = contract()
    field = b"<< /FT /Sig /T (Ann) /V 101 0 R %b /Rect [0 0 0 0] >>" % raw_pdf.WIDGET
    signer = provider.issue("Ann")
    pdf = raw_pdf.sealed(
        pdf,
        raw_pdf.with_field(pdf, field),
        lambda data: raw_pdf.detached_cms(signer, data),
        sub_filter=b"/ETSI.CAdES.detached",
        rows={100: 9, 101: 9},
    )
    document = office.add(pdf)
    office.settle()
    office.wait_until_due()
    office.run()
    assert_whole(office, revisions=4)
    assert office.inspect(office.export(document)).verdict == "passed"


@pytest.mark.parametrize("crl_entries", [0, 30_000])
def test_a_revision_that_would_change_a_page_is_not_stored_and_burns_no_more_tokens(
    office, provider, crl_entries
):
    # Its catalog doubles as a page's fonts, so the /DSS that a renewal adds would become a font.
    pdf = contract(
        {raw_pdf.RESOURCES: b"<< /Font 1 0 R >>", raw_pdf.CONTENT: raw_pdf.stream(b"/DSS 9 Tf")}
    )
    provider.behaviour.crl_filler = crl_entries
    pdf = add_validation_data(pdf, provider, provider.ca, crls=True)
    document = office.add(sign(pdf, provider.issue("Ann"), provider))
    for _ in range(3):
        assert not office.run().ok
        office.wait(DAY)
    info = office.info(document)
    assert (info.state, info.revisions, office.tokens) == ("blocked", 1, 1)
    assert "page 1 was changed" in info.reason
