"""A file that extends a known document is its next version."""

import hashlib

import pytest
from pyhanko.pdf_utils import generic

from preservation.basics.content import CHUNK, Content
from preservation.formats.file_types import PDF, TypedContent
from preservation.formats.prefixes import prefix_hashes
from preservation.sandbox.samples import blank_pdf, sign, signed_pdf
from tests.helpers.crafting import first_page, stream, updated
from tests.helpers.office import HOUR
from tests.helpers.records import next_day


def id_of(pdf):
    return hashlib.sha256(pdf).hexdigest()


def countersigned(office, pdf, name="Buyer"):
    return sign(pdf, office.provider.issue(name), office.provider)


def links(office):
    return {each.id: (each.previous_version, each.next_versions) for each in office.documents()}


def exported(office):
    """What the export said, and by file name the document that each file is the current form of."""
    out = office.place / "out"
    said = office.cli("export", "--all", "--output", out)
    current = {office.export(each.id).read_bytes(): each.id for each in office.documents()}
    return said, {each.name: current[each.read_bytes()] for each in out.glob("*.pdf")}


def aside(document):
    return f"deal-{document[:12]}.pdf"


@pytest.mark.both_databases
def test_a_countersigned_revision_takes_the_name_and_both_stay_protected(office):
    draft = office.add(signed_pdf(office.sandbox, "B-T", "deal"), "deal.pdf")
    office.run()
    assert exported(office)[1] == {"deal.pdf": draft}
    file = office.write("deal.pdf", countersigned(office, office.export(draft).read_bytes()))
    [receipt] = office.json("add", file)
    final = receipt["id"]
    assert (receipt["result"], receipt["previous_version"]) == ("added", draft)
    office.wait(HOUR)
    office.run()
    assert office.states() == {"protected"}
    assert exported(office)[1] == {"deal.pdf": final, aside(draft): draft}
    assert "Wrote 0" in exported(office)[0].stdout
    [shown] = office.json("show", "deal.pdf")
    assert (shown["id"], shown["previous_version"]) == (final, draft)

    office.lose_database()
    office.cli("rebuild")
    assert links(office) == {draft: (None, [final]), final: (draft, [])}
    assert exported(office)[1] == {"deal.pdf": final, aside(draft): draft}

    assert "use an id" in office.cli("delete", "deal.pdf", "--reason", "x", expect=2).stderr
    office.cli("delete", final, "--reason", "sent in error")
    assert links(office) == {draft: (None, [])}
    assert exported(office)[1] == {"deal.pdf": draft}


def test_evidence_records_move_with_their_version(office):
    office.configure(renew_with="evidence-records")
    pdf = signed_pdf(office.sandbox, "B-T", "deal")
    draft = office.add(pdf, "deal.pdf")
    office.run()
    exported(office)
    final = office.add(sign(pdf, office.provider.issue("Buyer")), "deal.pdf")
    for _ in range(2):
        next_day(office)
    assert exported(office)[1] == {"deal.pdf": final, aside(draft): draft}
    for file in (office.place / "out").glob("*.pdf"):
        report = office.inspect(file, evidence_record=f"{file}.ers")
        assert (report.verdict, report.evidence_record.verdict) == ("passed", "passed")


@pytest.mark.parametrize("arrivals", [[[2], [0], [1]], [[1, 2, 0]]], ids=["apart", "together"])
def test_the_order_of_arrival_does_not_matter(office, arrivals):
    pdfs = [signed_pdf(office.sandbox, "B-T", "deal")]
    for name in ("Buyer", "Notary"):
        pdfs.append(countersigned(office, pdfs[-1], name))
    first, second, third = map(id_of, pdfs)
    for numbers in arrivals:
        receipts = office.json("add", *(office.write(f"{n}/deal.pdf", pdfs[n]) for n in numbers))
    [middle] = [each for each in receipts if each["id"] == second]
    assert (middle["previous_version"], middle["next_versions"]) == (first, [third])
    assert links(office) == {first: (None, [second]), second: (first, [third]), third: (second, [])}
    assert exported(office)[1] == {"deal.pdf": third, aside(first): first, aside(second): second}
    office.cli("delete", second, "--reason", "not needed")
    assert links(office) == {first: (None, [third]), third: (first, [])}


def test_junk_and_forbidden_changes_never_take_the_name(office):
    def other_text(writer):
        first_page(writer)["/Contents"] = stream(writer, b"BT /F 18 Tf (Pay more) Tj ET")

    def note(writer):
        annotation = generic.DictionaryObject({"/Subtype": generic.NameObject("/Square")})
        annotation["/Rect"] = generic.ArrayObject(map(generic.NumberObject, (0, 0, 600, 800)))
        first_page(writer)["/Annots"].append(writer.add_object(annotation))

    good = signed_pdf(office.sandbox, "B-T", "deal")
    altered, junk = updated(good, other_text), good + b"some junk"
    bad = [junk, altered, countersigned(office, altered), updated(good, note)]
    bad += [good + b"other junk\n%%EOF\n", good + b"\n"]
    office.add(junk, "deal.pdf")
    assert exported(office)[1] == {"deal.pdf": id_of(junk)}
    files = [office.write(f"{n}/deal.pdf", pdf) for n, pdf in enumerate([good, *bad[1:]])]
    assert office.cli("add", *files).stdout.count("does not take the earlier one's place") == 5
    expected = {"deal.pdf": id_of(good)} | {aside(id_of(each)): id_of(each) for each in bad}
    said, found = exported(office)
    assert found == expected and said.stderr.count(f"deal.pdf stays {id_of(good)[:12]}") == 6
    office.wait(HOUR)
    office.run()
    assert exported(office)[1] == expected
    assert office.detail("deal.pdf").document.id == id_of(good)


def test_a_stranger_s_signature_does_not_take_the_name_of_what_passes(office):
    good = signed_pdf(office.sandbox, "B-T", "deal")
    stranger = office.sandbox.provider("stranger")
    office.configure(trust=[office.write("root.der", office.provider.root.der)])
    draft = office.add(good, "deal.pdf")
    later = office.add(sign(good, stranger.issue("Stranger"), office.provider), "deal.pdf")
    office.run()
    said, found = exported(office)
    assert found == {"deal.pdf": draft, aside(later): later}
    assert "its verdict is indeterminate" in said.stderr


@pytest.mark.parametrize("ending", [b"", b"\n", b"\r\n", b"\r\n\0\0\0\0"])
@pytest.mark.parametrize("start", [b"", b"\n"])
def test_an_earlier_file_is_found_however_it_ends(ending, start):
    body = blank_pdf("x").removesuffix(b"%%EOF\n")
    earlier = body.ljust(CHUNK - 2) + b"%%EOF" + ending  # the marker lies across two chunks
    hashes = prefix_hashes(TypedContent(Content.of(earlier + start + b"1 0 obj\n%%EOF\n"), PDF))
    assert hashes[len(earlier)] == id_of(earlier)
