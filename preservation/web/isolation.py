"""Runs a request's work on a stranger's file in a process of its own, which may crash or hang."""

import resource
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import timedelta
from threading import BoundedSemaphore
from typing import Any, TypeVar

from preservation.archive.repository import Repository
from preservation.basics.errors import PreservationError, UnreadableError, explained
from preservation.library.operations import open_services
from preservation.worker.pool import Pool
from preservation.worker.services import Services

_Result = TypeVar("_Result")

_LONGEST = timedelta(minutes=1)  # someone is waiting
_MOST_MEMORY = 2 << 30
_turns = BoundedSemaphore(2)


def in_worker(repository: Repository, work: Callable[[Repository], _Result]) -> _Result:
    """`work` travels by pickle: a function of a module, or a `partial` of one."""
    timeout = min(repository.settings.document_timeout, _LONGEST)
    settings = repository.settings.model_copy(update={"document_timeout": timeout})
    with (
        _turns,
        closing(Repository(replace(repository.config, settings=settings))) as limited,
        open_services(limited, online=False) as services,
        closing(Pool(services)) as pool,
    ):
        [outcome] = pool.run(_Job, [work])
    if isinstance(outcome, PreservationError):
        raise outcome
    result: _Result = outcome
    return result


@dataclass(frozen=True)
class _Job:
    services: Services

    def run(self, work: Callable[[Repository], Any]) -> Any:
        _, hard_limit = resource.getrlimit(resource.RLIMIT_DATA)
        if hard_limit == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY, hard_limit))
        try:
            return work(self.services.repository)
        except PreservationError as error:
            return error
        except Exception as error:
            return UnreadableError(explained(error))

    def record_crash(self, _: object, __: str) -> Any:
        return UnreadableError(
            "It took too much time or memory to read here; check it with another PDF tool."
        )
