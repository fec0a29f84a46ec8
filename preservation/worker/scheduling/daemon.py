"""The daemon: APScheduler runs a pass at once and then on the schedule, until a signal comes."""

import os
import re
import socket
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC
from functools import partial
from threading import Event
from typing import Any

import structlog
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger
from apscheduler.triggers.interval import IntervalTrigger

from preservation.archive.settings import parse_duration
from preservation.clock import Clock
from preservation.errors import PreservationError, UsageError

log = structlog.get_logger()

_WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_AS_NUMBERS = {"*": "0-6"} | {name: str(number) for number, name in enumerate(_WEEKDAYS)}


def trigger_for(schedule: str) -> Any:
    try:
        if len(fields := schedule.split()) == 5:
            return _cron_trigger(*fields)
        return IntervalTrigger(seconds=parse_duration(schedule).total_seconds(), timezone=UTC)
    except ValueError as error:
        raise UsageError(
            f'`schedule` is wrong ({error}); write "1h", or five crontab fields such as "0 3 * * *".'
        ) from None


def _cron_trigger(minute: str, hour: str, day: str, month: str, weekday: str) -> Any:
    """APScheduler needs both day fields to match. Cron needs one, unless either starts with `*`."""
    on = partial(CronTrigger, minute=minute, hour=hour, month=month, timezone=UTC)
    if day.startswith("*") or weekday.startswith("*"):
        trigger = on(day=day, day_of_week=_weekdays(weekday))
    else:
        trigger = OrTrigger([on(day=day), on(day_of_week=_weekdays(weekday))])
    if trigger.get_next_fire_time(None, Clock().now()) is None:
        raise ValueError("that day never comes")
    return trigger


def _weekdays(field: str) -> str:
    """APScheduler's week starts on Monday and cron's on Sunday, so each day is listed by name."""
    days = []
    for part in field.lower().split(","):
        numbered = re.sub(r"\*|[a-z]+", lambda word: _AS_NUMBERS.get(word[0], word[0]), part)
        if found := re.fullmatch(r"(0*[0-7])(?:-(0*[0-7])?)?(?:/([1-9]))?", numbered):
            first, step = int(found[1]), int(found[3] or 1)
            last = int(found[2] or (7 if found[3] else first))
            last += 7 if last < first else 0  # as in sat-sun
            days += [_WEEKDAYS[day % 7] for day in range(first, last + 1, step)]
        else:
            days.append(part)  # for APScheduler to say what is wrong with it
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
