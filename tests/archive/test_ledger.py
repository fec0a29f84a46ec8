"""The ledger shows tampering, and answers an auditor."""

import csv
import io
import json
import re

import bagit
import pytest
from lxml import etree

from preservation import PreservationError, UsageError
from preservation.archive.ledger import hash_chain, segments
from preservation.evidence.terms import State, Verdict
from preservation.sandbox.samples import signed_pdf
from preservation.sandbox.tokens import TsaFault
from tests.helpers import judges
from tests.helpers.office import DAY, HOUR, YEAR, Office, assert_whole, spoil

pytestmark = pytest.mark.both_databases


def seals(office):
    return sorted((office.folder / "store/ledger").glob("*.tst"))


def unguard_events(office):
    if "database" in office.settings:
        office.sql("DROP TRIGGER events_no_change ON events")
    else:
        for verb in ("update", "delete", "insert"):
            office.sql(f"DROP TRIGGER events_no_{verb}")


def ledger_findings(office):
    return " ".join(
        each["detail"] for each in office.json("verify", expect=1) if each["kind"] == "ledger"
    )


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE events SET actor = 'x'",
        "DELETE FROM events",
        "REPLACE INTO events SELECT * FROM events",
    ],
)
@pytest.mark.sqlite_only
def test_the_database_refuses_to_change_events(office, statement):
    with pytest.raises(PreservationError, match="ledger cannot be changed"):
        office.sql(statement)


@pytest.mark.quick
def test_at_most_one_seal_a_day_and_only_for_news(office, need):
    need("openssl")
    office.protected()
    office.wait(HOUR)
    office.protected()
    assert len(seals(office)) == 1
    for _ in range(3):
        office.wait(DAY)
        office.run()
    assert len(seals(office)) == 2
    segment = seals(office)[1].with_suffix(".jsonl").read_bytes()
    assert judges.openssl_accepts(
        seals(office)[1].read_bytes(), segment, office.sandbox.anchors, office.place
    )


def change_an_event(segment):
    """Returns a function that undoes it."""
    sound = segment.read_bytes()
    segment.unlink()
    segment.write_bytes(sound.replace(b'"outcome":"', b'"outcome":"x', 1))
    return lambda: segment.write_bytes(sound)


@pytest.mark.parametrize("which", ["the last", "an older one", "one that awaits its seal"])
def test_no_seal_is_made_over_a_damaged_stretch(office, provider, which):
    for is_down in (False, which == "one that awaits its seal"):
        office.wait(DAY + HOUR)
        office.add_samples()
        provider.behaviour.tsa_fault = TsaFault.DOWN if is_down else None
        office.run()
    provider.behaviour.tsa_fault = None
    first, last = sorted((office.folder / "store/ledger").glob("*.jsonl"))
    repair = change_an_event(first if which == "an older one" else last)
    office.configure(digest="sha384")  # a new hash takes over all stretches
    office.wait(DAY + HOUR)
    assert "is damaged" in " ".join(office.run().problems)
    repair()
    office.wait(DAY + HOUR)
    assert office.run().ok
    assert len(seals(office)) > 1 and office.json("verify") == []


@pytest.mark.parametrize(("number", "is_in_a_certificate"), [(0, True), (1, True), (1, False)])
def test_no_seal_is_made_over_a_seal_with_damage_outside_its_signature(
    office, provider, number, is_in_a_certificate
):
    for _ in range(2):
        office.protected()
        office.wait(DAY + HOUR)
    seal = seals(office)[number]
    sound = seal.read_bytes()
    damaged = bytearray(sound)
    ca = provider.ca.der
    damaged[sound.index(ca) + len(ca) - 1 if is_in_a_certificate else 0] ^= 1
    seal.unlink()
    seal.write_bytes(damaged)
    if not is_in_a_certificate:
        office.lose_database()
        office.cli("rebuild")
    office.configure(digest="sha384")
    office.add_samples()
    assert not office.run().ok and len(seals(office)) == 2
    seal.write_bytes(sound)
    office.wait(DAY + HOUR)
    assert office.run().ok
    assert len(seals(office)) == 3 and office.json("verify") == []


def test_seals_are_renewed_even_when_nothing_happens(office):
    office.run()
    for _ in range(28):
        office.wait(YEAR / 2)
        office.run()
    assert 3 <= len(seals(office)) <= 7
    assert office.cli("verify").stderr == ""
    office.wait(7 * YEAR)
    assert "a seal no longer counts" in office.cli("verify").stderr


