"""The daemon: APScheduler runs each job in a thread of its own, until a signal comes.

A pass starts the jobs in order, on `schedule`. It waits for each, but not for long: one that has
much to do goes on by itself, taking turns with the others. Some jobs also run between passes.
"""

import gc
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from threading import Event, Lock
from typing import Any

import structlog
from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler

from preservation.archive.locking import POLL, BusyError
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.status.conditions import pass_failed
from preservation.basics.clock import Clock
from preservation.basics.errors import PreservationError
from preservation.worker.alerts import raise_alerts
from preservation.worker.scheduling import passes, systemd
from preservation.worker.scheduling.daemon_jobs import DaemonJobs
from preservation.worker.scheduling.job_run import OpenServices, Surroundings
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.running_job import RunningJob
from preservation.worker.scheduling.settings_reloader import SettingsReloader
from preservation.worker.scheduling.triggers import trigger_for
from preservation.worker.scheduling.turns import TurnQueue

_WAIT_FOR_JOB = 15  # seconds, after which a pass goes on to the next
_ALERTS_EVERY = 300
_COLLECT_EVERY = 30

log = structlog.get_logger()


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
        self._report = PassReport()
        around = Surroundings(open_services, TurnQueue(), stop)
        self._jobs = [
            RunningJob(job, self._read_config, around, self._report)
            for job in DaemonJobs(self._report).in_order()
        ]
        self._left_running: set[RunningJob] = set()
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
        # Each run leaves cycles behind, and Python by itself seldom collects the older ones.
        scheduler.add_job(gc.collect, "interval", seconds=_COLLECT_EVERY, id="garbage")
        for each in self._jobs:
            if every := each.job.every:
                options = {"seconds": every.total_seconds(), "id": each.job.name}
                scheduler.add_job(self._between_passes, "interval", [each], **options)
        logging.getLogger("apscheduler.scheduler").setLevel(logging.ERROR)  # a long run is normal
        gc.freeze()  # so that a collection need not go through all that was imported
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
        names = [each.job.name for each in self._jobs if each.has_stalled()]
        return f"The {names[0]} job makes no progress; restart the daemon." if names else ""

    def _read_config(self) -> ArchiveConfig:
        """Changed settings apply without a restart."""
        with self._settings_mutex:
            self._config = self._settings.config()
            return self._config

    def _soon(self, function: Callable[..., object], *arguments: Any, **keywords: Any) -> None:
        self._scheduler.add_job(function, args=arguments, kwargs=keywords)

    def _between_passes(self, job: RunningJob) -> None:
        # Before the first trusted lists have come, a token might be refused as untrusted.
        has_trust = self._has_refreshed.is_set() or not self._config.settings.eu_trusted_lists
        if has_trust and job.work_if_any(self._config):
            self._soon(self._pass, self._after(job))

    def _after(self, job: RunningJob) -> list[RunningJob]:
        return self._jobs[self._jobs.index(job) + 1 :]

    def _pass(self, jobs: Sequence[RunningJob]) -> None:
        with self._pass_mutex:
            self._go_through(jobs)

    def _work(self, job: RunningJob) -> None:
        """If the pass has gone on without it, the jobs after it have yet to see what it has done."""
        job.work()
        if job is self._jobs[0]:
            self._has_refreshed.set()
        if job in self._left_running:
            self._left_running.discard(job)
            self._soon(self._pass, self._after(job) if job.job.makes_work else [])

    def _go_through(self, jobs: Sequence[RunningJob]) -> None:
        if self._stop.is_set():
            return
        config = self._read_config()
        try:
            self._finish_rebuild(config)
            for job in jobs:
                self._start_and_wait(job)
                if self._stop.is_set():
                    return
            self._require_all_working()
            problems = [each.problem for each in self._jobs if each.problem]
            with closing(Repository.open(self._read_config())) as repository:
                passes.record_and_alert(repository, self._report, problems)
        except BusyError:
            log.warning("pass left out", cause="A rebuild is under way.")
            return
        except Exception as error:  # the next pass may find it mended
            is_ours = not isinstance(error, PreservationError)
            log.error("pass failed", cause=str(error), exc_info=is_ours)
            passes.report_failed_pass(config, error)
            return
        running = [each.job.name for each in self._jobs if not each.is_idle.is_set()]
        log.info("pass finished", **self._report.take_counts(), still_running=running)

    def _require_all_working(self) -> None:
        if stall := self._stall():
            raise PreservationError(stall)
        for each in self._jobs:
            if each.obstacle:
                raise each.obstacle

    def _start_and_wait(self, job: RunningJob) -> None:
        if not job.claim():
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
