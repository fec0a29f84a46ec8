"""What a page has shown may be stale, and what it finds must not stay on that page."""

import csv
import io

import pikepdf
import pytest

from preservation.sandbox.samples import blank_pdf, sign, signed_pdf
from preservation.web.pages import overview
from tests.helpers.office import YEAR, spoil
from tests.helpers.records import foreign_record
from tests.helpers.todo import altered_pdf, todo
from tests.helpers.web import fields_of, served, signed_in, token, words_of


@pytest.fixture
def client(office):
    secret = token(office, "admin")
    with served(office) as url, signed_in(url, secret) as client:
        yield client


def post(client, path, files=None, **fields):
    data = {"csrf_token": client.csrf_token, **fields}
    return words_of(client.post(path, data=data, files=files, follow_redirects=True))


def test_a_stale_form_lifts_no_hold_and_shortens_no_retention(office, client):
    [document] = office.add_samples()
    office.cli("hold", document, "--reason", "suit A")
    path = f"/selection?document={document}&action="
    for action, meanwhile in [
        ("release", ["hold", document, "--reason", "suit B"]),
        ("edit", ["edit", document, "--retain-until", "2070-01-01"]),
        ("dispose", ["hold", document, "--release"]),
    ]:
        form = fields_of(client.get(path + action))
        office.cli(*meanwhile)
        form |= {"reason": "over", "early": "yes", "retain_until": "2031-01-01", "shorten": "yes"}
        assert "nothing was done" in post(client, path + action, **form)
    assert office.events("hold")[-1].note == "suit B"
    assert "1 document will be kept unless" in words_of(client.get(path + "dispose"))

    form = fields_of(client.get(path + "edit")) | {"retain_until": "2031-01-01"}
    assert "would shorten the retention of 1" in post(client, path + "edit", **form)
    assert str(office.info(document).retain_until) == "2070-01-01"
    assert "Edited 1 document" in post(client, path + "edit", **form, shorten="yes")
    assert "now shorter" in office.cli("edit", document, "--retain-until", "").stderr


def test_damage_that_any_reader_meets_is_recorded(office, client):
    ids = office.protected(4)
    originals = [spoil(office.parts(each) / "0000.pdf") for each in ids]
    office.wait_until_due()
    office.cli("run", "--dry-run")
    assert office.states() == {"due"}

    assert "The next pass then tries again" in words_of(client.get(f"/documents/{ids[0]}"))
    assert client.get(f"/documents/{ids[1]}/content").status_code == 409
    office.cli("export", ids[2], "--output", office.place / "out.pdf", expect=1)
    receipt = post(client, "/upload", {"file": ("again.pdf", originals[3])}, tags="new")
    assert "keep this file" in receipt and "protected" not in receipt
    assert office.states() == {"blocked"} and todo(office)["damage"]["count"] == 4
    assert office.info(ids[3]).tags == ["new"]


def test_nothing_unsound_is_called_protected_in_a_table_or_after_time_has_passed(
    office, sandbox, client
):
    office.add(altered_pdf(sandbox, "x"), "altered.pdf")
    office.protected()

    def protected_until():
        table = client.get("/selection?action=csv&all=yes").content.decode("utf-8-sig")
        return [each["protected_until"][:4] for each in csv.DictReader(io.StringIO(table))]

    assert protected_until() == ["", "2033"]
    office.wait(7 * YEAR)
    assert office.states() == {"lapsed"} and protected_until() == ["", ""]


def test_a_large_archives_overview_is_shared_until_it_is_forgotten(office, monkeypatch):
    monkeypatch.setattr(overview, "_LARGE", 2)
    monkeypatch.setattr(overview, "_KEPT_FOR", 3600)
    recent, counts = overview.RecentFacts(), []
    with office.repository() as repository:
        for step in (office.add_samples, office.add_samples, office.add_samples, recent.forget):
            step()
            counts.append(recent.get(repository)["status"].documents)
        monkeypatch.setattr(overview, "_KEPT_FOR", 0)
        monkeypatch.setattr(overview, "_WHILE_COUNTING", 3600)
        recent.forget()
        last = recent.get(repository)
        with recent._lock:  # as while another reader counts
            assert recent.get(repository) is last
        assert recent.get(repository) is not last
    assert counts == [1, 2, 2, 3]


def test_a_password_and_a_record_are_given_on_a_documents_page(office, sandbox, provider, client):
    locked = blank_pdf("x", encryption=pikepdf.Encryption(user="sésame", owner="other"))
    signed = sign(locked, provider.issue("Ann"), provider, password="sésame")
    document, plain = office.add(signed, "locked.pdf"), signed_pdf(sandbox, "B-T", "y")
    other = office.add(plain, "plain.pdf")
    assert "Unlock it" in words_of(client.get(f"/documents/{document}"))
    assert "does not open" in post(client, f"/documents/{document}/password", password="wrong")
    assert "needs no" in post(client, f"/documents/{other}/password", password="wrong")
    assert "opens it" in post(client, f"/documents/{document}/password", password="sésame")
    assert "Unlock it" not in words_of(client.get(f"/documents/{document}"))
    office.cli("unlock", document, input="sésame\n")

    record = {"file": ("plain.pdf.ers", foreign_record(provider, plain))}
    assert "on that document's page" in post(client, "/upload", record)
    assert "not intact" in post(client, f"/documents/{document}/evidence-record", record)
    assert "proves revision 0" in post(client, f"/documents/{other}/evidence-record", record)
    office.settle()
    assert office.states() == {"protected"} and office.json("verify") == []
    files = (each for each in office.folder.rglob("*") if each.is_file())
    [kept] = (each for each in files if "sésame".encode() in each.read_bytes())
    assert kept.stat().st_mode & 0o077 == 0 and b"wrong" not in kept.read_bytes()