@pytest.mark.parametrize(
    ("statements", "words"),
    [
        (["UPDATE events SET actor = 'x' WHERE id = 3"], "Event 3 has been changed"),
        (["DELETE FROM events WHERE id = 3"], "Events 3 to 3 have been removed"),
        (
            [
                "UPDATE events SET id = -id WHERE id IN (2, 3)",
                "UPDATE events SET id = 5 + id WHERE id < 0",
            ],
            "changed or moved",
        ),
        (["DELETE FROM events WHERE id = (SELECT max(id) FROM events)"], "cut off"),
        (["DELETE FROM events WHERE id > 3", "DELETE FROM memos"], "cut off"),
        (["UPDATE event_notes SET note = 'x' WHERE event_id = 2"], "note of event 2"),
    ],
)
@pytest.mark.sqlite_only
def test_tampering_shows(office, statements, words):
    [document] = office.protected()
    office.export(document)
    unguard_events(office)
    for statement in statements:
        office.sql(statement)
    assert words in ledger_findings(office)
    assert ledger_findings(office)  # and checking does not heal it


def test_a_chain_that_was_worked_out_again_differs_from_its_sealed_copy(office):
    office.protected()
    unguard_events(office)
    office.sql("UPDATE events SET actor = 'someone else'")
    with office.repository() as repository, repository.database.read() as connection:
        events = list(hash_chain.stored_events(connection))
    previous = hash_chain.START
    for event in events:
        previous = event["hash"] = hash_chain.event_hash(previous, event)
        office.sql("UPDATE events SET hash = :hash WHERE id = :id", hash=previous, id=event["id"])
    office.sql(
        "UPDATE memos SET value = :head WHERE key = :key",
        head=f"{len(events)} {previous}",
        key=hash_chain.HEAD,
    )
    assert ledger_findings(office).startswith("Event 1 differs from its sealed copy")

    segment = office.folder / "store/ledger/000001.jsonl"
    header = json.loads(segment.read_bytes().split(b"\n")[0])
    segment.unlink()
    segment.write_bytes(b"".join(segments.encode(header, events)))
    assert "does not fit its stretch" in ledger_findings(office)


def test_audit_answers_for_a_document_a_period_and_a_date(office):
    [kept] = office.protected()
    start = office.now
    office.wait_until_due()
    due_day = office.now - DAY / 2
    office.run()
    kinds = [each["kind"] for each in office.json("audit", kept)]
    assert kinds[:3] == ["intake", "judgement", "renewal"] and kinds.count("renewal") == 2
    assert len(office.json("audit", "--from", str(office.now.date()), "--kind", "renewal")) == 1
    assert len(office.json("audit", "--to", str(start.date()), "--kind", "renewal")) == 1
    assert office.json("audit", kept, "--coverage")[0]["covered"] is True

    office.wait(8 * YEAR)
    moments = (start - DAY, start + DAY, due_day, due_day + DAY, office.now)
    states = [office.json("audit", kept, "--at", each.isoformat())[0]["state"] for each in moments]
    office.cli("audit", kept, "--at", "2099-01-01", expect=2)
    office.cli("audit", "--from", "2030-01-01", "--to", "2029-01-01", expect=2)
    office.cli("list", "--algorithm", "shaa", expect=2)
    assert states == ["absent", "protected", "due", "protected", "lapsed"]
    lapsed = office.info(kept).protected_until
    office.run()
    [coverage] = office.json("audit", kept, "--coverage")
    assert not coverage["covered"] and coverage["gaps"][0]["start"].startswith(str(lapsed.date()))


def test_filters(office, provider):
    office.protected()
    other = office.sandbox.provider("other")
    bare = office.add(signed_pdf(office.sandbox, "B-B", "x", other.issue("Zoë 100%")), "Bare.pdf")
    office.cli("edit", bare, "--tag", "Deeds", "--reference", "A_1")

    def names(**conditions):
        with office.open() as archive:
            return [each.name for each in archive.documents(**conditions)]

    old, new = ["sample0.pdf"], ["Bare.pdf"]
    assert names(state="protected") == names(verdict="passed") == names(level="b-lta") == old
    assert names(tsa="sandbox TSA") == names(tsa="first") == names(algorithm="sha512") == old
    assert names(runs_out_before=office.now + 7 * YEAR) == old
    assert (
        names(signer="zoë") == names(signer="%") == names(name="bare") == names(tag="DEEDS") == new
    )
    assert names(reference="_") == names(limit=1) == new
    assert (
        names(tag="deed")
        == names(runs_out_before=office.now + YEAR)
        == names(algorithm="rsa")
        == []
    )
    assert [
        each["id"]
        for each in office.json("list", "--state", "pending", "--added-after", "2027-01-01")
    ] == [bare]


