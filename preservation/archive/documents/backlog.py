"""The documents that renewal has yet to get through, and how fast it is getting through them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, Connection, exists, func, select

from preservation.archive import tsa_accounts
from preservation.archive.database.properties import get_property, set_property
from preservation.archive.database.tables import Document
from preservation.archive.settings import TsaSettings
from preservation.evidence.terms import ProblemKind
from preservation.text import day, when

_PROGRESS = "progress of the backlog"

_RATE_OVER = timedelta(hours=6)  # long enough to take in the pauses between passes
_SAMPLES = 36  # in that time
_FIRST_RATE_AFTER = timedelta(minutes=10)  # unless a document is done sooner
_FARTHEST = timedelta(days=365_000)
_HELD = Document.problem_kind == ProblemKind.RATE_LIMIT.value


@dataclass(frozen=True)
class Backlog:
    since: datetime
    done: int
    remaining: int  # due, or held back by a TSA's rate limit
    per_hour: float | None  # None until that can be told
    finishes_at: datetime | None  # at that rate; None also if the rate is 0
    deadline: datetime | None  # the nearest among those that remain
    in_time: bool | None  # None without a rate

    def in_words(self, now: datetime) -> str:
        text = f"{self.done:,} done, {self.remaining:,} to go"
        if self.per_hour is None:
            return text
        rate = f"{self.per_hour:,.0f}" if self.per_hour >= 10 else f"{self.per_hour:.2g}"
        text += f"; at {rate} an hour, "
        text += f"it ends {when(self.finishes_at, now)}" if self.finishes_at else "it never ends"
        if self.deadline:
            order = "before" if self.in_time else "after"
            text += f", {order} its nearest deadline ({day(self.deadline)})"
        return text


def current(connection: Connection, now: datetime) -> Backlog | None:
    if not (saved := get_property(connection, _PROGRESS)):
        return None
    left = _left(now)
    if not (remaining := connection.scalar(select(func.count()).where(left))):
        return None
    deadline = connection.scalar(
        select(func.min(Document.deadline)).where(left, Document.deadline > now)
    )
    progress = json.loads(saved)
    since, done = datetime.fromisoformat(progress["since"]), progress["done"]
    then, done_then = progress["samples"][0]
    elapsed = now - datetime.fromisoformat(then)
    if elapsed <= timedelta(0) or (not done and elapsed < _FIRST_RATE_AFTER):
        return Backlog(since, done, remaining, None, None, deadline, None)
    per_hour = (done - done_then) / (elapsed / timedelta(hours=1))
    # The first documents get the tokens that a limit had saved up, and so come much faster.
    if (most := progress.get("most_per_hour")) and connection.scalar(select(exists().where(_HELD))):
        per_hour = min(per_hour, most)
    finishes_at = None
    if per_hour:
        finishes_at = now + timedelta(days=min(remaining / per_hour / 24, _FARTHEST.days))
    in_time = deadline is None or (finishes_at is not None and finishes_at < deadline)
    return Backlog(since, done, remaining, round(per_hour, 3), finishes_at, deadline, in_time)


def add_done(
    connection: Connection,
    count: int,
    began: datetime,
    now: datetime,
    *,
    only_new: bool,
    tsas: Sequence[TsaSettings],
) -> None:
    """`began` is the backlog's start, unless one is under way."""
    new = {"since": began.isoformat(), "done": 0, "samples": [[began.isoformat(), 0]]}
    progress = json.loads(get_property(connection, _PROGRESS) or json.dumps(new))
    progress["done"] += count
    progress["most_per_hour"] = tsa_accounts.most_per_hour(tsas)
    progress["only_new"] = only_new and progress.get("only_new", True)
    samples = progress["samples"]
    # A rate limit gives its tokens in bursts, and between two of them nothing gets done.
    rate_over = max(_RATE_OVER, 2 * tsa_accounts.longest_rate_period(tsas))
    if now - datetime.fromisoformat(samples[-1][0]) >= rate_over / _SAMPLES:
        # As it stood before this work, so that a rate is always over whole pauses.
        samples.append([now.isoformat(), progress["done"] - count])
    while samples[1:] and now - datetime.fromisoformat(samples[1][0]) >= rate_over:
        del samples[0]
    set_property(connection, _PROGRESS, json.dumps(progress))


def has_any_left(connection: Connection, due_by: datetime) -> bool:
    return bool(connection.scalar(select(exists().where(_left(due_by)))))


def is_known(connection: Connection, *, only_new: bool) -> bool:
    """Whether one is under way; with `only_new`, one that no other work has had a part in."""
    saved = get_property(connection, _PROGRESS)
    return bool(saved and (json.loads(saved)["only_new"] or not only_new))


def forget(connection: Connection) -> None:
    set_property(connection, _PROGRESS, "")


def _left(due_by: datetime) -> ColumnElement[bool]:
    return (Document.next_attempt_at <= due_by) | _HELD
