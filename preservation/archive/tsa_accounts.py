"""The account of one TSA that all workers share: pauses, rate limit, budget, and the daily probe."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, exists, or_, select, update

from preservation.archive.database.connection import Database, select_as, upsert
from preservation.archive.database.tables import Document, TsaState
from preservation.archive.settings import TsaSettings
from preservation.text import day

FAILURES_BEFORE_PAUSE = 3
FIRST_PAUSE = timedelta(minutes=1)
LONGEST_PAUSE = timedelta(hours=6)
LONGEST_RETRY_AFTER = timedelta(hours=23)
LONGEST_WAIT = timedelta(seconds=30)  # for a rate limit; longer waits are left to a later pass
_PERIODS_FOR_RECORDS = 3  # of a rate limit: this one, and one for each of a signature's two trees


class TsaRow(NamedTuple):
    """`tables.TsaState` explains the columns."""

    last_token: bytes | None
    probed_on: str | None
    probing_until: datetime | None
    failures: int
    pauses: int
    paused_until: datetime | None
    problem: str | None
    recent_requests: list[str] | None
    budget_period: str | None
    budget_used: int


_STATE = select_as(TsaRow, TsaState).where(TsaState.name == bindparam("name"))


@dataclass(frozen=True)
class Refusal:
    """Why no request may be sent now."""

    free_at: datetime | None  # when the rate limit next has room; None if the budget is spent
    keeps_tokens: bool = False  # of the budget, for evidence records


def jittered(delay: timedelta) -> timedelta:
    return delay * random.uniform(0.5, 1)


def budget_period(settings: TsaSettings, now: datetime) -> str:
    length = {"day": 10, "month": 7, "year": 4, "total": 0}[settings.budget_period]
    return day(now)[:length] or "total"


def budget_left(settings: TsaSettings, state: TsaRow | None, now: datetime) -> int | None:
    if settings.budget is None:
        return None
    is_current = state is not None and state.budget_period == budget_period(settings, now)
    return max(0, settings.budget - (state.budget_used if state and is_current else 0))


def budget_renews_at(settings: TsaSettings, now: datetime) -> datetime | None:
    start = now.replace(hour=0, minute=0, second=0, microsecond=0)
    days = (start + timedelta(days=count) for count in range(1, 367))
    period = budget_period(settings, now)
    return next((each for each in days if budget_period(settings, each) != period), None)


def record_reserve(settings: TsaSettings) -> int:
    """Tokens of its budget that are kept for evidence records: one to join, and one to renew.

    Another TSA with no limit changes nothing, since it may turn out to be down.
    """
    return 0 if settings.budget is None else _kept_of(settings.budget)


def _rate_reserve(connection: Connection, most: int, period: timedelta, now: datetime) -> int:
    """The same for a rate limit, while a deadline cannot wait for the limit's next periods."""
    return _kept_of(most) if _cannot_wait(connection, period, now) else 0


def has_unlimited(connection: Connection, tsas: Sequence[TsaSettings]) -> bool:
    """One that is not known to be failing."""
    states = (tsa_state(connection, each.label) for each in tsas if not _is_limited(each))
    return any(state is None or not state.problem for state in states)


def _kept_of(tokens: int) -> int:
    return 2 if tokens >= 4 else 1


def _is_limited(settings: TsaSettings) -> bool:
    return settings.budget is not None or _turns_away(settings)


def _turns_away(settings: TsaSettings) -> bool:
    """Its rate limit may leave a document to a later pass."""
    return settings.rate_limit is not None and settings.rate_limit[1] > LONGEST_WAIT


def tokens_at_hand(
    connection: Connection, tsas: Sequence[TsaSettings], now: datetime
) -> int | None:
    """How many documents the limited TSAs could serve, now or after a short wait.

    None if there is no such TSA. The others are left out, since they may fail at any time.
    """
    rooms = [_room(connection, each, now) for each in tsas if _is_limited(each)]
    return sum(rooms) if rooms else None


