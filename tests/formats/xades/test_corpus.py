"""Other people's XML signatures."""

from preservation.formats.xades.reader import read_signatures
from tests.helpers import xml_signing as x
from tests.helpers.office import cli, json_lines


def test_the_corpus_in_pdfs(office, corpus):
    outcomes = []
    for file in sorted((corpus / "xades").glob("*.xml")):
        xml = file.read_bytes()
        [report] = json_lines(
            cli("inspect", "--json", office.write("a.pdf", x.pdf_with(xml))).stdout
        )
        [signature] = report["signatures"]
        archive = [
            each["intact"] for each in signature["inner_stamps"] if each["kind"] == "archive"
        ]
        assert signature["kind"] == "xades"
        assert x.xmlsec_accepts(xml, None) == bool(signature["intact"])
        if signature["intact"] is None:
            assert (report["verdict"], archive) == ("indeterminate", [None])
            assert "is not in the XML" in report["reason"]
        else:
            assert archive == [True]
        assert (
            office.inspect(x.pdf_with(xml.replace(b"SigningTime>2", b"SigningTime>1"))).verdict
            == "failed"
        )
        outcomes.append(signature["intact"])
    assert sorted(outcomes, key=str) == [None, True, True, True]


def test_the_corpus_is_augmented_where_it_is_intact(office, corpus):
    originals = [file.read_bytes() for file in (corpus / "xades").glob("*.xml")]
    ids = [office.add(x.pdf_with(xml), f"{n}.pdf") for n, xml in enumerate(originals)]
    office.run()  # which may ask 127.0.0.1 only
    for document, xml in zip(ids, originals, strict=True):
        assert (office.info(document).revisions, office.info(document).state) == (2, "unproven")
        kept = x.attachment(office.export(document))[0]
        if x.xmlsec_accepts(xml, None):
            assert x.xmlsec_accepts(kept, None)
            assert [e.signed.intact for e in read_signatures(kept)[0].archive_stamps] == [True] * 2
        else:
            assert kept == xml
