"""Takes in what is new in each source. An item counts as seen only once it is stored or refused."""

import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from threading import Event

import structlog

from preservation.archive import journal
from preservation.archive.database.properties import get_property, set_property
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.locking import lock_file, try_file
from preservation.archive.repository import Repository
from preservation.archive.settings import SourceSettings
from preservation.archive.sources import inbox_files
from preservation.archive.status.conditions import SOURCE_PROBLEM
from preservation.text import counted
from preservation.worker.intake.receipts import Receipt, Result
from preservation.worker.intake.sources import reader
from preservation.worker.intake.sources.process import ReaderLostError, ReaderProcess
from preservation.worker.intake.sources.reader import (
    TAKEN,
    Arrival,
    Failed,
    Fetching,
    Finished,
    Skipped,
    SpoolIsFull,
)
from preservation.worker.intake.step import Intake

SPOOL = ".source-spool"  # each pass removes it, so it must not be a name that a user would choose

_RESTARTS = 3  # in one pass, each without the item at which the reader was lost

RunAll = Callable[[list[Arrival]], Iterable[Receipt | None]]

log = structlog.get_logger()


def take_in(repository: Repository, run_all: RunAll, stop: Event) -> Iterator[str]:
    """`run_all` runs `SourceIntake` in the pool. Yields each refusal, and each source's problem."""
    with lock_file(repository, "spool") as file:
        if try_file(file):  # or else a daemon is fetching just now
            yield from _poll_all(repository, run_all, stop)


def _poll_all(repository: Repository, run_all: RunAll, stop: Event) -> Iterator[str]:
    spool = repository.config.folder / SPOOL
    shutil.rmtree(spool, ignore_errors=True)  # a killed pass leaves it
    for source in repository.settings.source:
        poll = _Poll(repository, source, spool, run_all, stop)
        try:
            yield from poll.run()
        finally:
            shutil.rmtree(spool, ignore_errors=True)
        if stop.is_set():
            return
        key, problem = SOURCE_PROBLEM.format(source.name), poll.problem()
        with repository.database.write() as connection:
            if poll.failure and not get_property(connection, key):
                note = f"The source {source.name} {poll.failure}"
                repository.log(connection, NewEvent(EventKind.FAILURE, "source", note=note))
            set_property(connection, key, problem)
        if problem:
            yield problem


@dataclass
class _Poll:
    """One source, in one pass."""

    repository: Repository
    source: SourceSettings
    spool: Path
    run_all: RunAll
    stop: Event
    failure: str | None = None
    _unread: int = 0
    _first_unread: str = ""
    _arrivals: list[Arrival] = field(default_factory=list)
    _fetching: Fetching | None = None

    def run(self) -> Iterator[str]:
        ends_at = time.monotonic() + self.source.time_limit.total_seconds()
        skip: set[str] = set()
        self.spool.mkdir(mode=0o700, exist_ok=True)
        while True:
            arguments = self.repository.config, self.source, self.spool, skip
            try:
                with closing(ReaderProcess(reader.read, *arguments)) as process:
                    yield from self._follow(process, ends_at)
            except ReaderLostError as error:
                if self._fetching and len(skip) < _RESTARTS:
                    skip.add(self._fetching.key)
                    self._note_unread(self._fetching.name, str(error))
                    yield from self._take_in_spool()
                    continue
                self.failure = f"cannot be read. {error}"
            yield from self._take_in_spool()
            return

    def problem(self) -> str:
        name, parts = self.source.name, []
        if self.failure:
            parts.append(f"The source {name} {self.failure}")
        if self._unread:
            parts.append(
                f"{counted(self._unread, 'item')} of the source {name} could not be fetched, "
                f"such as {self._first_unread}"
            )
        return " ".join([*parts, "The next pass tries again."]) if parts else ""

    def _follow(self, process: ReaderProcess, ends_at: float) -> Iterator[str]:
        self._fetching = None
        while not self.stop.is_set():
            match message := process.receive(self.stop):
                case Fetching():
                    self._fetching = message
                case Arrival():
                    self._fetching = None
                    self._arrivals.append(message)
                case Skipped(name, cause):
                    self._fetching = None
                    if cause:
                        self._note_unread(name, cause)
                case SpoolIsFull():
                    yield from self._take_in_spool()
                    process.resume()
                case Failed(cause):
                    self.failure = f"cannot be read. {cause}"
                    return
                case Finished():
                    return
            if time.monotonic() > ends_at:
                self.failure = "was not read to its end within its `time_limit`; raise that if "
                self.failure += "this is not its first intake."
                return

    def _note_unread(self, name: str, cause: str) -> None:
        log.warning("not fetched", source=self.source.name, name=name, cause=cause)
        self._unread += 1
        self._first_unread = self._first_unread or f"{name}. {cause}"

    def _take_in_spool(self) -> Iterator[str]:
        arrivals, self._arrivals = self._arrivals, []
        if arrivals and not self.stop.is_set():
            with journal.writing(self.repository):
                for receipt in filter(None, self.run_all(arrivals)):
                    for conflict in receipt.conflicts:
                        log.warning("conflict", name=receipt.name, cause=conflict)
                    if receipt.result is Result.REFUSED:
                        where = f"{receipt.name} of the source {self.source.name}"
                        yield f"Refused {where}: {receipt.reason}"
                    elif receipt.result is Result.ADDED:
                        log.info("taken in", document=(receipt.id or "")[:12], name=receipt.name)
        for arrival in arrivals:
            shutil.rmtree(arrival.delivery.path.parent)


@dataclass(frozen=True)
class SourceIntake:
    repository: Repository
    intake: Intake

    def run(self, arrival: Arrival) -> Receipt | None:
        """None if there is nothing to tell."""
        receipt = self.intake.run_unattended(arrival.delivery, arrival.fault)
        is_refused = receipt is not None and receipt.result is Result.REFUSED
        with self.repository.database.write() as connection:
            state = arrival.state_if_refused if is_refused else TAKEN
            inbox_files.set_state(connection, arrival.key, state)
        return receipt if receipt and self.intake.is_news(arrival.delivery, receipt) else None

    def record_crash(self, arrival: Arrival, cause: str) -> Receipt | None:
        return self.run(replace(arrival, fault=cause))