def budgeted_tokens(
    connection: Connection, tsas: Sequence[TsaSettings], now: datetime
) -> int | None:
    """How many the budgets leave for documents. None if some TSA has no budget."""
    total = 0
    for tsa in tsas:
        if (left := budget_left(tsa, tsa_state(connection, tsa.label), now)) is None:
            return None
        total += max(0, left - record_reserve(tsa))
    return total if tsas else None


def _room(connection: Connection, settings: TsaSettings, now: datetime) -> int:
    state, rooms = tsa_state(connection, settings.label), []
    if (left := budget_left(settings, state, now)) is not None:
        rooms.append(left - record_reserve(settings))
    if settings.rate_limit and _turns_away(settings):
        most, period = settings.rate_limit
        used = _recent_requests(state, period - LONGEST_WAIT, now)
        rooms.append(most - _rate_reserve(connection, most, period, now) - len(used))
    return max(0, min(rooms))


def most_per_hour(tsas: Sequence[TsaSettings]) -> float | None:
    """The tokens that their rate limits allow together. None if one has no such limit."""
    limits = [each.rate_limit for each in tsas if each.rate_limit]
    if len(limits) < len(tsas):
        return None
    return sum(most * (timedelta(hours=1) / period) for most, period in limits)


def longest_rate_period(tsas: Sequence[TsaSettings]) -> timedelta:
    return max((each.rate_limit[1] for each in tsas if each.rate_limit), default=timedelta(0))


def _cannot_wait(connection: Connection, period: timedelta, now: datetime) -> bool:
    soon = Document.deadline.between(now, now + _PERIODS_FOR_RECORDS * period)
    return bool(connection.scalar(select(exists().where(soon))))


def _recent_requests(state: TsaRow | None, period: timedelta, now: datetime) -> list[datetime]:
    times = map(datetime.fromisoformat, (state.recent_requests if state else None) or [])
    return [each for each in times if abs(now - each) < period]


def tsa_state(connection: Connection, name: str) -> TsaRow | None:
    row = connection.execute(_STATE, {"name": name}).first()
    return TsaRow._make(row) if row else None


def has_new_certificate(connection: Connection, since: datetime) -> bool:
    """Whether any TSA has shown one."""
    return bool(connection.scalar(select(exists().where(TsaState.changed_at >= since))))


def lift_pauses(connection: Connection, now: datetime) -> None:
    """A new pass tries again after a first pause, and after one that a wrong clock made."""
    short_or_wrong = or_(TsaState.pauses == 1, TsaState.paused_until > now + timedelta(days=1))
    connection.execute(update(TsaState).where(short_or_wrong).values(paused_until=None))


