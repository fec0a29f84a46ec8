"""The to-do list, and what may be taken off it."""

import json

from preservation.sandbox.samples import blank_pdf, sign
from tests.helpers.office import DAY, HOUR, YEAR, spoil
from tests.helpers.servers import serving
from tests.helpers.todo import altered_pdf, fingerprint, listed, stranger_to, todo
from tests.worker.renewal.test_open_stamps import wait_until


def refusal_of(office, *arguments):
    return office.cli("acknowledge", *arguments, "--reason", "seen", expect=1).stderr


def test_causes_are_grouped_by_urgency_and_only_a_loss_is_acknowledged(office, sandbox, provider):
    stranger = stranger_to(sandbox)
    altered = {office.add(altered_pdf(sandbox, name), f"{name}.pdf") for name in "ab"}
    untrusted = office.add(sign(blank_pdf("c"), stranger.issue("Cy"), provider), "c.pdf")
    expired = sign(blank_pdf("d"), stranger.issue("Di", life=HOUR))
    office.wait(DAY)
    expired = office.add(expired, "d.pdf")
    sound, damaged = office.add_samples(2)
    spoil(office.parts(damaged) / "0000.pdf")
    office.run()
    root = f"untrusted:{fingerprint(stranger.root)[:16]}"
    expected = {"damage": {damaged}, root: {untrusted}, "altered": altered, "no_proof": {expired}}
    items, printed = todo(office), office.cli("status").stdout
    assert list(items) == list(expected)
    for cause, ids in expected.items():
        assert listed(office, "--cause", cause) == ids and items[cause]["count"] == len(ids)
        assert items[cause]["text"] in printed and f"list --cause {cause}`" in printed
    assert items[root]["deadline"] and not items["altered"]["deadline"]
    assert "That alone would not make it pass" in office.info(expired).reason
    assert "is no cause" in office.cli("list", "--cause", "rain", expect=2).stderr

    assert "can still be saved" in refusal_of(office, expired, untrusted)
    assert "is protected" in refusal_of(office, sound)
    assert "is blocked" in refusal_of(office, "--cause", "damage")
    assert "needs a reason" in office.cli("acknowledge", expired, "--reason", " ", expect=2).stderr
    assert office.events("acknowledgement") == []

    office.cli("acknowledge", "--cause", "altered", "--reason", "sender is gone")
    assert list(todo(office)) == ["damage", root, "no_proof"]
    assert listed(office, "--acknowledged") == altered and not listed(office, "--cause", "altered")
    assert {(office.info(each).state, office.info(each).verdict) for each in altered} == {
        ("unproven", "failed")
    }
    assert [each.note for each in office.events("acknowledgement")] == ["sender is gone"] * 2
    office.cli("acknowledge", "a.pdf", "--withdraw")
    assert todo(office)["altered"]["count"] == office.json("status")[0]["acknowledged"] == 1


def test_an_acknowledged_loss_is_quiet_survives_a_rebuild_and_is_erased(office):
    [document] = office.protected()
    office.wait(7 * YEAR)
    assert listed(office, "--cause", "lapsed") == {document} and list(todo(office)) == ["lapsed"]
    assert "let a pass stamp it first" in refusal_of(office, document)
    office.run()
    assert "no longer can" in office.cli("status", "--check", expect=2).stdout
    office.cli("acknowledge", document, "--reason", "Told Ms Unusual")
    office.cli("status", "--check")

    office.lose_database()  # before the event is sealed
    office.cli("rebuild")
    office.run()
    office.cli("status", "--check")
    info = office.info(document)
    assert (info.state, info.acknowledged, todo(office)) == ("unproven", "Told Ms Unusual", {})
    assert "Told Ms Unusual" in office.cli("show", document).stdout
    office.cli("verify")

    office.cli("delete", document, "--reason", "its time is up")
    files = [each for each in office.folder.rglob("*") if each.is_file()]
    assert not any(b"Ms Unusual" in each.read_bytes() for each in files)


def test_an_acknowledgement_ends_when_another_signature_is_lost(office, sandbox, provider):
    stranger, first = stranger_to(sandbox), sign(blank_pdf("x"), provider.issue("Ann", life=HOUR))
    office.wait(DAY)
    document = office.add(sign(first, stranger.issue("Bob"), provider))
    office.run()
    assert "can still be saved" in refusal_of(office, document)  # Bob's signature can
    office.cli("trust", "add", "--fingerprint", fingerprint(stranger.root), "--for", "signers")
    office.run()
    office.cli("acknowledge", document, "--reason", "Ann signed again on paper")
    assert todo(office) == {}
    office.wait(7 * YEAR)
    assert list(todo(office)) == ["lapsed"]
    office.run()
    assert list(todo(office)) == ["no_proof"] and office.info(document).acknowledged is None


def test_missing_data_can_be_acknowledged_only_once_it_is_too_late(office, provider):
    signer = provider.issue("Ann", life=50 * DAY, ocsp_url=None, crl_url=None)
    document = office.add(sign(blank_pdf("x"), signer, provider))
    office.run()
    assert todo(office)["missing_data"]["deadline"][:10] == str(signer.not_after.date())
    assert "cannot be acknowledged" in refusal_of(office, document)
    wait_until(office, signer.not_after + DAY)
    office.run()
    assert list(todo(office)) == ["data_gone"]
    office.cli("acknowledge", document, "--reason", "its CA has closed")
    assert todo(office) == {}


def test_refusals_from_an_inbox_ask_until_they_are_acknowledged(office):
    office.cli("add", office.write("by-hand.txt", b"it got a receipt"), expect=1)
    inbox = office.write("in/notes.txt", b"no PDF").parent
    with serving(lambda _: (200, {}, b"")) as server:
        alerts = [server.url.replace("http://", "json://")]
        office.configure(inboxes=[inbox], inbox_settles_in="0.001s", alerts=alerts)
        office.run()
        office.run()
    [alert] = server.seen
    assert "1 file refused" in json.loads(alert.body)["message"]
    office.configure(alerts=[])
    assert "notes.txt: It is not a PDF" in office.cli("status", "--check", expect=1).stdout
    office.wait(8 * DAY)
    office.run()
    office.cli("status", "--check")
    assert todo(office)["refused"]["count"] == 1

    office.cli("acknowledge", "--refusals", "--reason", "not a record")
    assert todo(office) == {}
    office.write("in/unsigned.pdf", blank_pdf("x"))
    office.run()
    [refusal] = office.json("refusals")
    assert refusal["note"].startswith("unsigned.pdf: ")
