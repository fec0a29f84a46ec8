"""What keeps a document from being deleted."""

import pytest

from preservation.sandbox.samples import sign, signed_pdf
from tests.helpers.office import Office
from tests.helpers.todo import listed


def refusal(office, document, *flags):
    return office.cli("delete", document, "--reason", "over", *flags, expect=1).stderr


@pytest.mark.both_databases
def test_versions_are_kept_by_each_others_holds_and_by_earlier_dates(office):
    pdf = signed_pdf(office.sandbox, "B-T", "deal")
    draft = office.add(pdf, "deal.pdf")
    office.cli("edit", draft, "--retain-until", "2070-01-01")
    office.cli("hold", draft, "--reason", "lawsuit")
    [receipt] = office.json("add", office.write("deal.pdf", sign(pdf, office.provider.issue("B"))))
    final, note = receipt["id"], receipt["version_note"]
    assert f"The hold on {draft[:12]} covers it" in note and "2070-01-01" in note
    office.cli("edit", final, "--retain-until", "2020-01-01")
    assert f"{draft[:12]} is on hold (lawsuit)" in refusal(office, final, "--early")
    office.cli("hold", draft, "--release")
    assert "kept until 2070-01-01" in refusal(office, final)
    assert not listed(office, "--disposable")

    office.cli("edit", draft, "--retain-until", "2020-01-01")
    assert listed(office, "--disposable") == {draft, final}
    office.cli("hold", final, "--reason", "audit")
    assert f"{final[:12]} is on hold (audit)" in refusal(office, draft)
    assert not listed(office, "--disposable")
    office.cli("hold", final, "--release")

    office.cli("edit", draft, "--retain-until", "2060-01-01")
    office.cli("delete", draft, "--reason", "superseded", "--early")
    assert "It is to be kept until 2060-01-01" in refusal(office, final)


def test_long_joined_holds_come_back_from_a_package(office, tmp_path):
    pdf, reasons = signed_pdf(office.sandbox, "B-T", "deal"), ["a" * 700, "-b" * 350]
    rows = [f"{office.write(f'{n}.pdf', pdf).name},{each}" for n, each in enumerate(reasons)]
    manifest = office.write("m.csv", "\n".join(["path,hold reason", *rows]).encode())
    office.cli("add", "--manifest", manifest)
    [document] = office.documents()
    assert sorted(document.hold.split("; ")) == sorted(reasons)
    office.cli("export", "--package", "--output", tmp_path / "bag")
    (tmp_path / "next").mkdir()
    for each in (office, Office(tmp_path / "next", office.sandbox)):
        assert each.json("add", tmp_path / "bag")[0]["conflicts"] == []
        assert each.documents()[0].hold == document.hold


@pytest.mark.parametrize("heading", ["Legal hold", "hold", "Retention end", "disposal_date"])
def test_a_column_that_may_keep_a_record_is_never_passed_over(office, heading):
    manifest = office.write("m.csv", f"path,policy holder,{heading}\na.pdf,x,2060-01-01".encode())
    assert f'"{heading}" is unknown' in office.cli("add", "--manifest", manifest, expect=2).stderr
