"""Selections, checks, pictures and the ledger, through the API."""

import io
import json
import zipfile

import pikepdf
import pytest
import urllib3
from PIL import Image

from preservation.sandbox.samples import blank_pdf, sign, signed_pdf
from tests.helpers.todo import altered_pdf
from tests.helpers.web import call, served, token


@pytest.mark.both_databases
def test_a_selection_through_the_api(office):
    first, second = office.protected(2)
    admin = token(office, "admin")
    with served(office) as url:

        def post(action, expect=200, **body):
            headers = {"Authorization": f"Bearer {admin}"}
            address = f"{url}/api/v1/selection/{action}"
            response = urllib3.request("POST", address, json=body, headers=headers, timeout=120)
            assert response.status == expect, response.data
            return response

        post("edit", documents=["sample0.pdf", second], add_tags=["deeds"], reference="A/1")
        post("hold", where={"tag": "deeds"}, reason="case 1")
        post("release", documents=[second])
        assert post("renew", where={"on_hold": True}).json()["renewed"] == 1
        listed = office.cli("list", "--csv").stdout
        assert post("csv", where={}).data.decode("utf-8-sig").splitlines() == listed.splitlines()
        package = zipfile.ZipFile(io.BytesIO(post("package", documents=[first]).data))
        [name] = [each for each in package.namelist() if each.endswith(".pdf")]
        assert package.read(name) == office.export(first).read_bytes()

        for slip in ({}, {"where": {"tag": ""}}, {"where": {}, "documents": [first]}):
            post("dispose", 400, reason="over", expected=2, **slip)
        post("dispose", 400, where={}, reason="over", expected=1)
        post("dispose", 422, where={"tags": "x"}, reason="over", expected=2)
        kept, deleted = post("dispose", where={}, reason="over", expected=2).json()
        assert "on hold" in kept["refusal"] and (deleted["id"], deleted["refusal"]) == (
            second,
            None,
        )

        def events(query):
            return call("GET", f"{url}/api/v1/events?{query}", admin).json()

        holds = events("kind=hold&actor=ADMIN")
        assert [each["outcome"] for each in holds] == ["released", "placed", "placed"]
        assert events(f"kind=hold&before={holds[0]['id']}&limit=1") == holds[1:2]
        assert events("until=2001-01-01") == events("actor=%25") == []
    assert [each.reference for each in office.documents()] == ["A/1"]


@pytest.mark.worker_processes
def test_checks_and_pictures_through_the_api(office, sandbox, provider):
    sound = signed_pdf(sandbox, "B-LTA", "Deed")
    document = office.add(sound)
    # A page whose forms call each other ten times, twelve deep, would be drawn for ever.
    with pikepdf.open(io.BytesIO(blank_pdf("x"))) as pdf:
        form = pdf.make_stream(b"0 0 9 9 re f", Subtype=pikepdf.Name.Form, BBox=[0, 0, 9, 9])
        for _ in range(12):
            resources = pikepdf.Dictionary(XObject=pikepdf.Dictionary(X=form))
            form = pdf.make_stream(
                b"/X Do " * 10, Subtype=pikepdf.Name.Form, BBox=[0, 0, 9, 9], Resources=resources
            )
        pdf.pages[0].obj.Resources = pikepdf.Dictionary(XObject=pikepdf.Dictionary(X=form))
        pdf.pages[0].obj.Contents = pdf.make_stream(b"/X Do")
        pdf.save(endless := io.BytesIO())
    heavy = office.add(sign(endless.getvalue(), provider.issue("Ann")), "heavy.pdf")
    office.configure(document_timeout="4s")
    reader = token(office, "read")
    with served(office) as url:
        refused = call("GET", f"{url}/api/v1/documents/{heavy}/first-page", reader)
        assert refused.status == 422 and "too much time or memory" in refused.json()["detail"]
        picture = call("GET", f"{url}/api/v1/documents/{document}/first-page", reader).data
        assert Image.open(io.BytesIO(picture)).convert("L").getextrema() == (0, 255)

        def check(data):
            return json.loads(call("POST", f"{url}/api/v1/check", reader, body=data).data)

        assert (check(sound)["report"]["verdict"], check(sound)["in_archive"]) == (
            "passed",
            document,
        )
        altered = check(altered_pdf(sandbox, "y"))
        assert (altered["report"]["verdict"], altered["in_archive"]) == ("failed", None)
        assert "PDF" in check(b"words")["detail"]
    assert len(office.documents()) == 2
