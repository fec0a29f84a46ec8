"""A life from its seed, the living of it, and the search for its shortest failing steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from random import Random
from typing import Self

from simulation import operator, steps
from simulation.promises import BrokenPromiseError
from simulation.setup import START, YEAR, Setup
from simulation.steps import Step
from simulation.world import Trace, new_world

LENGTH = 30 * YEAR
_STEPS = 24
_MOST_DOCUMENTS = 5


@dataclass(frozen=True)
class Life:
    setup: Setup
    steps: tuple[Step, ...]
    is_full_length: bool = True  # after its steps, passes run until it has lasted 30 years

    @classmethod
    def of(cls, seed: int) -> Self:
        """Each life has only some kinds of step, so that those meet each other often."""
        chance = Random(seed)
        setup = Setup.choose(chance)
        kinds = [*steps.ALWAYS, *chance.sample(steps.SOMETIMES, chance.randint(3, 9))]
        if steps.Restore in kinds:
            kinds += [steps.BackUp, steps.ReplicaAway]
        chosen: list[Step] = []
        for number in range(_STEPS):
            [kind] = chance.choices(kinds, [each.weight for each in kinds])
            chosen.append((steps.Add if number == 0 else kind).choose(chance))
            if sum(isinstance(each, steps.Add) for each in chosen) > _MOST_DOCUMENTS:
                chosen.pop()
            elif kind not in (steps.WaitYears, steps.Review) and chance.random() < 0.5:
                chosen.append(steps.Wait.choose(chance))
        return cls(setup, tuple(chosen))

    def live(self, trace: Trace = lambda line: None) -> BrokenPromiseError | None:
        """The first promise that the archive breaks."""
        with new_world(self.setup, trace) as world:
            try:
                for step in self.steps:
                    if world.now < START + LENGTH:
                        world.trace(str(step))
                        step.take(world)
                if self.is_full_length and world.now < START + LENGTH:
                    operator.let_time_pass(world, START + LENGTH - world.now)
                operator.review(world, in_full=True)
            except BrokenPromiseError as broken:
                return broken
        return None

    def __str__(self) -> str:
        lines = list(map(str, self.steps))
        lines += ["Passes run until the archive is 30 years old."] if self.is_full_length else []
        lines.append(str(steps.Review(in_full=True)))
        return "\n".join([str(self.setup), *(f"{n:3}. {line}" for n, line in enumerate(lines, 1))])


def shortest(life: Life, broken: BrokenPromiseError) -> tuple[Life, BrokenPromiseError]:
    """Leaves out and simplifies whatever it can, while the same promise is still broken."""

    def still_fails(simpler: Life) -> bool:
        nonlocal life, broken
        found = simpler.live()
        if found is None or found.promise is not broken.promise:
            return False
        life, broken = simpler, found
        return True

    still_fails(replace(life, is_full_length=False))
    size = len(life.steps)
    while size > 1:
        size = (size + 1) // 2
        for start in reversed(range(0, len(life.steps), size)):
            still_fails(replace(life, steps=life.steps[:start] + life.steps[start + size :]))
    while any(map(still_fails, _simpler_by_one(life))):
        pass
    return life, broken


def _simpler_by_one(life: Life) -> Iterator[Life]:
    if life.is_full_length:
        yield replace(life, is_full_length=False)
    unusual = life.setup.unusual()
    for name in unusual:
        yield replace(life, setup=Setup(**{k: v for k, v in unusual.items() if k != name}))
    for index in reversed(range(len(life.steps))):
        yield replace(life, steps=life.steps[:index] + life.steps[index + 1 :])
