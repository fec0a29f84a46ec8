"""A records officer's day, in Chromium alone. Only the daemon's passes come from outside it."""

import csv
import io
import zipfile
from dataclasses import replace

import bagit
import pytest
from PIL import Image
from playwright.sync_api import expect

from preservation.sandbox.samples import blank_pdf, sign, signed_pdf
from tests.conftest import CORPUS
from tests.helpers.browser import assert_usable, follow, looks_green, press, sign_in
from tests.helpers.crafting import first_page, stream, updated
from tests.helpers.records import foreign_record
from tests.helpers.todo import altered_pdf, fingerprint, stranger_to
from tests.helpers.web import HOSTILE, served, token


@pytest.fixture
def officer(office, browser):
    secret = token(office, "admin")
    with served(office) as url:
        browser.goto(url)
        assert_usable(browser, "sign-in")
        sign_in(browser, url, secret)
        yield browser
    assert all(each.startswith(url) for each in browser.asked) and browser.complaints == []


def rewritten(pdf):
    def change(writer):
        first_page(writer)["/Contents"] = stream(writer, b"BT /F 18 Tf 72 720 Td (Pay 900) Tj ET")

    return updated(pdf, change)


def upload(page, folder):
    """Returns the sum of the receipts."""
    follow(page, "Upload")
    page.get_by_label("Or a whole folder").set_input_files(folder)
    press(page, "Upload")
    summary = page.locator("#receipts [role=status]")
    expect(summary).to_contain_text("Added", timeout=600_000)
    return summary.inner_text()


def download(page, act):
    with page.expect_download(timeout=300_000) as started:
        act()
    return started.value.path()


def open_document(page, name):
    follow(page, "Documents")
    follow(page, name)


def test_from_a_messy_folder_to_a_package(office, sandbox, provider, officer):
    stranger = stranger_to(sandbox)
    hidden_ca = provider.issue("Unpublished CA", "ca", issuer=provider.root)
    orphan = replace(provider.issue("Olga", issuer=hidden_ca, issuer_url=None), issuer=None)
    deed = signed_pdf(sandbox, "B-T", "Deed")
    for name, data in {
        "deeds/deed.pdf": deed,
        "deeds/deed.pdf.ers": foreign_record(provider, deed),
        "kopie/Übergabe.pdf": deed,
        "foreign.pdf": sign(blank_pdf("x"), stranger.issue("Ann"), provider),
        "orphan.pdf": sign(blank_pdf("y"), orphan, provider),
        "altered.pdf": altered_pdf(sandbox, "z"),
        "rewritten.pdf": rewritten(signed_pdf(sandbox, "B-T", "Pay 100")),
        "unsigned.pdf": blank_pdf("u"),
        HOSTILE: b"no PDF",
        "Thumbs.db": b"x",
    }.items():
        office.write(f"messy/{name}", data)

    summary = upload(officer, office.files / "messy")
    assert summary == "Added 5; 1 already in the archive; 2 refused; 1 skipped."
    assert "no signature" in officer.locator("tr", has_text="unsigned.pdf").inner_text()
    assert HOSTILE in officer.inner_text("tbody") and officer.locator("main img").count() == 0
    assert_usable(officer, "upload")
    assert len(list(office.parts(office.detail("deed.pdf").document.id).glob("*.ers"))) == 1
    office.settle()

    follow(officer, "Overview")
    assert officer.inner_text("h1") == "1 of 5 documents proved and protected"
    assert "preservation trust" not in officer.inner_text(".todo")
    assert_usable(officer, "overview")
    follow(officer, "2 documents altered")
    assert not looks_green(officer)
    assert_usable(officer, "list")
    follow(officer, "rewritten.pdf")
    assert not looks_green(officer) and "Protected until" not in officer.inner_text("main")
    assert_usable(officer, "altered")
    assert officer.locator(".first-page img").evaluate("image => image.naturalHeight") == 1000
    follow(officer, "See what changed")
    assert_usable(officer, "changes")
    before, after = (each.screenshot() for each in officer.locator("figure img").all())
    assert Image.open(io.BytesIO(before)).tobytes() != Image.open(io.BytesIO(after)).tobytes()
    follow(officer, "Overview")
    follow(officer, "Acknowledge")
    officer.get_by_label("Reason").fill("The sender has no other copy.")
    press(officer, "Acknowledge")
    assert "Acknowledged 2 documents." in officer.inner_text("main")

    open_document(officer, "foreign.pdf")
    follow(officer, "Look at the untrusted certificate")
    assert officer.inner_text(".fingerprint").replace(" ", "") == fingerprint(stranger.root).upper()
    assert_usable(officer, "certificate")
    officer.get_by_label("I have checked").check()
    press(officer, "Trust this certificate")
    assert_usable(officer, "trust")
    officer.get_by_label("File, as PEM").set_input_files(office.write("ca.pem", hidden_ca.pem))
    press(officer, "Supply")
    assert "Took 1 item." in officer.inner_text("main")
    office.settle()
    follow(officer, "Overview")
    assert officer.inner_text("h1") == "3 of 5 documents proved and protected"
    assert officer.locator(".todo").count() == 0

    follow(officer, "Documents")
    officer.get_by_label("Search").fill("übergabe")
    press(officer, "Search")
    officer.locator("td.title a").click()
    assert looks_green(officer)
    assert_usable(officer, "protected")
    follow(officer, "Validation report")
    assert fingerprint(provider.root) in officer.inner_text("body").lower().replace(" ", "")
    officer.go_back()
    follow(officer, "Documents")
    officer.get_by_label("All that fit").check()
    press(officer, "Package")
    assert_usable(officer, "package")
    package = download(officer, lambda: press(officer, "Download the package"))
    zipfile.ZipFile(package).extractall(office.place / "received")
    [bag] = (office.place / "received").iterdir()
    bagit.Bag(str(bag)).validate()
    assert office.inspect(bag / "data/orphan.pdf").verdict == "passed"
    assert len(list((bag / "data").rglob("*.pdf"))) == 5


