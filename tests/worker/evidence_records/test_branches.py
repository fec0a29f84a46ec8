"""A tree that comes back counts again, whatever was done while it was away."""

import pytest

from preservation.text import day
from tests.helpers.office import DAY, HOUR, YEAR
from tests.helpers.records import assert_proved, next_day, renewed_once, tree_files


@pytest.fixture(autouse=True)
def by_records(office):
    office.configure(renew_with="evidence-records")


def take_away(path):
    """Returns a function that puts it back."""
    sound = path.read_bytes()
    path.unlink()
    return lambda: path.write_bytes(sound)


@pytest.mark.parametrize("loses_database", [False, True])
def test_a_dead_branch_does_not_hide_the_sound_one(office, loses_database):
    [document] = renewed_once(office, 1)
    office.protected()  # its chain falls due with the other, and takes that along
    office.wait_until_due()
    put_back, trees = take_away(tree_files(office)[1]), len(tree_files(office))
    assert not office.run().ok
    assert len(tree_files(office)) > trees and office.info(document).verdict != "passed"
    put_back()
    if loses_database:
        office.lose_database()
        office.cli("rebuild")
        assert office.info(document).verdict == "passed"
    assert next_day(office).ok
    office.wait(2 * YEAR)
    assert office.run().ok
    assert_proved(office)


def test_a_new_hash_over_a_dead_branch_does_not_end_the_sound_one(office):
    [document] = renewed_once(office, 1)
    put_back = take_away(tree_files(office)[1])
    office.configure(digest="sha384")
    next_day(office)
    next_day(office)
    assert office.info(document).verdict != "passed"
    put_back()
    assert next_day(office).ok and next_day(office).ok
    for _ in range(2):
        office.wait_until_due()
        assert office.run().ok
    assert_proved(office)


@pytest.mark.both_databases
@pytest.mark.parametrize("loses_database", [False, True])
@pytest.mark.parametrize("number", [0, 1], ids=["first tree", "its renewal"])
def test_a_lost_tree_is_counted_down_to_the_last_day_on_which_it_helps(
    office, number, loses_database
):
    [document] = renewed_once(office, 1)
    last_day, tree = office.info(document).protected_until, tree_files(office)[number]
    put_back = take_away(tree)
    if loses_database:
        office.lose_database()
        office.cli("rebuild", expect=1)
    for _ in range(2):
        assert not next_day(office).ok
    [item] = office.json("status")[0]["todo"]
    assert (item["cause"], item["can_acknowledge"]) == ("lost_tree", False)
    assert item["deadline"].startswith(day(last_day))
    office.cli("acknowledge", document, "--reason", "given up", expect=1)

    office.wait(last_day - office.now - 3 * DAY - HOUR)
    office.run()
    alarm = office.cli("status", "--check", expect=2).stdout
    assert f"has 3 days left, until {day(last_day)}" in alarm and tree.name in alarm
    put_back()
    assert next_day(office).ok
    office.wait(YEAR)
    assert office.run().ok and office.json("status")[0]["todo"] == []
    assert_proved(office)


@pytest.mark.both_databases
def test_a_lost_tree_is_counted_down_though_its_document_passes_by_a_later_one(office):
    [document] = office.add_samples(level="B-B")
    for _ in range(3):
        next_day(office)
    earliest = office.detail(document).report.signatures[0].proved_at
    office.wait_until_due()
    assert office.run().ok
    last_day, put_back = office.info(document).protected_until, take_away(tree_files(office)[0])
    office.wait_until_due()
    office.run()
    office.wait(last_day - office.now - 3 * DAY - HOUR)
    office.run()
    assert office.info(document).state == "protected"
    assert office.json("status")[0]["next_deadline"].startswith(day(last_day))
    assert "has 3 days left" in office.cli("status", "--check", expect=2).stdout
    put_back()
    assert next_day(office).ok
    office.wait(YEAR)
    assert office.run().ok
    assert office.detail(document).report.signatures[0].proved_at == earliest


@pytest.mark.parametrize("end", ["too late", "accepted"])
def test_a_document_can_be_acknowledged_once_its_lost_tree_is_of_no_more_use(office, end):
    [document] = renewed_once(office, 1)
    last_day = office.info(document).protected_until
    take_away(tree_files(office)[1])
    next_day(office)
    if end == "accepted":
        office.cli("recover", "--accept-loss", "--reason", "fire")
    else:
        office.wait(last_day - office.now)
    next_day(office)
    assert [item["cause"] for item in office.json("status")[0]["todo"]] == ["no_proof"]
    office.cli("acknowledge", document, "--reason", "given up")


@pytest.mark.parametrize("part", ["0000.pdf", "0001.update"])
def test_a_damaged_document_counts_down_to_the_end_of_its_lost_tree(office, part):
    [document] = office.protected()
    own_tree = tree_files(office)[-1]
    next_day(office)
    [other] = office.protected()
    office.wait_until_due()
    assert office.run().ok  # one token now carries both chains
    last_day = office.info(document).protected_until
    files = [take_away(own_tree), take_away(office.parts(document) / part)]
    next_day(office)
    office.wait(office.info(other).due_at - office.now + DAY)
    office.run()
    next_day(office)
    assert office.info(other).protected_until > last_day
    assert office.json("status")[0]["next_deadline"].startswith(day(last_day))
    for put_back in files:
        put_back()
    next_day(office)
    office.wait(2 * YEAR)
    assert office.run().ok
    assert_proved(office)
