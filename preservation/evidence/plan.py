"""From a judgement to the next step: stamp now, wait for data, or sleep until it is due."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum, auto
from typing import NamedTuple

from preservation.evidence.check import Check, DataKind, DataNeed
from preservation.evidence.findings import Limit, announced, earliest
from preservation.evidence.signatures.assessments import Assessment, Stamp
from preservation.evidence.signatures.changes import UPKEEP
from preservation.evidence.signatures.judgement import Judgement, is_savable
from preservation.evidence.strategy import Strategy
from preservation.evidence.terms import DAILY, MARGIN, State
from preservation.text import day
from preservation.x509.certificate import Certificate

# A signature that has its proof of existence may wait this long for its CA's next publication,
# which saves a token, provided that its deadline is at least MARGIN away.
WAIT_FOR_NEWER_DATA = timedelta(days=14)
# A CA whose last answer has been stale for this long may have gone for good.
SILENCE = timedelta(days=7)
# After each stamp, a CA that does not answer for an expired certificate is asked for this long.
ASK_AFTER_EXPIRY_FOR = timedelta(days=30)
# Two stamps stand in for each other only if they were made this close together.
PAIR_WITHIN = timedelta(days=30)
SHORTEST_PAUSE = timedelta(minutes=10)  # between two tries


class Purpose(StrEnum):
    """Why a revision is made."""

    FIRST_STAMP = "first time-stamp"
    REPLACEMENT = "the newest time-stamp does not count"
    VALIDATION_DATA = "new validation data"
    SILENT_CA = "the TSA's CA no longer answers"
    SECOND_TSA = "second TSA"
    RENEWAL = "renewal"
    REQUEST = "asked for"
    DATA_ALONE = "validation data, for an evidence record to cover"


class FailureKind(StrEnum):
    NOT_ASKED = auto()  # offline
    NOT_YET = auto()  # the CA answered, with older data than is needed
    OUTAGE = auto()
    # An outage, but the certificate has expired, and its CA may be long gone.
    OUTAGE_AFTER_EXPIRY = auto()
    FOR_GOOD = auto()  # until a person changes something


@dataclass(frozen=True)
class FetchFailure:
    """Why a need was not met."""

    kind: FailureKind
    detail: str


FetchFailures = Mapping[tuple[bool, Certificate], FetchFailure]  # by `DataNeed.key`


@dataclass(frozen=True)
class Plan:
    state: State
    reason: str
    purpose: Purpose | None  # of the stamp that is needed now, if one is
    deadline: Limit | None  # by when something must have been done
    due_at: datetime | None
    awaited: tuple[DataNeed, ...]  # data to ask for again soon
    # A new stamp is worth its token only if it lasts beyond this, and is not from this provider.
    outlast: datetime | None = None
    avoid: str | None = None
    is_urgent: bool = False  # better an open stamp than none
    rescue: Limit | None = None  # by when a person could still save a proof, and how
    by_record: bool = False  # evidence records renew it, and its `purpose` costs no token
    only_renewal_left: bool = False  # of those records: nothing else can run out or is awaited
    record_by: datetime | None = None  # when a record must cover it, if a day's wait is too long
    providers: frozenset[str] = frozenset()  # see `own_providers`

    @property
    def is_for_second_provider(self) -> bool:
        """The stamp that it wants only stands by, in case the other provider's should fall."""
        return self.avoid is not None

    def next_look(self, now: datetime, has_just_gained_revision: bool) -> datetime:
        """Whatever waits is looked at again within a day."""
        # The longer a CA has made us wait, the longer we leave it.
        waits = (min(DAILY, now - need.after) if need.after else DAILY for need in self.awaited)
        retries = [now + wait for wait in waits]
        if self.purpose:
            retries.append(now + DAILY if has_just_gained_revision else now)
        retries = [self.in_time(retry, now) for retry in retries]
        if self.rescue and self.rescue.at > now:  # from then on its cause is another
            retries.append(self.rescue.at)
        due_at = self.due_at
        if self.by_record:  # the trees are renewed without the document, and wake it if they must
            due_at = self.deadline.at if self.deadline and self.deadline.at > now else None
        return min(filter(None, [*retries, due_at]), default=now + DAILY)

    def in_time(self, retry: datetime, now: datetime) -> datetime:
        """Tries come closer together as the deadline nears."""
        if self.deadline is None or self.deadline.at <= now:
            return retry
        return min(retry, now + max((self.deadline.at - now) / 2, SHORTEST_PAUSE))


class _Step(NamedTuple):
    purpose: Purpose | None
    due_at: datetime | None = None
    outlast: datetime | None = None
    avoid: str | None = None


