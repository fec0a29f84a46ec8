"""Works through the documents that are due, nearest deadline first."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from threading import Event
from typing import Self

from preservation.archive import tsa_accounts
from preservation.archive.database.connection import Database
from preservation.archive.database.properties import set_property
from preservation.archive.documents import backlog, queries, schedule
from preservation.archive.documents.code_version import CODE_VERSION
from preservation.archive.documents.schedule import AT_ONCE, Selection
from preservation.archive.named_files import passwords_changed
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.basics.errors import PreservationError
from preservation.evidence.terms import ProblemKind
from preservation.worker.renewal.attempt import Outcome
from preservation.worker.validation import Validator

PAGE = 20_000  # due documents held in memory at a time
REASSESSED_AT_A_TIME = 2000
REASSESSING_FOR = 15 * 60  # seconds of each pass, so that a large archive's other work goes on

_SAVE_EVERY = 2  # seconds


class BacklogMeter:
    """Counts the documents that renewal gets done, for `status` to work out the rate.

    Use it in a `with` block, around work that goes on until nothing is due, or until `stop`.
    """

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
        self._done += outcome.problem_kind not in (ProblemKind.RATE_LIMIT, ProblemKind.FAILED)
        if time.monotonic() - self._saved_at > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        with self._repository.database.write() as connection:
            now, tsas = self._repository.clock.now(), self._repository.settings.tsa
            backlog.add_done(
                connection, self._done, self._began, now, only_new=self._only_new, tsas=tsas
            )
        self._done, self._saved_at = 0, time.monotonic()


@dataclass(frozen=True)
class DueDocuments:
    database: Database
    renew_ids: Callable[[list[str]], None]  # in the pool, or on other machines
    started: datetime
    stop: Event

    def renew(self) -> None:
        self.renew_pages()
        # A first stamp may have shown a newer certificate after others had been told to wait for one.
        with self.database.write() as connection:
            if not tsa_accounts.has_new_certificate(connection, since=self.started):
                return
            schedule.mark_due(connection, schedule.AWAITS_NEWER_TSA, self.started)
        self.renew_pages()

    def reassess(self) -> None:
        """After an upgrade, every document is judged again, and stamped only if its plan says so."""
        until = time.monotonic() + REASSESSING_FOR
        previous: list[str] = []
        while not self.stop.is_set() and time.monotonic() < until:
            with self.database.write() as connection:
                set_property(connection, queries.CODE_OF_LAST_PASS, CODE_VERSION)
                ids = schedule.ids_to_reassess(connection, CODE_VERSION, REASSESSED_AT_A_TIME)
                if not ids:
                    return
                if ids == previous:
                    raise PreservationError(
                        "A worker runs another version; upgrade and restart it."
                    )
                schedule.mark_due(connection, schedule.with_ids(ids), self.started)
            self.renew()
            previous = ids

    def renew_pages(self) -> None:
        while not self.stop.is_set():
            with self.database.read() as connection:
                ids = schedule.due_ids(connection, self.started, PAGE)
            if not ids:
                return
            self.renew_ids(ids)


def due_for_new_settings(
    config: ArchiveConfig, validator: Validator, has_changed: Callable[..., bool]
) -> list[Selection]:
    """The documents that a change of the settings makes due. A dry run asks this too.

    `has_changed` is given a name and some values, and tells whether the last pass had others.
    """
    settings, due = config.settings, []
    if has_changed("strategy", settings.strategy):
        due.append(schedule.ALL)
    limits = [(tsa.label, tsa.budget, tsa.budget_period, tsa.rate_limit) for tsa in settings.tsa]
    if has_changed("limits", limits):
        due.append(schedule.AWAITS_RATE_LIMIT)
        if not settings.strategy.by_record:  # one that had to do without a stamp may now get it
            due.append(schedule.PROTECTED_BY_RECORD)
    supplied = sorted(item.fingerprint for item in validator.known_data)
    routes = sorted(settings.allow_hosts), sorted(settings.replace_urls)
    tsas = [tsa.label for tsa in settings.tsa]
    if has_changed("means", passwords_changed(config), supplied, routes, tsas):
        due.append(schedule.NOT_PROTECTED | schedule.HAS_PROBLEM)
    return due


def as_tokens_allow(repository: Repository, ids: list[str]) -> Iterator[list[str]]:
    """In parts that each have tokens enough, or workers would race for them in any order."""
    done, size, before = 0, 0, None
    while done < len(ids):
        with repository.database.read() as connection:
            tsas, now = repository.settings.tsa, repository.clock.now()
            at_hand = tsa_accounts.tokens_at_hand(connection, tsas, now)
        if not at_hand:
            size = len(ids)
        elif before is None or at_hand < before:
            size = at_hand
        else:  # the last part needed none, as when another TSA has served it
            size = max(2 * size, at_hand)
        yield ids[done : done + size]
        done, before = done + size, at_hand
