"""The daemon: APScheduler runs a pass at once and then on the schedule, until a signal comes."""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC
from threading import Event
from typing import Any

import structlog
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.cron import CronTrigger
from apscheduler.triggers.interval import IntervalTrigger

from preservation.archive.settings import parse_duration
from preservation.clock import Clock
from preservation.errors import PreservationError, UsageError

log = structlog.get_logger()

_WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat", "sun")


def trigger_for(schedule: str) -> Any:
    try:
        if len(fields := schedule.split()) != 5:
            return IntervalTrigger(seconds=parse_duration(schedule).total_seconds(), timezone=UTC)
        crontab = " ".join([*fields[:4], _weekdays(fields[4])])
        trigger = CronTrigger.from_crontab(crontab, timezone=UTC)
        if trigger.get_next_fire_time(None, Clock().now()) is None:
            raise ValueError("that day never comes")
        return trigger
    except (ValueError, IndexError) as error:
        raise UsageError(
            f'`schedule` is wrong ({error}); write "1h", or five crontab fields such as "0 3 * * *".'
        ) from None


def _weekdays(field: str) -> str:
    """APScheduler counts from Monday and cron from Sunday, so numbers are turned into names."""
    days = []
    for part in field.split(","):
        first, _, last = part.partition("-")
        if first.isdigit():
            days += [_WEEKDAYS[day] for day in range(int(first), int(last or first) + 1)]
        else:
            days.append(part)
    return ",".join(days)


def serve(one_pass: Callable[[], object], schedule: str, stop: Event) -> None:
    def job() -> None:
        try:
            one_pass()
        except PreservationError as error:  # the next pass may find it mended
            log.error("pass failed", cause=str(error))
        except Exception:
            log.exception("pass failed")

    scheduler = BackgroundScheduler(
        timezone=UTC,
        job_defaults={"coalesce": True, "max_instances": 1, "misfire_grace_time": None},
    )
    scheduler.add_job(job, trigger_for(schedule), id="pass", next_run_time=Clock().now())
    scheduler.start()
    log.info("started", schedule=schedule)
    _tell_systemd("READY=1")
    interval = int(os.environ.get("WATCHDOG_USEC") or 60e6) / 3e6
    latest = Clock().now()
    while not stop.wait(interval):
        if (now := Clock().now()) < latest:  # the clock was set back, perhaps by years
            scheduler.modify_job("pass", next_run_time=now)
        latest = now
        scheduler.wakeup()
        _tell_systemd("WATCHDOG=1")
    _tell_systemd("STOPPING=1")
    scheduler.shutdown(wait=True)
    log.info("stopped")


def _tell_systemd(message: str) -> None:
    """sd_notify(3)."""
    address = os.environ.get("NOTIFY_SOCKET")
    if address:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.settimeout(1)  # a full queue would hold the thread that waits for SIGTERM
            sender.connect("\0" + address[1:] if address[0] == "@" else address)
            sender.send(message.encode())
