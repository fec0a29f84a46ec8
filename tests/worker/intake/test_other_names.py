"""Other references, removed names, and where they show: packages, views and the export folder."""

import sqlite3
from contextlib import closing

import pytest

from preservation.sandbox.samples import signed_pdf
from tests.helpers.office import HOUR, Office
from tests.helpers.todo import listed


def files_in(folder):
    return {str(each.relative_to(folder)): each.read_bytes() for each in folder.rglob("*.pdf")}


@pytest.mark.both_databases
def test_each_reference_of_a_source_finds_it_and_a_rebuild_undoes_no_edit(office):
    pdf, file = signed_pdf(office.sandbox, "B-T", "deed"), office.place / "theirs.db"
    with closing(sqlite3.connect(file, isolation_level=None)) as theirs:
        theirs.execute("CREATE TABLE files (name, content, reference)")
        theirs.executemany("INSERT INTO files VALUES ('deed.pdf', ?, ?)", [(pdf, n) for n in "AÜC"])
    office.configure(source=[{"url": f"sqlite:///{file}", "query": "SELECT * FROM files"}])
    office.run()
    [document] = office.documents()
    for reference in "AÜC":
        assert listed(office, "--exact-reference", reference) == {document.id}
    assert listed(office, "--search", " ü ") == {document.id}

    unwanted, kept = document.other_references
    office.cli("edit", "deed.pdf", "--remove-reference", unwanted)
    office.cli("edit", "deed.pdf", "--name", "case.pdf", "--reference", "ours")
    office.lose_database()
    office.cli("rebuild")
    office.run()
    view = "SELECT name, other_names, reference, other_references FROM report_documents"
    assert office.sql(view) == [("case.pdf", None, "ours", kept)]
    assert not listed(office, "--exact-reference", unwanted)
    office.cli("delete", "case.pdf", "--reason", "over")
    assert office.sql("SELECT * FROM other_references") == []


def test_no_copy_goes_stale_or_outlives_its_document_when_names_change(office):
    pdf, out = signed_pdf(office.sandbox, "B-T", "deed"), office.place / "out"
    document = office.add(pdf, "a.pdf")
    office.cli("add", *(office.write(f"{name}.pdf", pdf) for name in "bc"))
    office.configure(export_to=out)
    office.run()
    both = "--remove-name", "b.pdf", "--remove-name", "a.pdf"
    said = office.cli("edit", document, *both, expect=2).stderr
    assert "edit --name" in said and len(office.info(document).other_names) == 2
    office.cli("edit", document, "--remove-name", "b.pdf")
    office.cli("add", office.write("d.pdf", pdf))
    office.cli("edit", document, "--name", "renamed.pdf")
    office.cli("export", "--all", "--output", out)
    assert set(files_in(out)) == {"a.pdf", "c.pdf", "d.pdf"}
    office.cli("show", "b.pdf", expect=2)

    office.lose_database()
    office.cli("rebuild")
    office.wait(HOUR)
    office.cli("renew", document)
    office.cli("export", "--all", "--output", out)
    current = office.export(document).read_bytes()
    assert files_in(out) == dict.fromkeys(["a.pdf", "c.pdf", "d.pdf"], current)

    office.lose_database()
    office.cli("rebuild")
    office.cli("delete", document, "--reason", "over")
    assert files_in(out) == {}


def test_a_package_carries_other_names_and_references(office, tmp_path):
    pdf = signed_pdf(office.sandbox, "B-T", "deed")
    for name in ("a.pdf", "=ü, b.pdf"):
        office.write(name, pdf)
    manifest = office.write("m.csv", 'path,reference\na.pdf,1\n"=ü, b.pdf",-2'.encode())
    office.cli("add", "--manifest", manifest)
    office.cli("export", "--package", "--output", tmp_path / "bag")
    (tmp_path / "next").mkdir()
    successor = Office(tmp_path / "next", office.sandbox)
    successor.cli("add", tmp_path / "bag")
    [document] = successor.documents()
    assert {document.name, *document.other_names} == {"a.pdf", "=ü, b.pdf"}
    assert listed(successor, "--exact-reference=-2") == listed(successor, "--exact-reference=1")
    assert len(document.other_references) == 1
