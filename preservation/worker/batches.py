"""How one process works through a batch: threads overlap the I/O, and items share transactions."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from threading import Event, Lock
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

COMMIT_AFTER = 0.5  # seconds that a finished item may wait for others to share its transaction

# Held while a file is parsed. Threads would not do that faster, and each may need much memory.
PARSING = Lock()

_Item = TypeVar("_Item", contravariant=True)
_Result = TypeVar("_Result", covariant=True)
_Outcome = TypeVar("_Outcome")

_NOT_BEGUN = object()


class ItemHandler(Protocol[_Item, _Result]):
    """What a worker process does with each item of a job."""

    def run(self, item: _Item, /) -> _Result: ...

    def record_crash(self, item: _Item, cause: str, /) -> _Result: ...


@runtime_checkable
class GroupCommit(Protocol):
    """A handler whose `run` comes in three steps. Each is given what the one before returned."""

    def begin(self, items: Sequence[Any], /) -> Sequence[Any]:
        """Reads what the database has on all the items."""

    def work(self, begun: Any, /) -> Any:
        """Works on one item. What it stores must be safe to find after a crash."""

    def commit(self, done: Sequence[Any], /) -> Sequence[Any]:
        """Records these items in one transaction, and gives their results."""


class Batch(Generic[_Item, _Outcome]):
    """After a stop or an error no more items are begun, and those that were are still recorded."""

    def __init__(
        self,
        handler: ItemHandler[_Item, _Outcome],
        items: Sequence[_Item],
        stop: Event,
        report: Callable[[list[tuple[int, _Outcome]]], None],
    ) -> None:
        """`report` gets the results, each with its item's index, as soon as they are recorded."""
        self._handler = handler if isinstance(handler, GroupCommit) else _InOneStep(handler)
        self._patience = COMMIT_AFTER if isinstance(handler, GroupCommit) else 0
        self._items, self._stop, self._report = items, stop, report
        self._errors: list[BaseException] = []

    def run(self, concurrency: int) -> None:
        begun = self._handler.begin(self._items)
        with ThreadPoolExecutor(concurrency) as threads:
            pending = {threads.submit(self._work, item): index for index, item in enumerate(begun)}
            try:
                while pending:
                    self._commit_finished(pending)
            except BaseException as error:  # no one hears of the results any more
                self._errors.insert(0, error)
        if self._errors:
            raise self._errors[0]

    def _work(self, begun: Any) -> Any:
        if self._stop.is_set() or self._errors:
            return _NOT_BEGUN
        try:
            return self._handler.work(begun)
        except BaseException as error:
            self._errors.append(error)
            return _NOT_BEGUN

    def _commit_finished(self, pending: dict[Future[Any], int]) -> None:
        wait(pending, return_when=FIRST_COMPLETED)
        finished = sorted(wait(pending, self._patience).done, key=pending.__getitem__)
        results = {pending.pop(future): future.result() for future in finished}
        if done := {index: result for index, result in results.items() if result is not _NOT_BEGUN}:
            self._report(self._commit(done))

    def _commit(self, done: dict[int, Any]) -> list[tuple[int, _Outcome]]:
        if len(done) > 1:
            with suppress(Exception):  # it comes again below, with the item that causes it
                return list(zip(done, self._handler.commit(list(done.values())), strict=True))
        return list(self._commit_singly(done))

    def _commit_singly(self, done: dict[int, Any]) -> Iterator[tuple[int, _Outcome]]:
        """One item that cannot be recorded must not keep the others out."""
        failures = 0
        for index, result in done.items():
            try:
                yield index, self._handler.commit([result])[0]
            except Exception as error:
                self._errors.append(error)
                failures += 1
                if failures > 1:  # the database is away, and each try may take minutes
                    return


@dataclass(frozen=True)
class _InOneStep:
    handler: ItemHandler[Any, Any]

    def begin(self, items: Sequence[Any]) -> Sequence[Any]:
        return items

    def work(self, item: Any) -> Any:
        return self.handler.run(item)

    def commit(self, results: Sequence[Any]) -> Sequence[Any]:
        return results
