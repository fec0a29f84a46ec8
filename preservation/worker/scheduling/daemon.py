"""The daemon: APScheduler runs each job in a thread of its own, until a signal comes.

A pass starts the jobs of `jobs.py` in order, on `schedule`. It waits for each, but not for long:
one that has much to do goes on by itself, and takes turns with the others. Some run between passes too.
"""

import gc
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from threading import Event, Lock
from typing import Any

import structlog
from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler

from preservation.archive.locking import POLL, BusyError
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.status.conditions import pass_failed
from preservation.basics.clock import Clock
from preservation.basics.errors import PreservationError, explained
from preservation.worker.alerts import raise_alerts
from preservation.worker.scheduling import passes, systemd
from preservation.worker.scheduling.jobs import TRUSTED_LISTS, Failure, Job, all_jobs
from preservation.worker.scheduling.runner import OpenServices, StoppedError
from preservation.worker.scheduling.settings_reloader import SettingsReloader
from preservation.worker.scheduling.triggers import trigger_for
from preservation.worker.scheduling.turns import SharedByJobs, TurnTakingRunner

_WAIT_FOR_JOB = 15  # seconds, after which a pass goes on to the next
_ALERTS_EVERY = 300
_REST_AFTER_FAILURE = 60  # seconds, for the runs between passes
_REST_AFTER_LOOKING = 10  # times as long as it took to look for work
_TIMEOUTS_TO_STALL = 3  # a document that hangs takes one with its batch, and one alone
_USUAL_GC_THRESHOLD = 700  # a command raises it, which suits no process that runs for years

log = structlog.get_logger()


class ScheduledJob:
    """One job over time: whether it runs, how it last ended, and if it has stalled."""

    def __init__(self, job: Job, config: Callable[[], ArchiveConfig], shared: SharedByJobs) -> None:
        self.job = job
        self.failure: Failure | None = None  # of its last run
        self.obstacle: Exception | None = None  # the same, if it keeps every job from working
        self.is_idle = Event()
        self.is_idle.set()
        self._config, self._shared = config, shared
        self._mutex = Lock()
        self._runner: TurnTakingRunner | None = None
        self._rests_until = 0.0

    def reserve(self) -> bool:
        """True for one caller while it is idle, who must then have `work` called."""
        with self._mutex:
            was_idle = self.is_idle.is_set()
            self.is_idle.clear()
            return was_idle

    def work(self) -> bool:
        """Run after run, until one comes to its end. True if it has found what calls for a pass."""
        self.obstacle, is_done, calls_for_pass = None, False, False
        try:
            while not (is_done or self._shared.shutdown.is_set()):
                runner = self._runner = TurnTakingRunner(self.job, self._config(), self._shared)
                with suppress(StoppedError), runner.opened():
                    self.failure = self.job.run(runner)
                    is_done = self.failure is not None or not runner.stop.is_set()
                calls_for_pass |= runner.calls_for_pass
        except Exception as error:
            self.obstacle = error
            log.error("cannot work", job=self.job.name, cause=explained(error))
        finally:
            if self.failure or self.obstacle:
                self._rests_until = time.monotonic() + _REST_AFTER_FAILURE
            self._runner = None
            self.is_idle.set()
        return calls_for_pass

    def has_work(self, config: ArchiveConfig) -> bool:
        """Between passes. It takes no lock, so that an idle daemon is in no one's way."""
        if time.monotonic() < self._rests_until or not self.is_idle.is_set():
            return False
        # If the archive cannot be opened, the next pass tells of it.
        with suppress(PreservationError, OSError), closing(Repository.open(config)) as repository:
            began = time.monotonic()  # opening may have waited for a rebuild, which is no cost
            has_work = self.job.has_work(repository, repository.clock.now())
            self._rests_until = began + (time.monotonic() - began) * _REST_AFTER_LOOKING
            return has_work
        return False

    def has_stalled(self) -> bool:
        if (runner := self._runner) is None:
            return False
        settings = runner.repository.settings
        limit = _TIMEOUTS_TO_STALL * settings.document_timeout
        if self.job.reads_sources:
            limit += max((source.time_limit for source in settings.source), default=timedelta(0))
        return time.monotonic() - runner.last_progress > limit.total_seconds()


