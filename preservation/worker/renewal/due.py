"""Works through the documents that are due, nearest deadline first."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from threading import Event

from preservation.archive import tsa_accounts
from preservation.archive.database.connection import Database
from preservation.archive.database.properties import set_property
from preservation.archive.documents import queries, schedule
from preservation.archive.documents.code_version import CODE_VERSION
from preservation.archive.repository import Repository
from preservation.basics.errors import PreservationError

PAGE = 20_000  # due documents held in memory at a time
REASSESSED_AT_A_TIME = 2000
REASSESSING_FOR = 15 * 60  # seconds of each pass, so that a large archive's other work goes on


@dataclass(frozen=True)
class DueDocuments:
    database: Database
    renew_ids: Callable[[list[str]], None]  # in the pool, or on other machines
    started: datetime
    stop: Event

    def renew(self) -> None:
        self._renew_pages()
        # A first stamp may have shown a newer certificate after others had been told to wait for one.
        with self.database.write() as connection:
            if not tsa_accounts.has_new_certificate(connection, since=self.started):
                return
            schedule.mark_due(connection, schedule.AWAITS_NEWER_TSA, self.started)
        self._renew_pages()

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

    def _renew_pages(self) -> None:
        while not self.stop.is_set():
            with self.database.read() as connection:
                ids = schedule.due_ids(connection, self.started, PAGE)
            if not ids:
                return
            self.renew_ids(ids)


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
