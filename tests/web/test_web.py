"""The API and the dashboard, served by the installed command."""

import io
import re
import zipfile

import pytest
from prometheus_client.parser import text_string_to_metric_families

from preservation.sandbox.samples import blank_pdf, signed_pdf
from tests.conftest import ROOT
from tests.helpers.office import DAY, HOUR, YEAR, Office
from tests.helpers.records import add_second_provider, next_day, proof_of
from tests.helpers.web import HOSTILE, call, served, token
from tests.helpers.xml_signing import INVOICE, sign_xml


@pytest.mark.both_databases
@pytest.mark.quick
def test_a_document_from_deposit_to_deletion(office):
    admin, pdf = token(office, "admin"), signed_pdf(office.sandbox, "B-T", "x")
    office.wait(HOUR)
    with served(office) as url:
        documents = f"{url}/api/v1/documents"
        created = call("POST", f"{documents}?name=a%0D%0Ab.pdf&tag=deeds", admin, body=pdf)
        assert created.status == 201
        again = call("POST", documents, admin, fields={"file": ("b.pdf", pdf)}).json()
        assert (again["result"], again["known_as"]) == ("known", "a\\r\\nb.pdf")
        assert call("POST", documents, admin, body=pdf).status == 200  # with no name to keep
        [listed] = call("GET", documents, admin).json()["documents"]
        assert listed["other_names"] == ["b.pdf"]
        refused = call("POST", documents, admin, body=blank_pdf("x"))
        assert refused.status == 422 and "no signature" in refused.json()["detail"]
        office.run()

        one = url + created.headers["Location"]
        [listed] = call("GET", f"{documents}?tag=deeds&state=protected", admin).json()["documents"]
        assert call("GET", f"{documents}?stat=protected", admin).status == 422
        assert call("GET", one, admin).json()["report"]["signatures"][0]["level"] == "B-LTA"
        assert call("GET", f"{one}/revisions/0", admin).data == pdf
        assert call("GET", f"{one}/revisions/9", admin).status == 404
        assert call("GET", f"{one}/content", admin).data == office.export(listed["id"]).read_bytes()
        assert call("GET", f"{url}/api/v1/policy", admin).json()["version"] == 1

        families = text_string_to_metric_families(
            call("GET", f"{url}/metrics", admin).data.decode()
        )
        samples = {each.name: each.samples for each in families}
        assert {s.labels["state"]: s.value for s in samples["preservation_documents"]}[
            "protected"
        ] == 1
        assert set(
            re.findall(r"preservation_\w+", (ROOT / "deploy/prometheus-rules.yml").read_text())
        ) <= set(samples)

        office.cli("hold", listed["id"])
        assert call("DELETE", f"{one}?reason=over", admin).status == 409
        office.cli("hold", listed["id"], "--release")
        assert call("DELETE", f"{one}?reason=over", admin).status == 204
        assert call("GET", one, admin).status == 404
        events = call("GET", f"{one}/events", admin).json()
    assert [(each["kind"], each["actor"]) for each in (events[0], events[-1])] == [
        ("intake", "token:admin-1"),
        ("deletion", "token:admin-1"),
    ]


def test_the_dashboard_in_a_browser(office, browser):
    first, *_ = office.protected(51)
    office.cli("edit", first, "--name", HOSTILE)
    office.wait_until_due()
    office.run()
    secret = token(office, "read")
    with served(office) as url:
        browser.goto(f"{url}/documents")
        for attempt in ("wrong", secret):
            browser.get_by_label("Access token").fill(attempt)
            browser.get_by_role("button", name="Sign in").click()
        assert browser.locator("tbody tr").count() == 50
        browser.get_by_role("link", name="Next").click()
        assert browser.locator("tbody tr").count() == 1
        browser.get_by_label("Search").fill("onerror")
        browser.get_by_role("button", name="Search").click()
        browser.get_by_role("link", name=HOSTILE).click()
        assert (
            browser.locator("img[onerror]").count() == 0
            and browser.locator("svg .span:not(.record)").count() == 3
        )
        assert "Yes: its time-stamps overlap" in browser.inner_text("main")
        with browser.expect_download() as download:
            browser.get_by_role("link", name="Download").last.click()
        assert download.value.path().read_bytes() == office.export(first).read_bytes()
        browser.get_by_role("link", name="Overview").click()
        assert browser.inner_text("h1") == "51 of 51 documents proved and protected"
        browser.get_by_role("link", name="Ledger").click()
        assert "Seal 2" in browser.inner_text("main")
        browser.get_by_role("button", name="Sign out").click()
        assert browser.inner_text("h1") == "Sign in"
    assert all(each.startswith(url) for each in browser.asked) and browser.complaints == []


