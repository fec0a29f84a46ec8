"""A life from its seed, the living of it, and the search for its shortest failing steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from random import Random
from typing import Self

from simulation import operator, steps
from simulation.promises import BrokenPromiseError
from simulation.setup import START, YEAR, Setup
from simulation.steps import Step
from simulation.world import Trace, new_world

LENGTH = 30 * YEAR
_STEPS = 36
_MOST_DOCUMENTS = 5


@dataclass(frozen=True)
class Life:
    setup: Setup
    steps: tuple[Step, ...]
    is_full_length: bool = True  # after its steps, passes run until it has lasted 30 years

    @classmethod
    def of(cls, seed: int) -> Self:
        chance = Random(seed)
        setup, chosen = Setup.choose(chance), list[Step]()
        for step in islice(_endless_steps(chance), _STEPS):
            documents = sum(isinstance(each, steps.Add) for each in chosen)
            if documents < _MOST_DOCUMENTS or not isinstance(step, steps.Add):
                chosen.append(step)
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


def _endless_steps(chance: Random) -> Iterator[Step]:
    """Each life has only some kinds of step, so that those meet each other often."""
    kinds = [*steps.ALWAYS, *chance.sample(steps.CHORES, chance.randint(1, 4))]
    kinds += chance.sample(steps.FAULTS, chance.randint(2, 5))
    kinds += [steps.BackUp] if steps.Restore in kinds else []
    kind: type[Step] = steps.Add
    has_backup = False
    while True:
        if kind is steps.Restore and not has_backup:
            kind = steps.BackUp
        has_backup |= kind is steps.BackUp
        # A fault does most harm when there is work to do.
        if kind in steps.FAULTS and chance.random() < 0.3:
            yield steps.WaitUntilDue()
        yield kind.choose(chance)
        # Most can go wrong with a document that arrives just as a fault begins or ends.
        if kind in (*steps.FAULTS, steps.Mend) and chance.random() < 0.25:
            yield steps.Add.choose(chance)
        if (
            kind not in (steps.WaitYears, steps.WaitUntilDue, steps.Review)
            and chance.random() < 0.5
        ):
            yield steps.Wait.choose(chance)
        [kind] = chance.choices(kinds, [each.weight for each in kinds])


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