def test_a_selection_is_edited_held_renewed_and_disposed_of(office, officer):
    first, second, third = office.protected(3)

    def choose(action, *numbers):
        follow(officer, "Documents")
        for number in numbers:
            officer.get_by_label(f"Select sample{number}.pdf").check()
        press(officer, action)
        assert_usable(officer, action.lower())

    choose("Edit", 0, 1)
    officer.get_by_label("Add tags").fill("Deeds, land")
    officer.get_by_label("Retain until").fill("2040-12-31")
    press(officer, "Save")
    open_document(officer, "sample1.pdf")
    follow(officer, "Edit")
    office.cli("edit", second, "--tag", "late")  # by another, meanwhile
    officer.get_by_label("Retain until").fill("2050-12-31")
    officer.get_by_label("Reference").fill("=1+1")
    officer.get_by_label("Tags").fill("deeds")
    press(officer, "Save")
    assert [(each.tags, str(each.retain_until)) for each in office.documents()] == [
        (["deeds", "land"], "2040-12-31"),
        (["deeds", "late"], "2050-12-31"),
        ([], "None"),
    ]

    choose("Hold", 0, 2)
    officer.get_by_label("Reason").fill("case 7")
    press(officer, "Hold")
    choose("Release", 2)
    press(officer, "Release")
    choose("Renew", 1)
    press(officer, "Renew")
    assert "Added 1 time-stamp." in officer.inner_text("main")
    officer.reload()
    assert [each.revisions for each in office.documents()] == [2, 3, 2]

    officer.goto(officer.url.partition("/documents")[0] + "/documents?tag=deeds")
    officer.get_by_label("All that fit").check()
    table = download(officer, lambda: press(officer, "CSV")).read_text("utf-8-sig")
    rows = [(each["id"], each["reference"]) for each in csv.DictReader(io.StringIO(table))]
    assert rows == [(first, ""), (second, "'=1+1")]

    choose("Dispose", 0, 1, 2)
    officer.get_by_label("Reason").fill("end of retention")
    press(officer, "Delete for good")
    told = officer.inner_text("main")
    assert "Deleted 1 document." in told and "on hold (case 7)" in told and "until 2050" in told
    assert [each.id for each in office.documents()] == [first, second]

    follow(officer, "Ledger")
    officer.get_by_label("Kind").select_option("hold")
    officer.get_by_label("Who").fill("ADMIN-1")
    officer.get_by_label("Document").fill(third[:12])
    press(officer, "Filter")
    assert officer.locator("td.title").all_inner_texts() == ["hold: released", "hold: placed"]
    assert_usable(officer, "ledger")
    follow(officer, "API")
    officer.get_by_text("/api/v1/selection/dispose").click()
    assert "admin" in officer.inner_text(".route[open]") and "409" in officer.inner_text("main")
    assert_usable(officer, "api")


def test_a_file_is_checked_and_not_kept(office, sandbox, officer):
    sound = signed_pdf(sandbox, "B-LTA", "Pay 100")
    follow(officer, "Check a file")
    for name, data, verdict in [("a.pdf", sound, "passed"), ("b.pdf", rewritten(sound), "failed")]:
        officer.get_by_label("File", exact=True).set_input_files(office.write(name, data))
        press(officer, "Check")
        assert officer.inner_text("h1") == f"{name} {verdict}"
        assert looks_green(officer) == (verdict == "passed")
        assert officer.locator("img").count() == (1 if verdict == "passed" else 3)
    assert_usable(officer, "check")
    officer.get_by_label("File", exact=True).set_input_files(office.files / "a.pdf")
    press(officer, "Get its validation report")
    assert "Signer of Pay 100" in officer.inner_text("body")
    assert office.documents() == [] and office.events("intake") == []


def ids_on_all_pages(page):
    ids = set(page.locator("[name=document]").evaluate_all("all => all.map(box => box.value)"))
    if not page.get_by_role("link", name="Next", exact=True).count():
        return ids
    follow(page, "Next")
    return ids | ids_on_all_pages(page)


@pytest.mark.usefixtures("corpus")
def test_each_public_file_is_taken_in_and_explained(office, officer):
    upload(officer, CORPUS / "pdf")
    assert officer.locator("#receipts tbody tr").count() == len(list((CORPUS / "pdf").rglob("*.*")))
    assert officer.locator("[data-result=failed]").count() == 0
    office.run()
    follow(officer, "Overview")
    assert_usable(officer, "corpus-overview")
    lists = officer.locator(".todo b a").evaluate_all("links => links.map(link => link.href)")
    explained = set()
    for each in lists:
        officer.goto(each)
        assert not looks_green(officer)
        explained |= ids_on_all_pages(officer)
    assert explained == {each.id for each in office.documents() if not each.state.is_sound}
