"""`edit`, `hold`, `renew` and `delete` with the filters of `list`."""

from datetime import date

import pytest

from preservation.archive.documents.filters import Filter
from tests.helpers.office import YEAR


@pytest.fixture
def three(office):
    """The first two have the tag "deeds"."""
    ids = office.protected(3)
    office.cli("edit", *ids[:2], "--tag", "deeds")
    return ids


@pytest.mark.quick
def test_each_command_acts_on_exactly_what_list_shows(office, three):
    first, second, other = three
    office.cli("edit", "--with-tag", "deeds", "--tag", "land", "--retain-until", "2027-06-30")
    office.cli("hold", first, "--reason", "case 1")
    office.cli("hold", "--tag", "land", "--reason", "case 2")
    assert office.json("renew", "--on-hold")[0]["renewed"] == 2
    assert [
        (each.tags, each.retain_until, each.hold, each.revisions)
        for each in map(office.info, three)
    ] == [
        (["deeds", "land"], date(2027, 6, 30), "case 1; case 2", 3),
        (["deeds", "land"], date(2027, 6, 30), "case 2", 3),
        ([], None, None, 2),
    ]

    assert '"case 2" from 1' in office.cli("hold", "--release", "--name", "sample1").stdout
    office.wait(YEAR)
    unconfirmed = office.cli("delete", "--tag", "land", "--reason", "over", expect=2)
    assert "2 documents" in unconfirmed.stderr and len(office.documents()) == 3
    partly = office.cli("delete", "--tag", "land", "--reason", "over", "--yes", expect=1)
    assert "sample0.pdf" in partly.stderr and "on hold" in partly.stderr
    assert second in partly.stdout
    assert {each.id for each in office.documents()} == {first, other}


def test_a_slip_never_selects_the_whole_archive(office, three):
    for slip in (
        [],
        ["--tag", ""],
        ["--search", " "],
        ["--added-after", ""],
        [three[0], "--warned"],
    ):
        office.cli("delete", *slip, "--reason", "over", "--yes", expect=2)
    office.cli("edit", "--with-tag", "deeds", "--name", "same.pdf", expect=2)
    assert "No document fits" in office.cli("hold", "--tag", "none").stdout
    assert [each.name for each in office.documents()] == [f"sample{n}.pdf" for n in range(3)]


@pytest.mark.parametrize("command", ["list", "edit", "hold", "delete", "renew"])
def test_no_command_lacks_a_filter(office, command):
    usage = office.cli(command, "--help").stdout
    for name in Filter.model_fields.keys() - {"limit", "offset"}:
        assert f"-{name.replace('_', '-')} " in usage