@pytest.mark.both_databases
def test_reports_are_one_file_each(office, browser):
    [document] = office.protected()
    office.cli("edit", document, "--name", HOSTILE)
    for arguments in ([document], []):
        office.cli("report", *arguments, "--output", office.place / "report.html")
        browser.goto((office.place / "report.html").as_uri())
        assert HOSTILE in browser.inner_text("main") and "SANDBOX" in browser.inner_text("body")
        assert browser.locator("a, img, script, link[href^=http]").count() == 0
    assert len(browser.asked) == 2 and browser.complaints == []


def test_signed_xml_goes_in_and_comes_out_as_xml(office, provider, need):
    need("xmlsec1")
    admin, xml = token(office, "admin"), sign_xml(INVOICE, provider.issue("Seller"))
    with served(office) as url:
        document = call("POST", f"{url}/api/v1/documents", admin, body=xml).json()["id"]
        fetched = call("GET", f"{url}/api/v1/documents/{document}/content", admin)
        page = call("GET", f"{url}/documents/{document}", admin)
    assert (fetched.data, fetched.headers["Content-Type"]) == (xml, "application/xml")
    assert fetched.headers["Content-Disposition"] == "attachment; filename*=UTF-8''deposit.xml"
    assert office.info(document).name == "deposit.xml" and b"Seller" in page.data


def test_the_api_hands_out_records_and_takes_them_in(office):
    office.configure(renew_with="evidence-records")
    document, another = office.protected(2)
    (office.place / "other").mkdir()
    other = Office(office.place / "other", office.sandbox)
    other.add(office.export(document, 0).read_bytes())
    other.run()
    foreign = proof_of(other, document, 0)[1].read_bytes()
    office.wait(7 * YEAR / 2)
    [waiting] = office.add_samples()
    reader, depositor = token(office, "read"), token(office, "deposit")
    with served(office) as url:
        one = f"{url}/api/v1/documents/{document}"
        content = call("GET", f"{one}/content", reader)
        assert content.headers["Preservation-Needs-Evidence-Record"] == "true"
        both = call("GET", url + re.match("<(.*)>", content.headers["Link"])[1], reader)
        zipfile.ZipFile(io.BytesIO(both.data)).extractall(office.place / "both")
        file, record = sorted((office.place / "both").iterdir())
        assert file.read_bytes() == content.data and record.name == f"{file.name}.ers"
        assert office.inspect(file, evidence_record=record).verdict == "passed"

        for query, revision in (("", "1"), ("?revision=0", "0")):
            alone = call("GET", f"{one}/evidence-record{query}", reader)
            assert alone.headers["Preservation-Revision"] == revision
            proved = call("GET", url + re.match("<(.*?)>", alone.headers["Link"])[1], reader)
            report = office.inspect(proved.data, evidence_record=office.write("r.ers", alone.data))
            assert report.evidence_record.intact
        assert call("GET", f"{one}/proof?revision=9", reader).status == 404
        unproved = f"{url}/api/v1/documents/{waiting}"
        assert call("GET", f"{unproved}/evidence-record", reader).status == 404
        assert "Link" not in call("GET", f"{unproved}/content", reader).headers

        upload = f"{one}/evidence-record"
        assert call("POST", upload, reader, body=foreign).status == 403
        for wrong in (b"", foreign[:-9], proof_of(office, another)[1].read_bytes()):
            assert call("POST", upload, depositor, body=wrong).status == 422
        taken = call("POST", upload, depositor, body=foreign)
        assert (taken.status, taken.json()["revision"]) == (201, 0)
        assert call("POST", upload, depositor, fields={"file": ("a.ers", foreign)}).status == 200
    assert foreign in [each.read_bytes() for each in office.parts(document).iterdir()]
    assert office.run().ok and office.json("verify") == []


def test_the_dashboard_tells_of_a_record_that_is_needed(office, provider, browser):
    add_second_provider(office)
    [document] = office.protected()
    office.cli("report", document, "--output", office.place / "report.html")
    browser.goto((office.place / "report.html").as_uri())
    assert "second TSA" in browser.inner_text("#evidence-record")
    assert "needs its evidence record" not in browser.inner_text("main")
    office.wait(3 * YEAR - 30 * DAY)
    provider.revoke(provider.tsa)
    next_day(office)
    browser.set_extra_http_headers({"Authorization": f"Bearer {token(office, 'read')}"})
    with served(office) as url:
        browser.goto(f"{url}/documents")
        assert "by its evidence record" in browser.inner_text("tbody")
        browser.get_by_role("link", name="sample0.pdf").click()
        assert browser.locator("svg .span.record").count() >= 1
        with browser.expect_download() as download:
            browser.get_by_role("link", name="Download the file with its record").click()
        zipfile.ZipFile(download.value.path()).extractall(office.place / "both")
    file, record = sorted((office.place / "both").iterdir())
    assert file.read_bytes() == office.export(document).read_bytes()
    report = office.inspect(file, evidence_record=record)
    assert (report.verdict, report.evidence_record.verdict) == ("passed", "passed")
    assert browser.complaints == []
