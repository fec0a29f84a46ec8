"""Signed PDFs from EU DSS's test resources. Only 127.0.0.1 is allowed: they name real servers."""

import pytest

from preservation.basics.content import Content
from preservation.formats.pdf.reader import read_document
from preservation.x509.certificate import Certificate, issued_by
from tests.helpers import judges
from tests.helpers.office import cli, json_lines


def test_every_file_is_read_as_eu_dss_reads_it(corpus, tmp_path):
    expected = json_lines((corpus / "pdf/expected.jsonl").read_text())
    files = [corpus / "pdf" / each["file"] for each in expected]
    reports = json_lines(cli("inspect", "--json", *files, cwd=tmp_path).stdout)
    unlisted, disputed = [], []
    for wanted, report in zip(expected, reports, strict=True):
        ends = {each["end"] for each in wanted["signatures"]}
        unlisted += [each for each in report["signatures"] if each["end"] not in ends]
        listed = [each for each in report["signatures"] if each["end"] in ends]
        for theirs, ours in zip(wanted["signatures"], listed, strict=True):
            assert (ours["kind"], ours["end"]) == (theirs["kind"], theirs["end"]), wanted["file"]
            if theirs["intact"] not in (None, ours["intact"]):
                disputed.append(ours)
    # EU DSS finds no hash where a signature algorithm is named as the digest. OpenSSL verifies it.
    [lenient] = disputed
    assert lenient["intact"] and "names a signature algorithm" in lenient["warnings"][0]
    # EU DSS passes over a signed attachment, and a time-stamp whose dictionary says /Type /Sig.
    assert {(each["kind"], each["attachment"], each["intact"]) for each in unlisted} == {
        ("signature", "EXTRASPACE_ER.PDF", True),
        ("document_timestamp", None, True),
    }
    assert [each["intact"] for report in reports for each in report["usage_rights"]] == [True]


@pytest.mark.parametrize("trusting_their_roots", [False, True])
def test_every_file_is_stamped_and_none_fares_worse(office, corpus, need, trusting_their_roots):
    need("qpdf", "pdfsig")
    assert office.settings["allow_hosts"] == ["127.0.0.1"]
    files = sorted((corpus / "pdf").glob("*.pdf"))
    for file in files if trusting_their_roots else ():
        for item in read_document(Content.of(file)).evidence.positions:
            if isinstance(item, Certificate) and issued_by(item, item):
                (office.sandbox.anchors / f"{item.fingerprint}.der").write_bytes(item.der)
    receipts = json_lines(office.cli("add", "--json", *files).stdout)
    office.settle()
    assert office.tokens == len(office.documents()) == len({file.read_bytes() for file in files})

    for receipt in receipts:
        original, current = corpus / "pdf" / receipt["name"], office.export(receipt["id"])
        before, after = office.inspect(original).signatures, office.inspect(current).signatures
        assert (after[-1].kind, after[-1].verdict) == ("document_timestamp", "passed")
        for old, new in zip(before, after[:-1], strict=True):
            assert (new.end, new.intact) == (old.end, old.intact)
            assert new.verdict == "failed" if old.verdict == "failed" else new.verdict != "failed"
            assert set(new.changes) - set(old.changes) <= {
                "a document time-stamp was added",
                "validation data was added",
            }
        if not trusting_their_roots:
            assert len(judges.qpdf_complaints(current)) <= len(judges.qpdf_complaints(original)), (
                original
            )
            assert judges.pdfsig_valid(current) == judges.pdfsig_valid(original), original
