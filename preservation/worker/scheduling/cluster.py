"""Renewal on several machines: the pass hands batches out, and `worker` renews them."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from pathlib import Path
from threading import Event

import structlog

from preservation.archive.database.connection import DatabaseError
from preservation.archive.documents import queries, schedule
from preservation.archive.named_files import supplied_of
from preservation.archive.repository import Repository, UnfinishedRebuildError
from preservation.archive.store.base import INCOMING, StoreError
from preservation.archive.trust.in_force import trust_in_force
from preservation.basics.errors import PreservationError
from preservation.evidence.check import SKEW
from preservation.evidence.terms import ProblemKind, State
from preservation.text import instant
from preservation.worker.pool import Pool
from preservation.worker.renewal.attempt import Outcome
from preservation.worker.renewal.step import ADOPTED, Task
from preservation.worker.scheduling.job_queue import Batch, JobQueue
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.settings_reloader import SettingsReloader
from preservation.worker.services import CurrentPass, Services
from preservation.x509.certificate import fingerprint

_PAUSE_AFTER_FAILURE = 2  # seconds
_MARKERS = f"{INCOMING}/pass"  # a file here tells workers that they have the scheduler's store


log = structlog.get_logger()


def hand_out(services: Services, ids: Sequence[str]) -> Iterator[Outcome]:
    size, this_pass = services.settings.batch_size, services.this_pass
    groups = [list(ids[start : start + size]) for start in range(0, len(ids), size)]
    common = {
        "started": this_pass.started.isoformat(),
        "detours": this_pass.redirects,
        "terms": _setting_hashes(services),
    }
    queue, store = JobQueue(services.repository.database), services.repository.store
    # New revisions are told by their numbers, since a worker's clock may be a little behind.
    with services.repository.database.read() as connection:
        reasons_before = [queries.revision_reasons(connection, group) for group in groups]
    store.create(_marker(this_pass), [])
    all_ran = queue.run_all([common | {"ids": group} for group in groups], services.stop)
    with suppress(StoreError):  # write-once storage may refuse
        store.remove(_MARKERS)
    for before in reasons_before:
        yield from _recorded_outcomes(services, before)
    if not all_ran:
        raise PreservationError("A worker could not finish its batch; see why in its log.")


def _recorded_outcomes(services: Services, before: dict[str, list[str]]) -> Iterator[Outcome]:
    """`before` has, by document, the reasons of the revisions that it had when it was handed out."""
    ids = list(before)
    with services.repository.database.read() as connection:
        rows = schedule.attempted(connection, ids, services.this_pass.started, services.clock.now())
        reasons = queries.revision_reasons(connection, ids)
    for row in rows:
        problem_kind = ProblemKind(row.problem_kind) if row.problem_kind else None
        made = [why for why in reasons[row.id][len(before[row.id]) :] if why != ADOPTED]
        yield Outcome(row.id, row.name, State(row.state), made, problem_kind, row.problem)


def work(folder: Path, stop: Event) -> None:
    """Only wrong settings at the start end it. Whatever fails later is logged, and tried again."""
    settings = SettingsReloader(folder)
    temporary = DatabaseError, StoreError, UnfinishedRebuildError
    with suppress(*temporary), closing(Repository.open(settings.config())) as first:
        JobQueue(first.database)
        trust_in_force(first)
        first.store.names(_MARKERS)
    while not stop.is_set():
        try:
            with closing(Repository.open(settings.config())) as repository:
                queue = JobQueue(repository.database)
            log.info("waiting for batches")
            with closing(_Runner(settings)) as runner:
                queue.serve(runner, stop)
        except PreservationError as error:
            log.error("cannot work", cause=str(error))
        except Exception:
            log.exception("cannot work")
        stop.wait(_PAUSE_AFTER_FAILURE)


class _Runner:
    """Keeps its processes, and what they have fetched, until a batch of another pass comes."""

    def __init__(self, settings: SettingsReloader) -> None:
        self._settings = settings
        self._stop = Event()  # of the processes that it keeps
        self._resources = ExitStack()
        self._current: tuple[CurrentPass, Pool] | None = None

    def run(self, batch: Batch) -> None:
        report = PassReport()
        for outcome in self.accept(batch).run(Services.renewal, map(Task, batch["ids"])):
            if outcome:
                report.add(outcome)

    def interrupt(self) -> None:
        self._stop.set()

    def accept(self, batch: Batch) -> Pool:
        this_pass = CurrentPass(datetime.fromisoformat(batch["started"]), True, batch["detours"])
        if self._current is None or self._current[0] != this_pass or self._stop.is_set():
            self.close()
            self._stop.clear()
            keep = self._resources.enter_context
            repository = keep(closing(Repository.open(self._settings.config())))
            services = keep(closing(Services(repository, this_pass, self._stop)))
            _require_same_as_scheduler(services, batch["terms"])
            self._current = this_pass, keep(closing(Pool(services)))
        return self._current[1]

    def close(self) -> None:
        self._current = None
        self._resources.close()


def _setting_hashes(services: Services) -> dict[str, str]:
    """Of the settings that must be the same on each machine. Policy and trusted lists always are."""
    settings = services.settings
    values = vars(settings.strategy) | {
        "allow_hosts": settings.allow_hosts,
        "eu_trusted_lists": settings.eu_trusted_lists,
        "trust": services.validator.rules.trust.fingerprint,
        "supplied": sorted(each.fingerprint for each in supplied_of(services.repository.config)),
        "tsa": [
            (tsa.label, tsa.policy, tsa.rate_limit, tsa.budget, tsa.budget_period)
            for tsa in settings.tsa
        ],
    }
    return {name: fingerprint(repr(value).encode()) for name, value in values.items()}


def _require_same_as_scheduler(services: Services, theirs: dict[str, str]) -> None:
    """A worker that differs could put documents off for years, or write to the wrong store."""
    ours = _setting_hashes(services)
    if unlike := [f"`{name}`" for name in ours if theirs.get(name) != ours[name]]:
        raise PreservationError(
            f"This worker differs from the scheduler in {', '.join(unlike)}; give it the same."
        )
    if (now := services.clock.now()) + SKEW < services.this_pass.started:
        raise PreservationError(
            f"This machine's clock says {instant(now)}, which is before the pass began; set it."
        )
    if services.repository.store.get(_marker(services.this_pass)) is None:
        raise PreservationError(
            f"The store {services.repository.store} is not the scheduler's, or the pass is over."
        )


def _marker(this_pass: CurrentPass) -> str:
    return f"{_MARKERS}/{this_pass.started:%Y%m%dT%H%M%S.%f}"