def provider_of(stamp: Stamp) -> str:
    """Who stands behind a token: two TSAs are independent only if this differs."""
    assert stamp.check.path is not None
    path = stamp.check.path
    by_anchor = f"{path.certificates[0].organisation}/{path.top.fingerprint}"
    return stamp.check.listed_provider or by_anchor  # a list may name each unit of one TSA


def own_providers(judgement: Judgement, strategy: Strategy) -> frozenset[str]:
    """Those whose document time-stamp would protect the file by itself, if all others fell."""
    newest = judgement.protecting.stamp if judgement.protecting else None
    stamps = (newest, _partner(judgement, strategy))
    return frozenset(provider_of(each) for each in stamps if each)


def make_plan(judgement: Judgement, failures: FetchFailures, strategy: Strategy) -> Plan:
    awaited = tuple(awaited_data(judgement, failures))
    deadline = deadline_of(judgement, awaited, _partner(judgement, strategy))
    step = _next_step(judgement, failures, strategy)
    purpose, due_at, outlast, avoid = step
    if judgement.open_stamp:
        # A token that can be checked is always worth having. Another open one is worth only as
        # much as it would be if this one counted.
        step = _next_step(judgement.best_case, failures, strategy)
        outlast = step.outlast
    may_wait = purpose in (Purpose.FIRST_STAMP, Purpose.VALIDATION_DATA)
    if may_wait and _worth_waiting(judgement, failures, deadline):
        purpose = None
    state, reason = _state(judgement, failures, awaited, purpose, deadline)
    is_urgent, rescue = _is_urgent(judgement.best_case, step), rescue_of(judgement, failures)
    return Plan(
        *(state, reason, purpose, deadline, due_at, awaited, outlast, avoid, is_urgent, rescue),
        providers=own_providers(judgement, strategy),
    )


def is_near(deadline: datetime, now: datetime) -> bool:
    return now < deadline <= now + MARGIN


def _next_step(judgement: Judgement, failures: FetchFailures, strategy: Strategy) -> _Step:
    now, protecting = judgement.now, judgement.protecting
    purpose = _incomplete(judgement) or _silent_ca(judgement, failures)
    if not (protecting and protecting.stamp and protecting.stamp.time):
        return _Step(purpose)
    partner = _partner(judgement, strategy)
    stamps = [protecting.stamp, partner] if partner else [protecting.stamp]
    policy = judgement.policy
    ends = sorted((stamp.must_be_renewed_by(now, policy), provider_of(stamp)) for stamp in stamps)
    dues = [min(end, strategy.due_date(protecting.stamp.time, end)) for end, _ in ends]
    if purpose:
        return _Step(purpose, dues[0])
    if now >= dues[-1]:
        return _Step(Purpose.RENEWAL, dues[0], outlast=ends[-1][0])
    if now >= dues[0]:
        # Only the weaker of a pair is due, and the stronger one's TSA cannot mend that.
        return _Step(Purpose.RENEWAL, dues[0], outlast=ends[0][0], avoid=ends[-1][1])
    if strategy.two_providers and partner is None:
        return _Step(Purpose.SECOND_TSA, dues[0], avoid=provider_of(protecting.stamp))
    return _Step(None, dues[0])


def _is_urgent(best_case: Judgement, step: _Step) -> bool:
    """A proof would soon be lost without this stamp. A second provider's only guards against that."""
    if step.purpose is None or step.avoid:
        return False
    limits = stamp_deadlines(best_case)
    if step.purpose is Purpose.SILENT_CA and best_case.protecting:
        limits += best_case.protecting.check.data_limits
    return any(is_near(limit.at, best_case.now) for limit in limits)


def rescue_of(judgement: Judgement, failures: FetchFailures) -> Limit | None:
    """Data that we cannot get by ourselves, and that the verdict hangs on."""
    limits = []
    for need, check in missing_data(judgement):
        failure = failures.get(need.key)
        if failure and failure.kind not in (FailureKind.NOT_ASKED, FailureKind.NOT_YET):
            faults = sorted(check.faults, key=lambda fault: not fault.curable)
            first, *others = dict.fromkeys(fault.sentence for fault in faults)
            remedy = " ".join([first, failure.detail, *others])
            limits.append(Limit(need.last_chance(judgement.now), remedy))
    return earliest(limits)


