"""The rules for evidence records: the plan for a document that they protect, and their renewal."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from preservation.evidence.check import Check, DataNeed
from preservation.evidence.findings import Limit, announced, earliest
from preservation.evidence.model import ValidationItem
from preservation.evidence.plan import (
    WAIT_FOR_NEWER_DATA,
    FetchFailures,
    Plan,
    Purpose,
    are_partners,
    awaited_data,
    data_deadlines,
    deadline_of,
    has_silent_ca,
    is_near,
    provider_of,
    rescue_of,
    unsettled_state,
)
from preservation.evidence.policy import Policy
from preservation.evidence.signatures.assessments import Assessment, Stamp
from preservation.evidence.signatures.judgement import Judgement, is_savable
from preservation.evidence.strategy import Strategy
from preservation.evidence.terms import State
from preservation.x509.certificate import Certificate

_NEXT_TREE_WITHIN = timedelta(days=2)  # there is one a day, and the passes may be as rare


def plan_by_record(
    judgement: Judgement,
    failures: FetchFailures,
    strategy: Strategy,
    *,
    is_original: bool,
    appends: bool,
    takes_data: bool,
) -> Plan:
    """`decision.Document` explains two of the flags. Without `takes_data`, the file stays as it is."""
    now, policy = judgement.now, judgement.policy
    awaited = tuple(awaited_data(judgement, failures))
    deadline, rescue = deadline_of(judgement, awaited), rescue_of(judgement, failures)
    newest = [each for each in judgement.record_stamps if each in judgement.outermost_stamps]
    dues = (renewal_date(each, now, policy, strategy) for each in newest)
    due_at = min(dues, default=None)
    may_gain_data = takes_data and (appends or _is_worth_rewriting(judgement))
    lacks_data = may_gain_data and _lacks_data(judgement, appends)
    # A file that is written anew leaves its records behind. If no time-stamp is bought for it, its
    # first proof is the record of the revision with the data, so that should be in its first tree.
    goes_first = is_original and not appends and strategy.by_record and not judgement.records
    embeds = lacks_data and _is_time_to_embed(judgement, awaited, deadline, is_original, goes_first)
    is_complete = _is_recorded(judgement) and not lacks_data
    if unsettled := unsettled_state(judgement, failures, awaited):
        state, reason = unsettled
    elif not is_complete:
        step = "its validation data to be appended" if embeds else "the next evidence record"
        state, reason = State.PENDING, f"Waiting for {step}."
    else:
        assert deadline is not None and due_at is not None, "a record counts"
        state, reason = State.DUE if due_at <= now else State.PROTECTED, announced(deadline)
    by_records = earliest(limit for each in newest for limit in limits_of(each, now, policy))
    is_settled = is_complete and not awaited and not rescue and deadline == by_records
    are_renewable = all(each.record.tree and each.stamps[-1].time for each in judgement.records)
    purpose = Purpose.DATA_ALONE if embeds else None
    return Plan(
        *(state, reason, purpose, deadline, due_at, awaited),
        rescue=rescue,
        by_record=True,
        only_renewal_left=is_settled and are_renewable,
        record_by=_record_by(judgement),
    )


def limits_of(stamp: Stamp, now: datetime, policy: Policy) -> list[Limit]:
    """All that ends the use of a record's newest token."""
    return [*stamp.check.limits, stamp.horizon(now, policy)]


def renewal_date(stamp: Stamp, now: datetime, policy: Policy, strategy: Strategy) -> datetime:
    """Of a record whose newest token this is. The rules are those for a document's stamp."""
    assert stamp.time is not None
    end = stamp.must_be_renewed_by(now, policy)
    return min(end, strategy.due_date(stamp.time, end))


class ChainRenewal(NamedTuple):
    due_at: datetime | None  # None if no token counts, so that none could help
    outlast: datetime | None  # what a renewal must do, to be worth its token


def chain_renewal(
    judgement: Judgement, failures: FetchFailures, strategy: Strategy
) -> ChainRenewal:
    """When the chain of tokens that a tree's records share needs another."""
    now, policy, (*earlier, last) = judgement.now, judgement.policy, judgement.record_stamps
    if last.is_open:  # it is waited for, as long as it would last
        last = replace(last, is_assumed=True)
    elif not last.time:
        return ChainRenewal(now if judgement.recorded_up_to else None, None)
    elif has_silent_ca(last.check, failures, now):
        return ChainRenewal(now, None)
    protecting = [last]
    if strategy.by_record and strategy.two_providers:
        protecting += [stamp for stamp in earlier[-1:] if are_partners(stamp, last)]
    due_at = min(renewal_date(stamp, now, policy, strategy) for stamp in protecting)
    assert last.time is not None
    if late_ends := [end for end in _ends_of_late_data(earlier, judgement) if end > last.time]:
        sooner = strategy.due_date(last.time, min(late_ends))
        if sooner < due_at:
            return ChainRenewal(sooner, None)
    return ChainRenewal(due_at, min(stamp.must_be_renewed_by(now, policy) for stamp in protecting))


