"""Trees are replicated, verified and rebuilt like all else, and survive crashes and deletions."""

from itertools import count

import pytest

from tests.helpers.office import DAY, YEAR, crashed_at, spoil
from tests.helpers.records import assert_proved, next_day, renewed_once, tree_files


@pytest.fixture(autouse=True)
def by_records(office):
    office.configure(renew_with="evidence-records")


@pytest.mark.parametrize("number", [0, 1], ids=["first tree", "its renewal"])
@pytest.mark.parametrize("at", [20, -100, None], ids=["header", "nodes", "lost"])
def test_the_replica_mends_a_tree(office, number, at):
    (office.place / "replica").mkdir()
    office.configure(replica=str(office.place / "replica"))
    renewed_once(office)
    tree = tree_files(office)[number]
    sound = spoil(tree, at or 0)
    if at is None:
        tree.unlink()
    assert [each["path"] for each in office.json("verify", expect=1)] == [str(tree)]
    assert office.states() == {"pending"}
    assert office.run().ok and tree.read_bytes() == sound
    assert len(tree_files(office)) == 2
    assert_proved(office)


@pytest.mark.both_databases
@pytest.mark.parametrize("with_database", [False, True])
def test_nothing_stays_protected_on_a_lost_tree(office, with_database):
    renewed_once(office)
    tree = tree_files(office)[1]
    sound = tree.read_bytes()
    tree.unlink()
    if with_database:
        office.lose_database()
        assert tree.name in office.cli("rebuild", expect=1).stdout
    assert tree.name in " ".join(office.run().problems)
    assert {each.verdict for each in office.documents()} == {"indeterminate"}
    assert tree.name in office.cli("status", "--check", expect=2).stdout
    tree.write_bytes(sound)
    next_day(office)
    assert_proved(office)


def test_a_chain_goes_on_from_the_tree_before_a_lost_one(office):
    office.protected(2)
    office.wait_until_due()
    assert office.run().ok
    first, lost = tree_files(office)
    lost.unlink()
    assert not next_day(office).ok
    office.cli("recover", "--accept-loss", "--reason", "fire")
    office.wait(2 * YEAR)
    assert office.run().ok
    kept, new = tree_files(office)
    assert kept == first and new.name > lost.name
    assert_proved(office)


@pytest.mark.quick
def test_a_deletion_leaves_the_other_records_sound_and_ends_a_chain_that_no_one_needs(office):
    gone, _ = office.protected(2)
    next_day(office)
    [alone] = office.protected()
    for document in (gone, alone):
        office.cli("delete", document, "--reason", "asked for")
    office.wait_until_due()
    assert office.run().ok
    assert [each.detail for each in office.events("evidence_record")][2].count('"leaves": 1,')
    office.wait(2 * YEAR)
    assert_proved(office)


def test_an_older_database_catches_up(office):
    office.protected()
    restore = office.back_up_database()
    office.wait(2 * DAY)
    office.protected()
    office.wait_until_due()
    assert office.run().ok
    restore()
    office.wait(2 * YEAR)
    assert office.run().ok and len(tree_files(office)) == 3
    assert_proved(office)


def test_an_extension_leaves_due_what_was_woken_after_its_old_deadline(office):
    [document] = office.protected()
    restore = office.back_up_database()
    office.wait_until_due()
    assert office.run().ok
    office.wait(2 * YEAR)
    restore()
    office.configure(renew_with="document-timestamps")
    assert office.run().examined == 1
    assert office.info(document).state == "protected"


@pytest.mark.parametrize("work", ["renewal", "new hash"])
def test_a_kill_at_each_step_loses_no_stored_token(office, work):
    office.protected()
    steps_after_storing = 0
    for step in count(1, 2):
        before = len(tree_files(office))
        if work == "renewal":
            office.wait_until_due()
        else:
            office.configure(digest=["sha512", "sha384"][before % 2])
            office.wait(2 * DAY)
        assert crashed_at(office, step, "run", "--once")
        steps_after_storing += len(tree_files(office)) > before
        assert office.run().ok and office.states() == {"protected"}
        assert len(tree_files(office)) == before + 1
        if steps_after_storing == 2:
            break
    assert step > 6
    assert_proved(office)


def test_verify_finds_a_record_that_does_not_fit_its_document(office):
    office.configure(renew_with="document-timestamps")
    office.protected()
    office.protected()
    office.sql("UPDATE waiting_leaves SET digest = :other", other=bytes(64))
    assert next_day(office).ok
    [finding] = office.json("verify", expect=1)
    assert finding["path"] == str(tree_files(office)[1]) and "does not verify" in finding["detail"]
