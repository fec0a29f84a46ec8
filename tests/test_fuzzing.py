"""The fuzzing harnesses still fit the code. Nothing here needs atheris."""

from contextlib import suppress
from random import Random

import pytest

from fuzzing.harnesses import HARNESSES
from preservation import PreservationError

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("name", HARNESSES)
def test_a_harness_tells_its_sound_seed_from_damaged_ones(name, need):
    if name == "xml":
        need("xmlsec1")
    harness, chance = HARNESSES[name], Random(1)
    seeds = harness.make_seeds()
    [sound, *_] = [each for each in seeds if harness.run(each)]
    still_sound = 0
    for _ in range(30):
        with suppress(PreservationError):
            still_sound += harness.run(harness.mutate(sound, chance, lambda data: data[1:]))
    assert still_sound < 30
