"""Another set of trusted lists is in force: which documents must be judged again?

Some list changes on most days, but seldom for a service that the archive rests on.
"""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from preservation.archive.database.properties import get_property, set_property
from preservation.archive.documents import schedule
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.archive.store.base import Store, StoreError
from preservation.archive.trust import list_sets
from preservation.archive.trust.list_sets import ListSet
from preservation.archive.trust.list_status import NEW_SET
from preservation.evidence.trusted_lists.listing import Service, ServiceKind, service_id
from preservation.x509.certificate import Certificate

_LAST_USED = "trusted lists of the last pass"
_UNKNOWN = -1  # no set has this number, so the next review takes in every document


def review_lists(repository: Repository, in_force: ListSet, now: datetime) -> None:
    """Compares with the set last reviewed, so that a crash or an old database hides no change."""
    with repository.database.read() as connection:
        last_used = int(get_property(connection, _LAST_USED) or 0)
    if last_used == in_force.number:
        return
    try:
        before = list_sets.read_set(repository.store, last_used)
        changed, worsened = _compare(repository.store, before, in_force)
        which = schedule.depending_on(worsened)
    except StoreError:  # the old set is lost, so anything may have changed
        changed, which = set(), schedule.ALL
    with repository.database.write() as connection:
        affected = schedule.suspend_verdicts(connection, which, now, "A trusted list has changed")
        if changed:
            schedule.mark_due(connection, schedule.NOT_PROTECTED, now)
        set_property(connection, _LAST_USED, str(in_force.number))
        repository.log(connection, _event(repository.store, in_force, affected))


def put_off_review(repository: Repository) -> None:
    """The newest set is lost. Judging everything by the one before would undo its withdrawals."""
    with repository.database.write() as connection:
        set_property(connection, _LAST_USED, str(_UNKNOWN))


def _event(store: Store, in_force: ListSet, affected: int) -> NewEvent:
    detail = {
        "set": in_force.number,
        "sha256": list_sets.digest_of(store, list_sets.set_key(in_force.number)),
        "lists": {name: [each.sequence, each.sha256] for name, each in in_force.lists.items()},
        "affected": affected,
    }
    issues = ", ".join(f"{name} {each.sequence}" for name, each in in_force.lists.items())
    return NewEvent(EventKind.TRUST, NEW_SET, None, detail, f"In force: {issues or 'none'}")


def _compare(store: Store, before: ListSet, after: ListSet) -> tuple[set[str], set[str]]:
    """The services that differ, and those of them that may have lost their approval at some time."""

    def services(one: ListSet, other: ListSet) -> list[Service]:
        same = {each.index for each in other.lists.values()}
        differing = [each for each in one.lists.values() if each.index not in same]
        return list(list_sets.open_listing(store, differing))

    was, now = _histories(services(before, after)), _histories(services(after, before))
    changed = {key for key in was.keys() | now.keys() if was.get(key) != now.get(key)}
    # A new service can only help, unless it comes with a withdrawal.
    helpful = {
        key for key in changed - was.keys() if all(each.always_accepted for each in now[key])
    }
    return changed, changed - helpful


class _History(NamedTuple):
    """Only what can change a verdict. Whether something is qualified is never stored."""

    owner: str
    certificate: Certificate
    periods: tuple[tuple[datetime, ServiceKind | None, bool], ...]

    @property
    def always_accepted(self) -> bool:
        return all(accepted for _, _, accepted in self.periods)


def _histories(services: Iterable[Service]) -> dict[str, set[_History]]:
    histories: dict[str, set[_History]] = defaultdict(set)
    for service in services:
        periods = tuple((each.start, each.kind, each.accepted) for each in service.periods)
        history = _History(service.owner, service.certificate, periods)
        histories[service_id(service.certificate)].add(history)
    return histories