def test_a_page_finds_each_state_as_time_passes(office):
    def found(key, values):
        with office.open() as archive:
            return [each for each in values if list(archive.documents(limit=5, **{key: each}))]

    office.add_samples()
    assert found("state", State) == ["pending"]
    office.run()
    assert (found("state", State), found("verdict", Verdict)) == (["protected"], ["passed"])
    office.wait_until_due()
    assert found("state", State) == ["due"]
    office.wait(2 * YEAR)
    assert (found("state", State), found("verdict", Verdict)) == (["lapsed"], ["indeterminate"])
    with office.open() as archive, pytest.raises(UsageError, match="`state` is wrong"):
        list(archive.documents(state="asleep"))


def test_csv_is_safe_in_a_spreadsheet_and_the_views_agree(office):
    [document] = office.protected()
    office.cli("edit", document, "--name", '=HYPERLINK("x");+1', "--reference", "@cmd")
    [row] = csv.DictReader(io.StringIO(office.cli("list", "--csv").stdout))
    assert (row["name"], row["reference"], row["state"]) == (
        "'=HYPERLINK(\"x\");'+1",
        "'@cmd",
        "protected",
    )
    assert office.sql("SELECT reference, revisions FROM report_documents") == [("@cmd", 2)]
    assert len(office.sql("SELECT * FROM report_revisions")) == 2
    assert (
        len(office.sql("SELECT * FROM report_events"))
        == office.cli("audit", "--csv").stdout.count("\n") - 1
    )


@pytest.mark.quick
def test_the_forecast_comes_true_and_what_if_changes_nothing(office, provider):
    office.protected(3)
    first, *_ = office.json("forecast", "--by", "month", "--price", "0.1")
    due = office.documents()[0].due_at
    assert first == {
        "period": f"{due:%Y-%m}",
        "renewals": 3,
        "tokens": 5,  # one renews the evidence records, and one is for the new revisions' tree
        "cost": 0.5,
        "document_tokens": 3,
        "record_tokens": 2,
        "tokens_by_timestamps": 5,
        "cost_by_timestamps": 0.5,
        "tokens_by_records": 1,
        "cost_by_records": 0.1,
        "affected": 0,
        "in_doubt": 0,
        "sandbox": True,
    }

    events = office.sql("SELECT count(*) FROM events")
    tsa = office.write("tsa.pem", provider.tsa.pem)
    assert office.json("forecast", "--distrust", tsa)[0]["period"] == "2027"
    result = office.cli("forecast", "--policy", "post-quantum-2035")
    assert (
        re.search(r"^2034 +3 ", result.stdout, re.MULTILINE)
        and "3 documents would be affected" in result.stdout
    )
    assert office.sql("SELECT count(*) FROM events") == events and office.states() == {"protected"}
    office.wait_until_due()
    assert office.run().renewed == first["renewals"]


@pytest.mark.quick
def test_a_package_is_a_valid_bag_that_another_archive_takes_in(office, tmp_path):
    first, second = office.protected(2)
    for document in (first, second):
        office.cli(
            "edit",
            document,
            "--name",
            "Grundbuch/100% größer.pdf",
            "--reference",
            "=A",
            "--retain-until",
            "2040-01-31",
        )
        office.cli("hold", document, "--reason", "lawsuit")
    bag = tmp_path / "bag"
    office.cli("export", "--package", "--output", bag)
    bagit.Bag(str(bag)).validate()
    premis = etree.parse(bag / f"metadata/premis/{first}.xml")
    assert premis.xpath("//*[local-name() = 'eventType']/text()")[0] == "ingestion"
    assert (
        len(list((bag / "metadata/anchors").iterdir()))
        == len(list((bag / "metadata/policies").iterdir()))
        == 1
    )

    (tmp_path / "other").mkdir()
    other = Office(tmp_path / "other", office.sandbox)
    spoilt = sorted((bag / "data").rglob("*.pdf"))[0]
    original = spoil(spoilt)
    assert "manifest" in other.cli("add", bag, expect=1).stderr
    spoilt.write_bytes(original)
    other.cli("add", bag)
    assert other.run().renewed == 0
    assert [(each.reference, str(each.retain_until)) for each in other.documents()] == [
        ("=A", "2040-01-31")
    ] * 2
    assert {each.hold for each in other.documents()} == {"lawsuit"}
    assert_whole(other, revisions=1)
