"""The to-do list, trusting and acknowledging, through the API and on the overview."""

import pytest
from lxml import html

from preservation.sandbox.samples import blank_pdf, sign
from tests.helpers.todo import altered_pdf, fingerprint, stranger_to, todo
from tests.helpers.web import HOSTILE, call, served, token


@pytest.mark.both_databases
def test_the_list_is_worked_off_through_the_api(office, sandbox, provider):
    stranger = stranger_to(sandbox)
    root = fingerprint(stranger.root)
    untrusted = office.add(sign(blank_pdf("x"), stranger.issue("Ann"), provider), "sound.pdf")
    altered = office.add(altered_pdf(sandbox, "y"), "altered.pdf")
    inbox = office.write(f"in/{HOSTILE}", b"no PDF").parent
    office.configure(inboxes=[inbox], inbox_settles_in="0.001s")
    office.run()
    reader, depositor, admin = (token(office, role) for role in ("read", "deposit", "admin"))
    with served(office) as url:

        def api(method, path, secret=admin, expect=200):
            response = call(method, f"{url}/api/v1/{path}", secret)
            assert response.status == expect, response.data
            return response.data and response.json()

        items = api("GET", "todo", reader)
        assert [each["cause"] for each in items] == list(todo(office))
        assert [each["cause"] for each in items] == [f"untrusted:{root[:16]}", "refused", "altered"]
        [found] = api("GET", f"documents?cause={items[0]['cause']}", reader)["documents"]
        assert found["id"] == untrusted
        api("GET", "documents?cause=rain", expect=400)
        assert [each["fingerprint"] for each in api("GET", "trust/missing", reader)] == [root]
        assert HOSTILE in api("GET", "refusals", reader)[0]["note"]

        page = html.fromstring(call("GET", url, reader).data)
        [shown] = page.find_class("todo")
        assert "<code>" not in page.text_content()
        lists = [call("GET", url + link, reader).data for link in shown.xpath(".//b/a/@href")]
        names = [(b"sound.pdf" in each, b"altered.pdf" in each) for each in lists]
        assert names == [(True, False), (False, False), (False, True)]
        refused = html.fromstring(lists[1])
        assert HOSTILE in refused.text_content() and not refused.xpath("//main//img")

        changes = [
            f"trust/anchors?fingerprint={root}&for=signers",
            f"documents/{altered}/acknowledgement?reason=seen",
            "refusals/acknowledgement?reason=seen",
        ]
        for path in changes:
            api("POST", path, depositor, expect=403)
        api("POST", f"documents/{untrusted}/acknowledgement?reason=seen", expect=409)
        api("POST", f"trust/anchors?fingerprint={'0' * 64}&for=signers", expect=404)
        api("POST", f"trust/anchors?fingerprint={root}", expect=422)
        trusted, document, refusals = (api("POST", path) for path in changes)
        assert trusted["anchor"]["purposes"] == ["signers"] and "its owner" in trusted["warning"]
        assert (document["state"], document["acknowledged"]) == ("unproven", "seen")
        assert refusals == {"files": 1}
        office.run()
        assert api("GET", "todo") == []
        api("DELETE", f"documents/{altered}/acknowledgement", expect=204)
        assert [each["cause"] for each in api("GET", "todo")] == ["altered"]
    assert {each.actor for each in office.events("acknowledgement")} == {"token:admin-1"}
