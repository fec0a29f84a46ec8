"""The work on one document, cut into stages at each `yield`.

One stage for several documents in a row is faster than all stages for one, since its code stays in
the processor's cache. Each stage may run in another thread, so no lock is held across a `yield`.
"""

from collections.abc import Generator
from contextvars import copy_context
from typing import Generic, TypeVar

_Result = TypeVar("_Result")

Stages = Generator[None, None, _Result]


class StagedWork(Generic[_Result]):
    result: _Result  # once it is done

    def __init__(self, stages: Stages[_Result]) -> None:
        self._stages = stages
        self._context = copy_context()  # what one document sets, the others must not see
        self.is_done = False

    def advance(self) -> None:
        try:
            self._context.run(next, self._stages)
        except StopIteration as end:
            self.result, self.is_done = end.value, True


def all_at_once(stages: Stages[_Result]) -> _Result:
    work = StagedWork(stages)
    while not work.is_done:
        work.advance()
    return work.result