def awaited_data(judgement: Judgement, failures: FetchFailures) -> list[DataNeed]:
    """Needs that can still be met, and that are worth another look tomorrow."""
    covered_stamps = [each.check for each in judgement.stamps if each.covered_at and each.time]
    worthwhile = {need for check in covered_stamps for need in check.needs}
    worthwhile.update(judgement.saving_needs)
    passing = (each.check for each in judgement.subjects if not each.check.faults)
    worthwhile.update(need for check in passing for need in check.needs if need.is_expected)
    worthwhile.update(need for need in judgement.needs if need.kind is DataKind.ISSUER)
    protecting = judgement.protecting
    stamped = protecting.stamp.time if protecting and protecting.stamp else None
    awaited = []
    for need in judgement.needs:
        kind = failures[need.key].kind if need.key in failures else None
        if kind is FailureKind.FOR_GOOD or not (need.essential or need in worthwhile):
            continue
        if kind is not FailureKind.OUTAGE_AFTER_EXPIRY:
            awaited.append(need)
        elif stamped and judgement.now < stamped + ASK_AFTER_EXPIRY_FOR:
            awaited.append(replace(need, essential=False))
    return awaited


def _incomplete(judgement: Judgement) -> Purpose | None:
    """Why the evidence needs a stamp whatever the date."""
    protecting = judgement.protecting
    if not judgement.assessments or judgement.assessments[-1].stamp is None:
        return Purpose.FIRST_STAMP
    if protecting is not judgement.assessments[-1]:
        return Purpose.REPLACEMENT
    if any(change.kind not in UPKEEP for change in protecting.changes):
        return Purpose.FIRST_STAMP
    return Purpose.VALIDATION_DATA if judgement.has_uncovered_data else None


def _silent_ca(judgement: Judgement, failures: FetchFailures) -> Purpose | None:
    assert judgement.protecting is not None
    is_silent = has_silent_ca(judgement.protecting.check, failures, judgement.now)
    return Purpose.SILENT_CA if is_silent else None


def has_silent_ca(check: Check, failures: FetchFailures, now: datetime) -> bool:
    """The last answer about a stamp's TSA must be covered before it can no longer be checked."""
    silent = any(
        need.stale_at is not None
        and need.stale_at + SILENCE < now
        and need.key in failures
        and failures[need.key].kind is not FailureKind.NOT_ASKED
        for need in check.needs
    )
    first_to_end = earliest([*check.limits, *check.data_limits])
    return silent and first_to_end not in check.limits


def _partner(judgement: Judgement, strategy: Strategy) -> Stamp | None:
    """The stamp just before the newest, if it could take over should that one's TSA fall."""
    if not strategy.two_providers or len(judgement.assessments) < 2:
        return None
    before, protecting = judgement.assessments[-2:]
    if before.stamp and protecting.stamp and are_partners(before.stamp, protecting.stamp):
        return None if judgement.uncovered_by(before) else before.stamp
    return None


def are_partners(earlier: Stamp, later: Stamp) -> bool:
    """Each stands in for the other's TSA. A revoked one counts only thanks to the later one."""
    if not (earlier.time and later.time) or earlier.check.voided:
        return False
    return provider_of(earlier) != provider_of(later) and later.time - earlier.time <= PAIR_WITHIN


def _horizon(stamp: Stamp, judgement: Judgement) -> Limit:
    return stamp.horizon(judgement.now, judgement.policy)


def deadline_of(
    judgement: Judgement, awaited: tuple[DataNeed, ...], partner: Stamp | None = None
) -> Limit | None:
    limits = [judgement.limit or judgement.lapse, *stamp_deadlines(judgement)]
    limits.append(_horizon(partner, judgement) if partner else None)
    needed = [need for need in awaited if need.essential]
    for need in (*needed, *(need for need, _ in missing_data(judgement))):
        expiry = need.last_chance(judgement.now)
        if expiry > judgement.now:
            limits.append(Limit(expiry, f"{need} can no longer be had"))
    return earliest(limits)


def _worth_waiting(judgement: Judgement, failures: FetchFailures, deadline: Limit | None) -> bool:
    """Stamping now would only mean stamping again when the signer's newer data appears."""
    now = judgement.now
    if deadline is None or deadline.at < now + MARGIN:
        return False
    if not all(each.poe and not each.check.hopeless for each in judgement.subjects):
        return False
    if not all(stamp.time for stamp in judgement.stamps[-1:]):
        return False
    return any(
        need.essential
        and need.kind is DataKind.NEWER_STATUS
        and need.key in failures
        and failures[need.key].kind is FailureKind.NOT_YET
        and now < (need.after or now) + WAIT_FOR_NEWER_DATA
        for need in judgement.needs
    )


def _state(
    judgement: Judgement,
    failures: FetchFailures,
    awaited: tuple[DataNeed, ...],
    purpose: Purpose | None,
    deadline: Limit | None,
) -> tuple[State, str]:
    if unsettled := unsettled_state(judgement, failures, awaited):
        return unsettled
    if purpose not in (None, Purpose.RENEWAL):
        return State.PENDING, f"A document time-stamp is scheduled ({purpose})."
    assert deadline is not None, "complete evidence has a time-stamp that counts"
    if retired := judgement.protecting and judgement.protecting.check.retired:
        return State.DUE, f"On {day(retired.at)}, the {retired.cause}; another TSA must stamp it."
    return State.DUE if purpose else State.PROTECTED, announced(deadline)


