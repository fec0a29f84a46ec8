"""The same bytes under several paths, and with metadata that disagrees."""

import json
import unicodedata
from contextlib import closing
from datetime import date

import pytest
from alembic.command import upgrade
from alembic.config import Config

from preservation.archive.database.connection import Database, database_url, migrations_folder
from preservation.archive.documents.filters import Filter, matching
from preservation.sandbox.samples import blank_pdf, signed_pdf
from tests.helpers.office import HOUR


def manifest(office, *rows):
    heading = "path,retain until,hold reason,reference,tags"
    return office.write("manifest.csv", "\n".join([heading, *rows]).encode())


@pytest.mark.both_databases
def test_rows_for_the_same_bytes_keep_the_later_date_and_every_hold(office):
    rows = []
    for number in range(4):  # enough to keep two workers racing, in either order
        pdf = signed_pdf(office.sandbox, "B-B", f"deed {number}")
        office.write(f"long/{number}.pdf", pdf)
        office.write(f"short/{number}.pdf", pdf)
        pair = [
            f"long/{number}.pdf,2077-01-01,audit,A,land",
            f"short/{number}.pdf,2037-01-01,suit,B,tax",
        ]
        rows += pair[:: 1 if number % 2 else -1]
    file = manifest(office, *rows[::2], *rows[1::2])
    receipts = office.json("add", "--manifest", file)
    assert sorted(each["result"] for each in receipts) == ["added"] * 4 + ["known"] * 4
    told = [line for each in receipts for line in each["conflicts"]]
    assert sum("2037-01-01 and 2077-01-01; the later is kept" in each for each in told) == 4
    assert sum("references" in each for each in told) == 4
    assert sum(each.outcome == "conflict" for each in office.events("edit")) == 4

    def assert_kept():
        for document in office.documents():
            assert (document.retain_until, document.tags) == (date(2077, 1, 1), ["land", "tax"])
            assert sorted(document.hold.split("; ")) == ["audit", "suit"]
            assert len(document.other_names) == 1

    assert_kept()
    assert "the later is kept" in office.cli("add", "--manifest", file).stderr
    assert_kept()
    office.cli("edit", "short/0.pdf", "--retain-until", "2030-01-01")  # only a person shortens it
    assert office.detail("long/0.pdf").document.retain_until == date(2030, 1, 1)


@pytest.mark.both_databases
def test_every_path_finds_the_document_and_is_renewed_in_the_export_folder(office):
    pdf, out = signed_pdf(office.sandbox, "B-T", "deed"), office.place / "out"
    office.cli("add", office.write("2027/secret.pdf", blank_pdf("x")).parents[1], expect=1)
    document = office.add(pdf, "deed.pdf")
    assert "other_names" not in json.loads((office.parts(document) / "0000.json").read_text())
    office.write("2027/secret.pdf", pdf)
    said = office.cli("add", office.files).stdout
    assert f"2027/secret.pdf is known as deed.pdf ({document[:12]})" in said
    assert [each["known_as"] for each in office.json("add", office.files)] == ["deed.pdf"] * 2

    office.cli("export", "--all", "--output", out)
    office.wait(HOUR)
    office.run()
    assert "Wrote 2" in office.cli("export", "--all", "--output", out).stdout
    current = office.export(document).read_bytes()
    assert current != pdf
    assert [(out / each).read_bytes() for each in ("deed.pdf", "2027/secret.pdf")] == [current] * 2
    assert "Wrote 0" in office.cli("export", "--all", "--output", out).stdout

    office.lose_database()
    office.cli("rebuild")
    for name in ("deed.pdf", "2027/secret.pdf", "secret.pdf"):
        assert office.detail(name).document.other_names == ["2027/secret.pdf"]
    assert [each["id"] for each in office.json("list", "--name", "SECRET")] == [document]
    assert office.json("verify") == []

    office.cli("export", "--all", "--output", out)
    office.cli("add", office.write("2027/secret.pdf", blank_pdf("y")).parents[1], expect=1)
    office.cli("delete", "secret.pdf", "--reason", "over")
    assert list(out.rglob("*.pdf")) == []
    assert office.sql("SELECT * FROM other_names") == []
    assert office.sql("SELECT * FROM event_notes WHERE note LIKE '%secret%'") == []
    files = (each for each in office.folder.rglob("*") if each.is_file())
    assert [each for each in files if b"secret.pdf" in each.read_bytes()] == []


@pytest.mark.both_databases
def test_search_ignores_case_and_unicode_form(office):
    on_a_mac = unicodedata.normalize("NFD", "Übergabe Straße.pdf")
    signer = office.provider.issue("Antonín Dvořák")
    office.write(on_a_mac, signed_pdf(office.sandbox, "B-B", "a", signer))
    office.write("Ubergabe 100%.pdf", signed_pdf(office.sandbox, "B-B", "b"))
    office.cli("add", office.files)
    office.cli("edit", "Übergabe Straße.pdf", "--reference", "İZMİR/7", "--tag", "Šárka")

    def found(*options):
        return [each["name"] for each in office.json("list", *options)]

    for words in ("übergabe", "ÜBERGABE STRASSE", on_a_mac.upper()):
        assert found("--name", words) == found("--search", words) == [on_a_mac]
    assert found("--signer", "DVOŘÁK") == found("--search", "dvořák") == [on_a_mac]
    assert found("--reference", "izmir/7") == [on_a_mac]
    assert found("--tag", unicodedata.normalize("NFD", "ŠÁRKA")) == [on_a_mac]
    assert found("--name", "UBERGABE") == found("--name", "\uff05") == ["Ubergabe 100%.pdf"]


@pytest.mark.both_databases
def test_an_upgraded_database_searches_in_any_case_and_remembers_its_exports(office):
    office.lose_database()
    config = Config()
    config.set_main_option("script_location", str(migrations_folder()))
    setting = office.settings.get("database", "archive.db")
    with closing(Database(database_url(setting, office.folder))) as database:
        with database.write() as connection:
            config.attributes["connection"] = connection
            upgrade(config, "0003")
            connection.exec_driver_sql(
                "INSERT INTO documents (id, name, signers, added_at, revisions, size, label_version, "
                "needs_copy, state, verdict, reason, judged_at, next_attempt_at, checked_at) VALUES "
                "('ab', 'a.pdf', 'Dvořák', {0}, 1, 1, 0, false, 'pending', 'indeterminate', '', "
                "{0}, {0}, {0})".format("'2027-01-01 00:00:00'")
            )
            connection.exec_driver_sql(
                "INSERT INTO exports (document_id, folder, path, revisions) VALUES ('ab', '/', 'a', 1)"
            )
        database.migrate()
        with database.read() as connection:
            found = matching(connection, Filter(signer="DVOŘÁK", name="A.PDF"), office.now)
            assert [each.id for each in found] == ["ab"]
        with database.read() as connection:
            exports = connection.exec_driver_sql("SELECT path, name_number FROM exports")
            assert exports.all() == [("a", 0)]
