"""One of the daemon's jobs over time: whether it runs, how it last ended, and if it has stalled."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import timedelta
from threading import Event, Lock

import structlog

from preservation.archive.database.connection import DatabaseError
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.basics.errors import PreservationError
from preservation.worker.scheduling.daemon_jobs import DaemonJob
from preservation.worker.scheduling.job_run import (
    CannotWorkError,
    JobRun,
    StoppedError,
    Surroundings,
)
from preservation.worker.scheduling.pass_report import PassReport
from preservation.worker.scheduling.passes import job_failed

_REST_AFTER_FAILURE = 60  # seconds, for the runs between passes
_REST_AFTER_LOOKING = 10  # times as long as it took to look for work
_TIMEOUTS_TO_STALL = 3  # a document that hangs takes one with its batch, and one alone

log = structlog.get_logger()


class RunningJob:
    def __init__(
        self,
        job: DaemonJob,
        config: Callable[[], ArchiveConfig],
        around: Surroundings,
        report: PassReport,
    ) -> None:
        self.job = job
        self.problem: str | None = None  # why its last run failed
        self.obstacle: Exception | None = None  # the same, if it keeps every job from working
        self.is_idle = Event()
        self.is_idle.set()
        self._config, self._around, self._report = config, around, report
        self._mutex = Lock()
        self._run: JobRun | None = None
        self._rests_until = 0.0

    def claim(self) -> bool:
        """True for one caller while it is idle, who must then have `work` called."""
        with self._mutex:
            was_idle = self.is_idle.is_set()
            self.is_idle.clear()
            return was_idle

    def work(self) -> None:
        """Run after run, until one comes to its end."""
        self.obstacle, is_done = None, False
        try:
            while not (is_done or self._around.shutdown.is_set()):
                is_done = self._run_once()
                self.problem = None
        except (CannotWorkError, DatabaseError) as error:
            self.obstacle = error
            log.error("cannot work", job=self.job.name, cause=str(error))
        except Exception as error:
            self.problem = job_failed(self.job.name, error)
            self._report.fail(self.problem)
        finally:
            if self.problem or self.obstacle:
                self._rests_until = time.monotonic() + _REST_AFTER_FAILURE
            self._run = None
            self.is_idle.set()

    def work_if_any(self, config: ArchiveConfig) -> bool:
        """Between passes. True if it has found something that calls for a pass."""
        began = time.monotonic()
        if began < self._rests_until or not self.is_idle.is_set():
            return False
        has_work = _look(config, self.job.has_work)
        self._rests_until = began + (time.monotonic() - began) * _REST_AFTER_LOOKING
        if not has_work:
            return False
        findings = self.job.findings
        before = _look(config, findings) if findings else None
        if self.claim():
            self.work()
        return findings is not None and _look(config, findings) != before

    def has_stalled(self) -> bool:
        if (run := self._run) is None:
            return False
        settings = run.config.settings
        limit = _TIMEOUTS_TO_STALL * settings.document_timeout
        if self.job.reads_sources:
            limit += max((each.time_limit for each in settings.source), default=timedelta(0))
        return time.monotonic() - run.last_progress > limit.total_seconds()

    def _run_once(self) -> bool:
        job = self.job
        run = self._run = JobRun(job.name, self._config(), self._around, is_urgent=job.is_urgent)
        with suppress(StoppedError), run.opened():
            for problem in job.work(run) or ():
                self._report.fail(problem)
            return not run.stop.is_set()
        return False


def _look(config: ArchiveConfig, question: Callable[[Repository], object]) -> object:
    """Without a lock, so that an idle daemon is in no one's way."""
    # If the archive cannot be opened, the next pass tells of it.
    with suppress(PreservationError, OSError), closing(Repository.open(config)) as repository:
        return question(repository)
    return None
