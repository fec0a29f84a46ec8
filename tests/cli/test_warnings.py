"""A warning is seen wherever documents are listed or counted."""

import json

import pytest

from preservation.sandbox.samples import sign
from tests.helpers.raw_pdf import SQUARE, contract, edited, written
from tests.helpers.web import call, served, token

WARNING = "After signing, annotations on page 1 were changed."


@pytest.fixture
def warned(office):
    """The id of a protected document with a warning, beside one with none."""
    office.protected()
    pdf = sign(contract(), office.provider.issue("Ann"), office.provider)
    document = office.add(written(edited(pdf, SQUARE, b">>", b"/CA 0"), pdf), "marked.pdf")
    office.settle()
    assert office.states() == {"protected"}
    return document


@pytest.mark.both_databases
def test_in_the_commands_and_the_view(office, warned):
    listed = {each["name"]: each["warnings"] for each in office.json("list")}
    assert listed == {"sample0.pdf": [], "marked.pdf": [WARNING]}
    assert [each["id"] for each in office.json("list", "--warned")] == [warned]
    rows = [line for line in office.cli("list").stdout.splitlines() if ".pdf" in line]
    assert {"marked" in row: "(!)" in row for row in rows} == {True: True, False: False}
    assert office.json("status")[0]["warned"] == 1
    assert "--warned" in office.cli("status").stdout
    in_view = dict(office.sql("SELECT name, CAST(warnings AS TEXT) FROM report_documents"))
    assert WARNING in in_view["marked.pdf"] and not in_view["sample0.pdf"]


def test_in_the_api_and_on_the_dashboard(office, warned):
    secret = token(office, "read")
    with served(office) as url:
        answer = call("GET", f"{url}/api/v1/documents?warned=true", secret).data.decode()
        assert json.dumps([WARNING]) in answer and "sample0" not in answer
        link = "/documents?state=warned"
        assert link.encode() in call("GET", f"{url}/", secret).data
        listed = call("GET", url + link, secret).data.decode()
        assert warned[:12] in listed and "sample0" not in listed
        assert WARNING.encode() in call("GET", f"{url}/documents/{warned}", secret).data
