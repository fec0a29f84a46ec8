"""Another set of trusted lists is in force: which documents must be judged again?

Some list changes on most days, but seldom for a service that the archive rests on.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from sqlalchemy import true

from preservation.archive import list_sets
from preservation.archive.dependencies import doubt, resting_on, wake
from preservation.archive.ledger import Entry, EventKind
from preservation.archive.list_sets import ListSet
from preservation.archive.memos import recall, remember
from preservation.archive.models import Document
from preservation.archive.store import Store, StoreError
from preservation.archive.trusted_lists import NEW_SET
from preservation.evidence.certificate import Certificate
from preservation.evidence.listing import Listing, Service
from preservation.evidence.paths import Directory
from preservation.evidence.terms import State
from preservation.worker.bench import Bench

_LAST_USED = "trusted lists of the last pass"
_UNKNOWN = -1  # no set has this number, so the next review takes in every document


@dataclass(frozen=True)
class _Difference:
    """The sets hold fingerprints of listed certificates."""

    altered: set[str]  # their history is another, or they are gone
    nearby: set[str]  # a responder or a lower service may have lost its approval
    exists: bool


def review_lists(bench: Bench, in_force: ListSet) -> None:
    """It goes by a memo, so a crash after a refresh, or an old database, misses no change."""
    repository, now = bench.repository, bench.shift.started
    with repository.database.read() as connection:
        last_used = int(recall(connection, _LAST_USED) or 0)
    if last_used == in_force.number:
        return
    try:
        before = list_sets.read_set(repository.store, last_used)
        difference = _compare(repository.store, bench.rules.trust, before, in_force)
    except StoreError:  # the old set is lost, so anything may have changed
        difference = None
    with repository.database.write() as connection:
        which = resting_on(difference.altered) if difference else true()
        affected = doubt(connection, which, now, "A trusted list has changed")
        if difference and difference.exists:
            unsettled = Document.state != State.PROTECTED
            wake(connection, unsettled | resting_on(difference.nearby), now)
        remember(connection, _LAST_USED, str(in_force.number))
        repository.log(connection, _event(repository.store, in_force, affected))


def put_off_review(bench: Bench) -> None:
    """The newest set is lost. The one before must not undo its withdrawals wholesale."""
    with bench.repository.database.write() as connection:
        remember(connection, _LAST_USED, str(_UNKNOWN))


def _event(store: Store, in_force: ListSet, affected: int) -> Entry:
    detail = {
        "set": in_force.number,
        "sha256": list_sets.digest_of(store, list_sets.set_key(in_force.number)),
        "lists": {name: [each.sequence, each.sha256] for name, each in in_force.lists.items()},
        "affected": affected,
    }
    issues = ", ".join(f"{name} {each.sequence}" for name, each in in_force.lists.items())
    return Entry(EventKind.TRUST, NEW_SET, None, detail, f"In force: {issues or 'none'}")


def _compare(store: Store, anchors: Directory, before: ListSet, after: ListSet) -> _Difference:
    def services(one: ListSet, other: ListSet) -> list[Service]:
        same = {each.index for each in other.lists.values()}
        differing = [each for each in one.lists.values() if each.index not in same]
        return list(list_sets.open_listing(store, differing))

    old, new = services(before, after), services(after, before)
    was, now = _histories(old), _histories(new)
    changed = [each for each in [*old, *new] if was[_identity(each)] != now[_identity(each)]]
    altered = [each for each in changed if was[_identity(each)]]
    # A new service can only help, unless it comes with a withdrawal.
    barred = [each for each in changed if not all(period.accepted for period in each.periods)]
    owners = {each.owner for each in [*altered, *barred]}
    kin = [each.certificate for each in [*old, *new] if each.owner in owners]
    both = list_sets.open_listing(store, {*before.lists.values(), *after.lists.values()})
    return _Difference(
        {each.certificate.fingerprint for each in altered},
        {each.fingerprint for each in _with_those_above(kin, both, anchors)},
        bool(changed),
    )


def _with_those_above(
    certificates: list[Certificate], listing: Listing, anchors: Directory
) -> set[Certificate]:
    """A document is found by its anchor, which may lie higher and belong to someone else."""
    found: set[Certificate] = set()
    waiting = list(certificates)
    while waiting:
        if (certificate := waiting.pop()) not in found:
            found.add(certificate)
            for name in certificate.subject, certificate.issuer:
                waiting += [each.certificate for each in listing.named(name)]
                waiting += anchors.named(name)
    return found


def _histories(services: Iterable[Service]) -> dict[tuple[str, bytes], set[object]]:
    """Only what can change a verdict. Whether something is qualified is never stored."""
    histories: dict[tuple[str, bytes], set[object]] = defaultdict(set)
    for service in services:
        history = tuple((each.start, each.kind, each.accepted) for each in service.periods)
        histories[_identity(service)].add((service.owner, service.certificate, history))
    return histories


def _identity(service: Service) -> tuple[str, bytes]:
    return service.certificate.subject, service.certificate.key_info
