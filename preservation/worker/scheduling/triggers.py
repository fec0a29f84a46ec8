"""The `schedule` setting as an APScheduler trigger."""

import re
from datetime import UTC
from functools import partial
from typing import Any

from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger
from apscheduler.triggers.interval import IntervalTrigger

from preservation.archive.settings import parse_duration
from preservation.basics.clock import Clock
from preservation.basics.errors import UsageError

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