def unsettled_state(
    judgement: Judgement, failures: FetchFailures, awaited: tuple[DataNeed, ...]
) -> tuple[State, str] | None:
    """The state, if it is one that no new stamp would change."""
    needed = [need for need in awaited if need.essential]
    if judgement.lapse:
        return State.LAPSED, judgement.lapse.cause
    on_its_way = [
        need for need in needed if not _has_outlived_its_ca(need, failures, judgement.now)
    ]
    faults = ((fault, each) for each in judgement.subjects if (fault := judgement.fault_of(each)))
    for fault, subject in sorted(faults, key=lambda pair: pair[0].indication.rank):
        if not _may_yet_pass(subject, judgement, on_its_way):
            unmet = [need for need in subject.check.needs if fault.curable and need.essential]
            return State.UNPROVEN, fault.sentence + _explained(unmet, failures)
    if stamp := judgement.open_stamp:
        lacking = [need for need in stamp.check.needs if need.kind is DataKind.STATUS][:1]
        waiting = "".join(f" Waiting for {need}." for need in lacking)
        opening = "Its newest time-stamp is open: it is kept, but does not count yet."
        return State.PENDING, opening + waiting + _explained(lacking, failures)
    if needed:
        return State.PENDING, f"Waiting for {needed[0]}.{_explained(needed[:1], failures)}"
    return None


def _has_outlived_its_ca(need: DataNeed, failures: FetchFailures, now: datetime) -> bool:
    """It is still asked for, but only a new certificate for that CA can make the answer count."""
    was_asked = need.key in failures and failures[need.key].kind is not FailureKind.NOT_ASKED
    return was_asked and need.issuer is not None and need.issuer.not_after < now


def _may_yet_pass(subject: Assessment, judgement: Judgement, needed: list[DataNeed]) -> bool:
    """Data is on its way, for the signature itself or for a stamp that would prove it earlier."""
    lasting = [fault for fault in subject.check.faults if not fault.curable]
    if not lasting and not set(needed).isdisjoint(subject.check.needs):
        return True
    return all(fault.indication.is_for_want_of_proof for fault in lasting) and any(
        stamp.time is None
        and not stamp.check.hopeless
        and not set(needed).isdisjoint(stamp.check.needs)
        for stamp in judgement.stamps
    )


def _explained(needs: list[DataNeed], failures: FetchFailures) -> str:
    details = [failures[need.key].detail for need in needs if need.key in failures]
    return f" {details[0]}".rstrip() if details else ""


def stamp_deadlines(judgement: Judgement) -> list[Limit]:
    """When something that holds, or may yet hold, is lost unless another stamp covers it."""
    horizons = (
        each.horizon(judgement.now, judgement.policy) for each in judgement.outermost_stamps
    )
    return [*judgement.limits_of(is_savable), *horizons, *data_deadlines(judgement)]


def data_deadlines(judgement: Judgement) -> list[Limit]:
    """A signer's revocation data must be kept by then: CAs forget a certificate that has expired."""
    subjects = [each for each in judgement.subjects if is_savable(each.check)]
    if (protecting := judgement.protecting) is None:
        subjects = [each for each in subjects if _rests_on_outside_data(each, judgement)]
    elif protecting.poe or not judgement.has_uncovered_data:
        return []
    return [
        Limit(signer.not_after, f"the revocation data for {signer} can no longer be had")
        for each in subjects
        if (signer := each.signature.signed.signer) and signer.not_after > judgement.now
    ]


def _rests_on_outside_data(subject: Assessment, judgement: Judgement) -> bool:
    """Without a proof of existence, the end of the certificate is its deadline anyway."""
    held = judgement.source_of(subject)[0].positions
    data = (item for item in subject.check.used if not isinstance(item, Certificate))
    return subject.poe is not None and any(item not in held for item in data)


def missing_data(judgement: Judgement) -> Iterator[tuple[DataNeed, Check]]:
    """What the verdict hangs on, and can be had only until its certificate expires."""
    for check in judgement.undecided:
        lacks_issuer = check.path is not None and not check.path.is_whole
        needed = [
            each
            for each in check.needs
            if each.essential or (lacks_issuer and each.kind is DataKind.ISSUER)
        ]
        lacking = [each for each in needed if each.kind is not DataKind.NEWER_STATUS]
        if not lacking and any(fault.curable for fault in check.faults):
            lacking = needed  # under strict rules, the data that there is may be too old
        yield from ((need, check) for need in lacking if need.certificate.not_after > judgement.now)
