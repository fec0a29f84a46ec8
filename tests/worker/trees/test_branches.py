"""A tree that comes back counts again, whatever was done while it was away."""

import pytest

from tests.helpers.office import YEAR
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
