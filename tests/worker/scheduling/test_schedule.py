from datetime import UTC, datetime, timedelta

import pytest

from preservation import UsageError
from preservation.worker.scheduling.triggers import trigger_for

pytestmark = pytest.mark.quick


def runs_in_2027(schedule):
    trigger, runs = trigger_for(schedule), []
    run = trigger.get_next_fire_time(None, datetime(2027, 1, 1, tzinfo=UTC))
    while run.year == 2027:
        runs.append(run)
        run = trigger.get_next_fire_time(run, run + timedelta(seconds=1))
    return runs


@pytest.mark.parametrize(
    ("schedule", "count"),
    [
        ("0 3 1 * 1", 61),  # the first of each month, and each Monday
        ("0 3 */2 * 1", 27),  # Mondays with an odd date
        ("0 3 31 2 1", 4),
        ("0 3 1 * *", 12),
        ("0 3 last * *", 12),
        ("*/30 3-3 * * *", 730),
    ],
)
def test_the_two_day_fields_combine_as_in_cron(schedule, count):
    assert len(runs_in_2027(schedule)) == count


@pytest.mark.parametrize(
    ("field", "days"),
    [
        ("0", "Sun"),
        ("7", "Sun"),
        ("5-5", "Fri"),
        ("5-7", "Fri Sat Sun"),
        ("6-0", "Sat Sun"),
        ("sun-thu", "Sun Mon Tue Wed Thu"),
        ("Sat-Sun", "Sat Sun"),
        ("sun-sun", "Sun"),
        ("mon,3", "Mon Wed"),
        ("*/2", "Sun Tue Thu Sat"),
        ("1-5/2", "Mon Wed Fri"),
        ("mon-fri/2", "Mon Wed Fri"),
    ],
)
def test_weekdays_count_as_in_cron(field, days):
    runs = runs_in_2027(f"0 3 * * {field}")
    assert {f"{run:%a %H}" for run in runs} == {f"{day} 03" for day in days.split()}


@pytest.mark.parametrize(
    "schedule", ["sometimes", "0 3 * *", "0 3 * * 8", "0 3 * * 1-8", "0 3 * * */0", "0 3 32 * 1"]
)
def test_a_wrong_schedule_is_refused(schedule):
    with pytest.raises(UsageError, match="`schedule` is wrong"):
        trigger_for(schedule)
