"""Fixed seeds of the simulation, and the simulation's own workings."""

import re
from dataclasses import replace

import pytest

from preservation.archive.store.folder import FolderStore
from simulation import steps
from simulation.lives import Life, shortest
from simulation.promises import Promise
from simulation.setup import DAY, RECORDS, TIMESTAMPS, YEAR, Setup
from simulation.store import Failure
from simulation.world import new_world

# Together they find each fault that docs/simulation.md lists as found.
SEEDS = [4000, 4002, 4003, 4006, 4013, 4021, 4026, 4032, 4056, 4064, 4081, 4140, 4338, 4344]

ADD = steps.Add("B-B PDF", 200 * DAY, "first")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_life_keeps_all_promises(seed):
    broken = Life.of(seed).live()
    assert broken is None, f"{broken}\nReplay it with: python3 dev.py simulate --seed {seed}"


@pytest.mark.parametrize("renew_with", [TIMESTAMPS, RECORDS])
def test_an_archive_crosses_the_end_of_elliptic_curves(renew_with):
    setup = Setup(renew_with=renew_with, post_quantum=True, first_tsa_life=11 * YEAR)
    life = Life(setup, (ADD, steps.WaitYears(9 * YEAR), ADD), is_full_length=False)
    assert life.live() is None


def test_each_kind_of_stored_file_can_be_harmed():
    theft = steps.RevokeTsa("first", "key_compromise")
    past = ADD, ADD, steps.Delete(1), steps.WaitYears(6 * YEAR), theft, steps.Wait(2 * DAY)
    with new_world(Setup(), lambda line: None) as world:
        for step in past:
            step.take(world)
        for kind in set(steps.HarmFile.among["kind"]):
            harmed = len(world.archive.harmed)
            steps.HarmFile(kind, 0, is_damaged=False).take(world)
            assert len(world.archive.harmed) == harmed + 1, kind


def test_the_end_of_a_hash_moves_the_deadline():
    with new_world(Setup(), lambda line: None) as world:
        for step in (ADD, steps.Wait(2 * DAY), steps.EndHash(3 * YEAR), steps.Wait(DAY)):
            step.take(world)
        assert world.archive.next_deadline() < world.now + 4 * YEAR


def without_ports(trace):
    return [re.sub(r"127\.0\.0\.1:\d+", "127.0.0.1", line) for line in trace]


def test_the_same_steps_go_the_same_way():
    crash = steps.FailWrite(Failure.CRASH_BEFORE, 20)
    life = Life(
        Setup(), (ADD, replace(ADD, kind="B-T PDF"), crash, steps.Wait(DAY)), is_full_length=False
    )
    first, second = [], []
    assert life.live(first.append) is None and life.live(second.append) is None
    assert any("cut short" in line for line in first)
    assert without_ports(first) == without_ports(second)


def test_a_fault_in_the_product_is_found_and_its_steps_are_shortened(monkeypatch):
    delete = steps.Delete(0)
    life = Life(Setup(digest="sha384"), (ADD, steps.BackUp(), delete), is_full_length=False)
    assert life.live() is None
    monkeypatch.setattr(FolderStore, "remove", lambda *_: None)
    life, broken = shortest(life, life.live())
    assert broken.promise is Promise.DELETED_STAYS_DELETED
    assert (life.setup, life.steps) == (Setup(), (ADD, delete))
    assert "2. Delete document 0." in str(life)