def _ends_of_late_data(earlier: list[Stamp], judgement: Judgement) -> Iterator[datetime]:
    """Data that came too late for its own token lies under none, until the next renewal.

    While no token holds it, it is also lost when the certificate that it is about expires.
    """
    for stamp in earlier:
        if stamp.time and (path := stamp.check.path):
            yield from (limit.at for limit in stamp.check.data_limits)
            if any(not isinstance(item, Certificate) for item in judgement.late_data_of(stamp)):
                yield from (certificate.not_after for certificate, _ in path.links)


def data_for_last_token(judgement: Judgement) -> list[ValidationItem]:
    """What must go into a record's last token, before the next one covers it."""
    used = (item for stamp in judgement.best_case.record_stamps for item in stamp.check.used)
    return [item for item in used if item not in judgement.under_records]


def record_providers(
    stamps: Sequence[Stamp], now: datetime, policy: Policy, strategy: Strategy
) -> frozenset[str]:
    """Those with a token that would protect this record by itself, if all others fell.

    An earlier token can do that only until it would be due itself, and only if no data for the
    tokens before it came too late to lie under it.
    """

    def protects_alone(index: int, stamp: Stamp) -> bool:
        if not stamp.time or stamp.check.voided:
            return False
        if not stamp.covered_at:
            return True
        is_due = now >= renewal_date(stamp, now, policy, strategy)
        return not is_due and not _needs_data_of(stamps[:index], stamps[index:])

    return frozenset(
        provider_of(each) for index, each in enumerate(stamps) if protects_alone(index, each)
    )


def _needs_data_of(earlier: Sequence[Stamp], later: Sequence[Stamp]) -> bool:
    """The earlier tokens rest on a CRL or an OCSP response that only the later ones hold."""
    used = {item for each in earlier if each.time for item in each.check.used}
    used -= {item for each in earlier for item in each.token.signed.validation_data}
    held_later = (item for each in later for item in each.token.signed.validation_data)
    return any(item in used and not isinstance(item, Certificate) for item in held_later)


def is_lost(check: Check, now: datetime) -> bool:
    """Data that is still missing when its certificate has expired will hardly come."""
    too_late = (need.essential and need.certificate.not_after < now for need in check.needs)
    return not is_savable(check) or (bool(check.faults) and any(too_late))


def _is_worth_rewriting(judgement: Judgement) -> bool:
    """Not if that helps no signature, or would leave behind a record that one may yet need."""
    lost = [is_lost(each.check, judgement.now) for each in judgement.subjects]
    return not all(lost) and not (any(lost) and not all(each.time for each in judgement.records))


def _lacks_data(judgement: Judgement, appends: bool) -> bool:
    """Whoever checks the file brings the anchors, so those alone are not worth a revision."""
    paths = (check.path for each in judgement.all_assessments for check in each.checks)
    lacking = set(judgement.to_embed) - {path.top for path in paths if path and path.anchored}
    if appends:
        return bool(lacking)
    # A file is not written anew for its records' sake, nor for data that they already keep.
    own = (item for each in judgement.all_assessments for c in each.checks for item in c.used)
    return not (lacking - judgement.under_records).isdisjoint(own)


def rests_on_record_alone(judgement: Judgement) -> list[Assessment]:
    """The signatures of a rewritten file that have no time-stamp of their own."""
    bare = (each for each in judgement.subjects if not any(s.time for s in each.proving_stamps))
    return list(bare) if judgement.evidence.is_rewritten else []


def _record_by(judgement: Judgement) -> datetime | None:
    """Data that is stale at the first proof counts for nothing, and newer data means a new file."""
    unproved = (each for each in rests_on_record_alone(judgement) if not each.poe)
    stale_at = min((at for each in unproved for at in each.check.next_updates), default=None)
    return stale_at if stale_at and stale_at < judgement.now + _NEXT_TREE_WITHIN else None


def _is_recorded(judgement: Judgement) -> bool:
    return judgement.recorded_up_to > judgement.evidence.size


def _is_time_to_embed(
    judgement: Judgement,
    awaited: tuple[DataNeed, ...],
    deadline: Limit | None,
    is_original: bool,
    goes_first: bool,
) -> bool:
    """A file should gain its data once. So each signature needs its proof of existence first."""
    if any(is_near(each.at, judgement.now) for each in data_deadlines(judgement)):
        return True  # one signer's data will be gone before another has its proof
    has_proofs = is_original and all(each.poe or each.stamp for each in judgement.subjects)
    if not (goes_first or has_proofs or _is_recorded(judgement)):
        return False
    if not any(need.essential for need in awaited):
        return True
    now, times = judgement.now, filter(None, (each.time for each in judgement.records))
    has_waited = max(times, default=now) + WAIT_FOR_NEWER_DATA < now
    return has_waited or bool(deadline and is_near(deadline.at, now))
