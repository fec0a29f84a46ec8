"""What the ledger records is sound, whatever today's reader and rules make of the document."""

import hashlib

import pikepdf
import pytest

from preservation.archive import journal
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.store import layout
from preservation.archive.store.labels import Label, write_label
from preservation.formats.file_types import PDF
from preservation.sandbox.samples import blank_pdf
from tests.helpers import raw_pdf as raw
from tests.helpers.office import DAY, spoil


def retitled(provider):
    """Its stamp's revision changes more than today's rules let ours."""
    original = raw.contract()
    return original, raw.stamped(original, provider, more={raw.INFO: b"<< /Title (Other) >>"})


def unreadable(provider):
    original = b"%PDF-1.7\nnothing that is read today\n%%EOF\n"
    return original, original + b"nor is this\n%%EOF\n"


def stored_earlier(office, original, whole, *, recorded=True):
    """As a version with other rules would have left it, once the database has lost its row."""
    document = hashlib.sha256(original).hexdigest()
    label = Label(id=document, name="old.pdf", added_at=office.now, size=len(original))
    events = [NewEvent(EventKind.INTAKE, "added", document, {"size": len(original)})]
    if recorded:
        detail = {"revision": 1, "sha256": hashlib.sha256(whole).hexdigest()}
        events.append(NewEvent(EventKind.RENEWAL, "done", document, detail))
    with office.repository() as repository:
        write_label(repository.store, label, 0)
        for number, part in enumerate([original, whole[len(original) :]]):
            repository.store.create(layout.part_key(document, number, PDF), [part])
        repository.record(*events)
        journal.ask_for_comparison(repository)
    return document


@pytest.mark.parametrize("build", [retitled, unreadable])
def test_it_is_adopted_verified_rebuilt_and_recovered(office, provider, build):
    original, whole = build(provider)
    document = stored_earlier(office, original, whole)

    def assert_kept():
        assert office.json("verify") == []
        assert office.info(document).state != "blocked"
        assert office.export(document, revision=1).read_bytes() == whole

    office.run()
    assert_kept()
    office.wait(2 * DAY)
    office.run()
    office.lose_database()
    office.cli("rebuild", expect=None)
    assert_kept()

    copy = office.write("copy.pdf", office.export(document).read_bytes())
    spoil(office.parts(document) / "0001.update", at=5)
    office.lose_database()
    assert "0001.update is damaged" in office.cli("rebuild", expect=1).stdout
    recovery = office.cli("recover", document, "--from", copy, expect=None)
    assert "Restored 0001.update." in recovery.stdout
    assert_kept()


def test_one_that_is_not_recorded_is_held_to_todays_rules(office, provider):
    document = stored_earlier(office, *retitled(provider), recorded=False)
    office.run()
    blocked = office.info(document)
    assert (blocked.state, blocked.revisions) == ("blocked", 1)
    assert "0001.update is no sound revision" in blocked.reason


def test_a_rebuild_without_the_password_keeps_every_revision(office):
    passwords = office.write("passwords", b"secret")
    office.configure(passwords_file=passwords)
    locked = blank_pdf("Locked", encryption=pikepdf.Encryption(user="secret", owner="other"))
    document = office.add(locked, allow_unsigned=True)
    assert office.run().renewed == 1

    def stamps():
        revisions = office.detail(document).revisions
        return [(each.sha256, each.tsa, each.token_serial, each.token_time) for each in revisions]

    before, whole = stamps(), office.export(document).read_bytes()
    passwords.write_bytes(b"")
    office.lose_database()
    office.cli("rebuild", expect=1)
    assert (stamps(), office.export(document).read_bytes()) == (before, whole)
    passwords.write_bytes(b"secret")
    assert office.run().renewed == 0
    assert office.info(document).state == "protected"


def test_a_revision_that_contradicts_the_ledger_is_damage_to_all_who_ask(office):
    [document] = office.protected()
    detail = {"revision": 1, "sha256": "0" * 64}
    with office.repository() as repository:
        repository.record(NewEvent(EventKind.RENEWAL, "done", document, detail))
    office.cli("renew", document, expect=1)
    assert (office.info(document).state, office.info(document).revisions) == ("blocked", 2)
    [finding] = office.json("verify", expect=1)
    assert finding["kind"] == "damaged" and finding["path"].endswith("0001.update")
    office.lose_database()
    office.cli("rebuild")  # that event was not sealed
    assert office.json("verify") == []
