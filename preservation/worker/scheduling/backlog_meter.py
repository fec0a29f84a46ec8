"""Counts the documents that renewal gets done, for `status` to work out the rate."""

import time
from threading import Event
from typing import Self

from preservation.archive.documents import backlog
from preservation.archive.documents.schedule import AT_ONCE
from preservation.archive.repository import Repository
from preservation.evidence.terms import ProblemKind
from preservation.worker.renewal.attempt import Outcome

_SAVE_EVERY = 2  # seconds


class BacklogMeter:
    """Use it in a `with` block, around work that goes on until nothing is due, or until `stop`."""

    def __init__(self, repository: Repository, stop: Event, *, only_new: bool = False) -> None:
        """`only_new` work leaves the other due documents to the next pass."""
        self._repository, self._stop, self._only_new = repository, stop, only_new
        self._began = repository.clock.now()
        self._saved_at = time.monotonic()
        self._done = 0  # and not saved yet
        self._has_work = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None and not self._stop.is_set():
            return
        with self._repository.database.read() as connection:
            due_by = AT_ONCE if self._only_new else self._began
            is_over = not backlog.has_any_left(connection, due_by)
            is_ours = backlog.is_known(connection, only_new=self._only_new)
        if is_over and is_ours:
            with self._repository.database.write() as connection:
                backlog.forget(connection)
        elif self._has_work and not is_over:
            self.save()

    def add(self, outcome: Outcome) -> None:
        self._has_work = True
        self._done += outcome.setback not in (ProblemKind.RATE_LIMIT, ProblemKind.FAILED)
        if time.monotonic() - self._saved_at > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        with self._repository.database.write() as connection:
            now, tsas = self._repository.clock.now(), self._repository.settings.tsa
            backlog.add_done(
                connection, self._done, self._began, now, only_new=self._only_new, tsas=tsas
            )
        self._done, self._saved_at = 0, time.monotonic()
