"""Renewals, tokens and cost to come, as things stand or "what if". It changes nothing.

A document's next renewal is known. For the later ones, each new stamp is taken to last as long as
the archive's newest did, and never beyond the policy's end for the algorithms that guard it today.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from preservation.archive.database import dependencies, queries, schedule
from preservation.archive.database.connection import Connection
from preservation.archive.database.policy_impact import algorithm_ends, policy_impacts
from preservation.archive.settings import Settings
from preservation.archive.trust.policies import policy_in_force
from preservation.evidence.plan import due_date
from preservation.evidence.policy import FOREVER, Policy
from preservation.text import day
from preservation.x509.certificate import Certificate

ASSUMED_LIFE = timedelta(days=5 * 365)  # while the archive has no stamp to go by
_SHORTEST_LIFE = timedelta(days=180)


@dataclass(frozen=True)
class ForecastOptions:
    years: int = 10
    by: Literal["month", "year"] = "year"
    price: float | None = None
    policy: Policy | None = None
    distrust: Sequence[Certificate] = ()


@dataclass(frozen=True)
class ForecastPeriod:
    period: str
    renewals: int
    tokens: int
    cost: float | None
    affected: int  # documents that the "what if" touches, in all periods
    in_doubt: int  # of those, the ones whose proof may then be lost


@dataclass(frozen=True)
class Forecast:
    periods: list[ForecastPeriod]
    stamp_life_days: int
    affected: int
    in_doubt: int


def forecast(
    connection: Connection, settings: Settings, now: datetime, options: ForecastOptions
) -> Forecast:
    current = policy_in_force(connection)
    policy, newest_life = options.policy or current, queries.newest_stamp_life(connection)
    life = max(newest_life, _SHORTEST_LIFE) if newest_life else ASSUMED_LIFE
    impacts = policy_impacts(connection, current, policy, now)
    touched = {basis for bases in impacts.values() for basis in bases}
    doubted = {basis for impact, bases in impacts.items() if impact.in_doubt for basis in bases}
    distrusted = dependencies.bases_with(connection, options.distrust)
    ends = algorithm_ends(connection, policy)

    renewals: Counter[str] = Counter()
    affected = in_doubt = 0
    last, width = now + timedelta(days=365.25 * options.years), 7 if options.by == "month" else 4
    for basis, due_at, count in schedule.count_by_due_day(connection, now):
        end = ends.get(basis, FOREVER)
        if distrusted.get(basis):
            due_at = now
        elif basis in touched and end != FOREVER:
            due_at = max(now, min(due_at, end - settings.renew_before))
        affected += count * (basis in touched or basis in distrusted)
        in_doubt += count * (basis in doubted or basis in distrusted)
        for moment in _renewals(due_at, life, end, settings.renew_before, last):
            renewals[day(moment)[:width]] += count

    price = options.price
    if price is None:
        price = next((tsa.price for tsa in settings.tsa if tsa.price is not None), None)
    each = 2 if settings.two_providers else 1
    periods = []
    for name, count in sorted(renewals.items()):
        cost = None if price is None else round(price * each * count, 2)
        periods.append(ForecastPeriod(name, count, each * count, cost, affected, in_doubt))
    return Forecast(periods, life.days, affected, in_doubt)


def _renewals(
    first: datetime, life: timedelta, algorithm_end: datetime, margin: timedelta, last: datetime
) -> Iterator[datetime]:
    moment = first
    while moment <= last:
        yield moment
        # A renewal made because of that end is taken to move to a successor algorithm.
        is_cut_short = moment + margin + timedelta(days=1) < algorithm_end < moment + life
        moment = due_date(moment, algorithm_end if is_cut_short else moment + life, margin)
        algorithm_end = FOREVER if is_cut_short else algorithm_end