class TsaAccount:
    def __init__(
        self, database: Database, settings: TsaSettings, all_tsas: Sequence[TsaSettings]
    ) -> None:
        self._database = database
        self._settings = settings
        self._all_tsas = all_tsas
        self._name = settings.label

    def state(self) -> TsaRow:
        with self._database.read() as connection:
            state = tsa_state(connection, self._name)
        if state is None:
            with self._database.write() as connection:
                connection.execute(upsert(connection, TsaState), {"name": self._name})
                return self._read(connection)
        return state

    def claim_probe(self, now: datetime) -> bool:
        """True for one caller a day, who then calls `end_probe`."""
        with self._database.write() as connection:
            if self._read(connection).probed_on == day(now):
                return False
            self._set(connection, probed_on=day(now), probing_until=now + self._settings.timeout)
            return True

    def end_probe(self, *, answered: bool) -> None:
        """If nothing was learnt, today's probe is still to be made."""
        with self._database.write() as connection:
            self._set(connection, probing_until=None, **{} if answered else {"probed_on": None})

    def reserve(self, now: datetime, priority: int) -> Refusal | None:
        """Count a request before it is sent, so that a crash cannot make it free.

        `priority` is how many it may use of the tokens that are kept for evidence records.
        """
        settings = self._settings
        if settings.budget is None and settings.rate_limit is None:
            return None
        with self._database.write() as connection:
            state = self._read(connection)
            changes: dict[str, Any] = {}
            if (left := budget_left(settings, state, now)) is not None:
                kept = max(0, record_reserve(settings) - priority)
                if left <= kept:
                    return Refusal(free_at=None, keeps_tokens=bool(kept))
                changes["budget_period"] = budget_period(settings, now)
                changes["budget_used"] = (settings.budget or 0) - left + 1
            if settings.rate_limit:
                most, period = settings.rate_limit
                most -= max(0, _rate_reserve(connection, most, period, now) - priority)
                recent = _recent_requests(state, period, now)
                if len(recent) >= most:
                    return Refusal(free_at=(recent[-most] if most else now) + period)
                changes["recent_requests"] = [each.isoformat() for each in (*recent, now)]
            self._set(connection, **changes)
        return None

    def succeeded(self, state: TsaRow, new_kind_of_token: bytes | None, now: datetime) -> None:
        changes: dict[str, Any] = {}
        if state.failures or state.problem:
            changes |= {"failures": 0, "pauses": 0, "paused_until": None, "problem": None}
        if new_kind_of_token:
            changes |= {"last_token": new_kind_of_token, "changed_at": now}
        if changes:
            with self._database.write() as connection:
                self._set(connection, **changes)

    def left_open(self, token: bytes, problem: str, now: datetime) -> None:
        """Its token is sound, but of unknown status. That counts as today's probe, not a failure."""
        answered = {"failures": 0, "pauses": 0, "paused_until": None, "probed_on": day(now)}
        with self._database.write() as connection:
            self._set(connection, last_token=token, problem=problem, **answered)

    def failed(
        self, problem: str, retry_after: str | None, served: bool, now: datetime, *, hung: bool
    ) -> None:
        """One that `hung` until its time-out is left alone at once, if another can be asked."""
        with self._database.write() as connection:
            state = self._read(connection)
            changes: dict[str, Any] = {"failures": state.failures + 1, "problem": problem}
            if not served and self._settings.budget is not None:
                changes["budget_used"] = max(0, state.budget_used - 1)
            is_paused = state.paused_until is not None and state.paused_until > now
            if wait := _waiting_time(retry_after, now):
                changes |= {"paused_until": now + wait, "pauses": max(2, state.pauses)}
            elif hung and len(self._all_tsas) > 1 and not is_paused:
                pauses = max(1, state.pauses)  # beyond the first, which each new pass lifts
                changes |= {"paused_until": now + _pause_after(pauses), "pauses": pauses + 1}
            elif state.failures + 1 >= FAILURES_BEFORE_PAUSE and not is_paused:
                pauses = state.pauses
                changes |= {"paused_until": now + _pause_after(pauses), "pauses": pauses + 1}
            self._set(connection, **changes)

    def _read(self, connection: Connection) -> TsaRow:
        return TsaRow._make(connection.execute(_STATE, {"name": self._name}).one())

    def _set(self, connection: Connection, **changes: Any) -> None:
        connection.execute(update(TsaState).where(TsaState.name == self._name).values(**changes))


def _pause_after(earlier_pauses: int) -> timedelta:
    return jittered(min(FIRST_PAUSE * 2 ** min(earlier_pauses, 20), LONGEST_PAUSE))


def _waiting_time(retry_after: str | None, now: datetime) -> timedelta | None:
    """RFC 9110, 10.2.3: seconds, or a date."""
    if not retry_after:
        return None
    try:
        if retry_after.strip().isdigit():
            wait = timedelta(seconds=int(retry_after))
        else:
            wait = parsedate_to_datetime(retry_after) - now
    except (ValueError, TypeError, OverflowError):
        return None
    return min(wait, LONGEST_RETRY_AFTER) if wait > timedelta(0) else None
