"""When a document is next looked at. Whatever failed or waits is tried again within a day."""

from datetime import datetime, timedelta

from preservation.archive.tsa_accounts import jittered
from preservation.basics.clock import DAILY
from preservation.evidence.plan import Plan
from preservation.evidence.terms import ProblemKind

_FIRST_BACKOFF = timedelta(minutes=10)
_LONGEST_BACKOFF = timedelta(hours=12)


def after_problem(
    setback: ProblemKind, earlier_failures: int, free_at: datetime | None, now: datetime
) -> datetime:
    """`free_at` is when a token can next be asked for."""
    if setback is ProblemKind.NO_TSA_EXTENDS:  # when the next probe is allowed
        return now.replace(hour=0, minute=0, second=0, microsecond=0) + timedelta(days=1)
    if setback.blocks:
        return now + DAILY
    if free_at:
        return min(free_at, now + DAILY)
    if not earlier_failures:
        return now
    return now + jittered(
        min(_FIRST_BACKOFF * 2 ** min(earlier_failures - 1, 20), _LONGEST_BACKOFF)
    )


def in_time(retry: datetime, plan: Plan, now: datetime) -> datetime:
    """Tries come closer together as a deadline nears."""
    if plan.deadline is None or plan.deadline.at <= now:
        return retry
    return min(retry, now + max((plan.deadline.at - now) / 2, _FIRST_BACKOFF))


def by_plan(plan: Plan, now: datetime, *, just_stamped: bool) -> datetime:
    # The longer a CA has made us wait, the longer we leave it.
    retries = [now + min(DAILY, now - (need.after or now - DAILY)) for need in plan.awaited]
    if plan.purpose:
        retries.append(now + DAILY if just_stamped else now)
    retries = [in_time(each, plan, now) for each in retries]
    if plan.rescue and plan.rescue.at > now:  # from then on its cause is another
        retries.append(plan.rescue.at)
    due_at = plan.due_at
    if plan.by_record:  # the trees are renewed without it, and wake it if they must
        due_at = plan.deadline.at if plan.deadline and plan.deadline.at > now else None
    return min(filter(None, [*retries, due_at]), default=now + DAILY)
