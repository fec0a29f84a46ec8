"""Each piece of validation data is stored once, and is looked after like a tree."""

import json

import pytest

from tests.helpers.office import DAY, YEAR, spoil
from tests.helpers.records import assert_proved, next_day, renewed_once, tree_files


@pytest.fixture(autouse=True)
def by_records(office):
    office.configure(renew_with="evidence-records")


def data_files(office):
    return sorted((office.folder / "store/validation-data").glob("*.der"))


def data_of(tree):
    sha256 = json.loads(tree.read_text().splitlines()[0])["data"][0]
    return tree.parents[1] / f"validation-data/{sha256}.der"


def test_neither_a_renewal_tree_nor_the_ledger_repeats_a_crl(office):
    behaviour = office.provider.behaviour
    behaviour.ocsp_down, behaviour.crl_filler, behaviour.data_lasts = True, 5000, YEAR
    behaviour.publishes_every = 100 * DAY
    office.wait(150 * DAY)  # so that the CRL is newer than the certificates
    for _ in range(6):
        office.add_samples()
        next_day(office)
    ledger = [each.stat().st_size for each in office.folder.glob("store/ledger/*.jsonl")]
    office.wait(100 * DAY)
    assert office.run().ok and next_day(office).ok
    office.wait_until_due()
    assert office.run().ok
    sizes = sorted(each.stat().st_size for each in data_files(office))
    crl = sizes[-1]
    assert crl > 100_000 and sum(sizes) < 7 * crl  # of two CAs, at no more than three dates
    assert len(tree_files(office)) > 6 and tree_files(office)[-1].stat().st_size < crl
    assert len(ledger) >= 6 and max(ledger) < crl
    office.wait(2 * YEAR)
    assert office.run().ok
    assert_proved(office)
    assert "no longer counts" not in office.cli("verify").stderr


@pytest.mark.parametrize("is_lost", [False, True], ids=["damaged", "lost"])
def test_the_replica_mends_a_file_of_validation_data(office, is_lost):
    (office.place / "replica").mkdir()
    office.configure(replica=str(office.place / "replica"))
    renewed_once(office)
    file = data_of(tree_files(office)[1])
    sound = spoil(file)
    if is_lost:
        file.unlink()
    assert next_day(office).ok and file.read_bytes() == sound
    assert_proved(office)


def test_a_rebuild_takes_damaged_data_from_the_replica(office):
    (office.place / "replica").mkdir()
    office.configure(replica=str(office.place / "replica"))
    renewed_once(office)
    sound = {file: spoil(file) for file in data_files(office)}
    office.lose_database()
    office.cli("rebuild")
    assert sound == {file: file.read_bytes() for file in data_files(office)}


def test_a_tree_is_lost_with_its_data_and_counts_again_with_it(office):
    renewed_once(office)
    file = data_of(tree_files(office)[1])
    sound = spoil(file)
    paths = [each["path"] for each in office.json("verify", expect=1)]
    assert set(paths) == {str(file), str(tree_files(office)[1])}
    assert not next_day(office).ok
    assert [item["cause"] for item in office.json("status")[0]["todo"]] == ["lost_tree"]
    file.unlink()
    file.write_bytes(sound)
    assert next_day(office).ok
    assert_proved(office)


def test_verify_tells_of_lost_data_of_a_seal_until_the_loss_is_accepted(office):
    office.protected()
    office.add_samples()
    next_day(office)
    file = data_files(office)[0]
    file.unlink()
    assert [each["path"] for each in office.json("verify", expect=1)] == [str(file)]
    office.cli("recover", "--accept-loss", "--reason", "fire")
    assert next_day(office).ok
    assert_proved(office)