class Daemon:
    def __init__(
        self,
        settings: SettingsReloader,
        open_services: OpenServices,
        finish_rebuild: Callable[[ArchiveConfig], None],
        stop: Event,
    ) -> None:
        self._settings, self._finish_rebuild, self._stop = settings, finish_rebuild, stop
        self._settings_mutex, self._pass_mutex = Lock(), Lock()
        self._config = settings.config()
        shared = SharedByJobs(open_services, stop)
        self._report = shared.state.report
        self._jobs = [ScheduledJob(job, self._read_config, shared) for job in all_jobs()]
        self._left_running: set[ScheduledJob] = set()
        self._has_refreshed = Event()
        self._threads = ThreadPoolExecutor(3 * len(self._jobs))
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": self._threads},
            job_defaults={"coalesce": True, "max_instances": 1, "misfire_grace_time": None},
        )

    def serve(self) -> None:
        scheduler, schedule = self._scheduler, self._config.settings.schedule
        trigger, now = trigger_for(schedule), Clock().now()
        scheduler.add_job(self._pass, trigger, [self._jobs], id="pass", next_run_time=now)
        scheduler.add_job(self._alert, "interval", seconds=_ALERTS_EVERY, id="alerts")
        for scheduled in self._jobs:
            if between := scheduled.job.between_passes:
                options = {"seconds": between.look_every.total_seconds(), "id": scheduled.job.name}
                scheduler.add_job(self._between_passes, "interval", [scheduled], **options)
        logging.getLogger("apscheduler.scheduler").setLevel(logging.ERROR)  # a long run is normal
        gc.freeze()  # so that a collection need not go through all that was imported
        gc.set_threshold(_USUAL_GC_THRESHOLD)
        scheduler.start()
        log.info("started", schedule=schedule)
        systemd.notify("READY=1")
        self._supervise()
        systemd.notify("STOPPING=1")
        scheduler.shutdown(wait=False)  # it would wait with a lock that `_soon` needs
        self._threads.shutdown(wait=True)
        log.info("stopped")

    def _supervise(self) -> None:
        latest, told = Clock().now(), ""
        while not self._stop.wait(systemd.watchdog_interval()):
            if (now := Clock().now()) < latest:  # the clock was set back, perhaps by years
                self._start_schedules_again(now)
            latest = now
            self._scheduler.wakeup()
            stall = self._stall()
            if stall and not told:
                log.error("stalled", cause=stall)
                self._soon(raise_alerts, self._config, [pass_failed(stall)], complete=False)
            if stall or told:
                systemd.notify(f"STATUS={stall}")
            if not stall:
                systemd.notify("WATCHDOG=1")
            told = stall

    def _start_schedules_again(self, now: datetime) -> None:
        for job in self._scheduler.get_jobs():
            with suppress(KeyError):  # one that ran only once has gone
                job.modify(next_run_time=now)

    def _stall(self) -> str:
        names = [job.job.name for job in self._jobs if job.has_stalled()]
        return f"The {names[0]} job makes no progress; restart the daemon." if names else ""

    def _read_config(self) -> ArchiveConfig:
        """Changed settings apply without a restart."""
        with self._settings_mutex:
            self._config = self._settings.config()
            return self._config

    def _soon(self, function: Callable[..., object], *arguments: Any, **keywords: Any) -> None:
        self._scheduler.add_job(function, args=arguments, kwargs=keywords)

    def _between_passes(self, job: ScheduledJob) -> None:
        # Before the first trusted lists have come, a token might be refused as untrusted.
        has_trust = self._has_refreshed.is_set() or not self._config.settings.eu_trusted_lists
        if has_trust and job.has_work(self._config) and job.reserve() and job.work():
            self._soon(self._pass, self._after(job))

    def _after(self, job: ScheduledJob) -> list[ScheduledJob]:
        return self._jobs[self._jobs.index(job) + 1 :]

    def _pass(self, jobs: Sequence[ScheduledJob]) -> None:
        with self._pass_mutex:
            self._go_through(jobs)

    def _work(self, job: ScheduledJob) -> None:
        """If the pass has gone on without it, the jobs after it have yet to see what it has done."""
        job.work()
        if job.job.name == TRUSTED_LISTS:
            self._has_refreshed.set()
        if job in self._left_running:
            self._left_running.discard(job)
            self._soon(self._pass, self._after(job) if job.job.makes_work else [])

    def _go_through(self, jobs: Sequence[ScheduledJob]) -> None:
        if self._stop.is_set():
            return
        config = self._read_config()
        try:
            self._finish_rebuild(config)
            for job in jobs:
                if not job.job.is_urgent:
                    self._start_and_wait(job)
                if self._stop.is_set():
                    return
            self._require_all_working()
            failures = [job.failure for job in self._jobs if job.failure]
            with closing(Repository.open(self._read_config())) as repository:
                passes.record_and_alert(repository, self._report, failures)
        except BusyError:
            log.warning("pass left out", cause="A rebuild is under way.")
            return
        except Exception as error:  # the next pass may find it mended
            is_ours = not isinstance(error, PreservationError)
            log.error("pass failed", cause=str(error), exc_info=is_ours)
            passes.report_failed_pass(config, error)
            return
        running = [job.job.name for job in self._jobs if not job.is_idle.is_set()]
        log.info("pass finished", **self._report.take_counts(), still_running=running)

    def _require_all_working(self) -> None:
        if stall := self._stall():
            raise PreservationError(stall)
        for job in self._jobs:
            if job.obstacle:
                raise job.obstacle

    def _start_and_wait(self, job: ScheduledJob) -> None:
        if not job.reserve():
            return
        self._soon(self._work, job)
        give_up = time.monotonic() + _WAIT_FOR_JOB
        while not job.is_idle.wait(POLL):
            if self._stop.is_set() or time.monotonic() > give_up:
                self._left_running.add(job)
                return
        if job.obstacle:
            raise job.obstacle

    def _alert(self) -> None:
        """What the jobs find between passes, and what time alone brings about."""
        with (
            suppress(PreservationError),  # a pass tells of an archive that cannot be opened
            closing(Repository.open(self._read_config())) as repository,
        ):
            passes.send_alerts(repository)
