"""Renewals, tokens and cost to come, as things stand or "what if". It changes nothing.

A document's next renewal is known, and so is that of the evidence records. For the later ones, each
new stamp is taken to last as long as the archive's newest did, and never beyond the policy's end for
the algorithms that limit its protection today.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from preservation.archive.database.connection import Connection
from preservation.archive.documents import dependencies, filters, queries, schedule
from preservation.archive.documents.policy_impact import algorithm_ends, policy_impacts
from preservation.archive.evidence_records import tree_index, waiting_leaves
from preservation.archive.settings import Settings, TsaSettings
from preservation.archive.trust.policies import policy_in_force
from preservation.evidence.policy import FOREVER, Policy
from preservation.evidence.strategy import Strategy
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
    renewals: int  # of documents, in whichever way
    tokens: int  # in the archive's present way
    cost: float | None
    affected: int  # documents that the "what if" touches, in all periods
    in_doubt: int  # of those, the ones whose proof may then be lost
    document_tokens: int  # these two add up to `tokens`
    record_tokens: int
    tokens_by_timestamps: int  # under each value of `renew_with`
    cost_by_timestamps: float | None
    tokens_by_records: int
    cost_by_records: float | None


@dataclass(frozen=True)
class Forecast:
    periods: list[ForecastPeriod]
    stamp_life_days: int
    affected: int
    in_doubt: int


@dataclass
class _Work:
    """What falls into one period."""

    renewals: int = 0
    stamps: int = 0  # renewals that would take a document time-stamp
    days_with_stamps: int = 0  # on each, the new revisions join a tree
    trees: int = 0  # that are made in either way


@dataclass(frozen=True)
class _Calendar:
    now: datetime
    last: datetime
    strategy: Strategy
    algorithm_ends: Mapping[str, datetime]  # by dependency set, as are the next two
    touched: Collection[str]  # by another policy
    distrusted: Mapping[str, bool]

    def first_renewal(self, dependency_set: str, due_at: datetime) -> datetime:
        if self.distrusted.get(dependency_set):
            return self.now
        if dependency_set in self.touched and dependency_set in self.algorithm_ends:
            due_at = min(due_at, self.strategy.due_date(None, self.algorithm_ends[dependency_set]))
        return max(self.now, due_at)

    def renewal_days(self, dependency_set: str, due_at: datetime, life: timedelta) -> Iterator[str]:
        moment, end = (
            self.first_renewal(dependency_set, due_at),
            self.algorithm_ends.get(dependency_set, FOREVER),
        )
        while moment <= self.last:
            yield day(moment)
            # A renewal made because of that end is taken to move to a successor algorithm.
            is_cut_short = (
                moment + self.strategy.renew_before + timedelta(days=1) < end < moment + life
            )
            moment = self.strategy.due_date(moment, end if is_cut_short else moment + life)
            end = FOREVER if is_cut_short else end


def affected_documents(
    connection: Connection, now: datetime, options: ForecastOptions
) -> Iterator[queries.DocumentInfo]:
    """Those that the "what if" touches."""
    current = policy_in_force(connection)
    impacts = policy_impacts(connection, current, options.policy or current, now)
    dependency_sets = set(dependencies.sets_with(connection, options.distrust)).union(
        *impacts.values()
    )
    return filters.resting_on(connection, dependency_sets, now)


def forecast(
    connection: Connection, settings: Settings, now: datetime, options: ForecastOptions
) -> Forecast:
    current = policy_in_force(connection)
    policy, newest_life = options.policy or current, queries.newest_stamp_life(connection)
    life = max(newest_life, _SHORTEST_LIFE) if newest_life else ASSUMED_LIFE
    impacts = policy_impacts(connection, current, policy, now)
    touched = {
        dependency_set for dependency_sets in impacts.values() for dependency_set in dependency_sets
    }
    doubted = {
        dependency_set
        for impact, dependency_sets in impacts.items()
        if impact.in_doubt
        for dependency_set in dependency_sets
    }
    distrusted = dependencies.sets_with(connection, options.distrust)
    last, ends = now + timedelta(days=365.25 * options.years), algorithm_ends(connection, policy)
    calendar = _Calendar(now, last, settings.strategy, ends, touched, distrusted)
    by_records = settings.strategy.by_record
    # Where stamps are the normal way, the documents left to their records are past help by one.
    unstamped = set() if by_records else dependencies.sets_left_to_records(connection)

    renewals: Counter[str] = Counter()  # by day
    stamps: Counter[str] = Counter()
    affected = in_doubt = 0
    for dependency_set, due_at, count in schedule.count_by_due_day(connection, now):
        affected += count * (dependency_set in touched or dependency_set in distrusted)
        in_doubt += count * (dependency_set in doubted or dependency_set in distrusted)
        for each in calendar.renewal_days(dependency_set, due_at, life):
            renewals[each] += count
            stamps[each] += 0 if dependency_set in unstamped else count
    tree_days = list(_tree_days(connection, calendar, life, has_documents=bool(renewals)))

    work: dict[str, _Work] = defaultdict(_Work)
    width = 7 if options.by == "month" else 4
    for each, count in renewals.items():
        work[each[:width]].renewals += count
        work[each[:width]].stamps += stamps[each]
        work[each[:width]].days_with_stamps += bool(stamps[each])
    for each in tree_days:
        work[each[:width]].trees += 1
    periods = [
        _period(name, work[name], settings, options.price, (affected, in_doubt))
        for name in sorted(work)
    ]
    return Forecast(periods, life.days, affected, in_doubt)


def _tree_days(
    connection: Connection, calendar: _Calendar, life: timedelta, *, has_documents: bool
) -> Iterator[str]:
    """All records are renewed with one token, when the first of them is due."""
    now = calendar.now
    chains = [row for row in tree_index.chains(connection) if row.due_at]
    if waiting_leaves.has_any(connection) or (has_documents and not chains):
        yield day(now)
    if chains:
        dues = [(row.dependency_set or "", row.due_at) for row in chains if row.due_at]
        first = min(dues, key=lambda due: calendar.first_renewal(*due))
        newest = max(chains, key=lambda row: row.head or 0)
        stamped = {row.number: row.stamped_at for row in tree_index.all_trees(connection)}
        if newest.deadline and newest.head:  # their TSA may be another than the documents'
            life = max(newest.deadline - stamped[newest.head], _SHORTEST_LIFE)
        yield from calendar.renewal_days(*first, life)
    elif has_documents:
        yield from calendar.renewal_days("", calendar.strategy.due_date(now, now + life), life)


def _period(
    name: str, work: _Work, settings: Settings, price: float | None, what_if: tuple[int, int]
) -> ForecastPeriod:
    of_stamp = _price(settings.tsa) if price is None else price
    # The records go to another TSA than the first, if there is one.
    of_tree = _price([*settings.tsa[1:], *settings.tsa]) if price is None else price

    def cost(for_documents: int, for_records: int) -> float | None:
        if of_stamp is None or of_tree is None:
            return None
        return round(of_stamp * for_documents + of_tree * for_records, 2)

    each = 2 if settings.two_providers else 1
    by_timestamps = each * work.stamps, work.trees + work.days_with_stamps
    by_records = 0, each * work.trees
    present = by_records if settings.strategy.by_record else by_timestamps
    return ForecastPeriod(
        period=name,
        renewals=work.renewals,
        tokens=sum(present),
        cost=cost(*present),
        affected=what_if[0],
        in_doubt=what_if[1],
        document_tokens=present[0],
        record_tokens=present[1],
        tokens_by_timestamps=sum(by_timestamps),
        cost_by_timestamps=cost(*by_timestamps),
        tokens_by_records=sum(by_records),
        cost_by_records=cost(*by_records),
    )


def _price(tsas: Sequence[TsaSettings]) -> float | None:
    return next((tsa.price for tsa in tsas if tsa.price is not None), None)
