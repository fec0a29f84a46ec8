"""What needs a person's attention. Alerts, `status --check` and the dashboard all tell this."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum
from typing import Any

from sqlalchemy import Connection, exists, func, select
from sqlalchemy.orm import aliased

from preservation.archive import tsa_accounts
from preservation.archive.database.properties import get_property
from preservation.archive.database.tables import Document, Event, WaitingLeaf, WatchedCertificate
from preservation.archive.documents.causes import ACKNOWLEDGED, NOT_ACKNOWLEDGED, with_open_problem
from preservation.archive.documents.queries import BY_DEADLINE
from preservation.archive.documents.schedule import AWAITS_LOST_TREE, PROTECTED_BY_RECORD
from preservation.archive.evidence_records.lost_trees import most_urgent_lost_tree
from preservation.archive.ledger import refusals
from preservation.archive.ledger.history import last_seal
from preservation.archive.settings import Settings
from preservation.archive.status.summary import ArchiveStatus
from preservation.archive.trust.list_status import refresh_problem
from preservation.archive.trust.watched_certificates import RevocationKind
from preservation.evidence.terms import Cause, ProblemKind, State, Verdict
from preservation.text import counted, day, instant

JOB_PROBLEMS = "problems of the last pass"
LEDGER_PROBLEM = "what the last check of the ledger found"
PASS_FAILURE = "why the last pass could not run"
RECORD_PROBLEM = "why the last pass left evidence records unstamped"
REPAIRS_NEEDED = "problems of the last pass that a repair ends"
REVOCATION_PROBLEM = "what the last check of the revocations found"
SETTINGS_PROBLEM = "why the last pass did not use the settings as they stand"
SOURCE_PROBLEM = "problem of the source {}"

_URGENT = timedelta(days=30)
_RESCUE_WARNING = timedelta(days=90)
_RESCUE_CRITICAL = timedelta(days=14)
_STEPS = (180, 90, 30, 14, 7, 3, 1)  # days left at which a condition counts as worse
_NEWS_FOR = timedelta(days=7)
_SILENT_FOR = timedelta(days=3)
_HEADLINES = {  # the kind of condition, and its words
    ProblemKind.DAMAGE: ("damage", "damaged in the store"),
    ProblemKind.BLOCKED: ("blocked", "blocked"),
    ProblemKind.UNSTAMPABLE: ("unstampable", "cannot be stamped"),
    ProblemKind.FAILED: ("failing", "failing to be renewed"),
    ProblemKind.NO_TSA_EXTENDS: ("no_tsa_extends", "due, but no TSA can extend their protection"),
}


class Severity(IntEnum):
    """The exit codes of monitoring plugins."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


@dataclass(frozen=True)
class Condition:
    kind: str
    severity: Severity
    text: str
    subject: str = ""  # which TSA or certificate, where there may be several
    count: int = 1
    urgency: int = 0


def conditions(
    connection: Connection, settings: Settings, status: ArchiveStatus
) -> list[Condition]:
    """The gravest first."""
    now = status.now
    found = [
        *_documents(connection, status),
        *_rescues(connection, now),
        *_lost_trees(connection, now),
        *_backlog(status),
        *_refusals(connection, now),
        *_evidence_records(connection, now),
        *_certificates(connection, now),
        *_tsas(connection, settings, now),
        *_forks(connection, now),
        *_upkeep(connection, settings, status),
    ]
    return sorted(found, key=lambda each: -each.severity)


def pass_failed(cause: str) -> Condition:
    return Condition("pass_failed", Severity.CRITICAL, f"A pass could not run. {cause}")


def bad_settings(cause: str) -> Condition:
    return Condition("settings", Severity.CRITICAL, cause, cause)


def _documents(connection: Connection, status: ArchiveStatus) -> Iterator[Condition]:
    if lapsed := status.states[State.LAPSED]:
        text = f"{counted(lapsed, 'document')} lapsed; see `preservation list --state lapsed`."
        yield Condition("lapse", Severity.CRITICAL, text, count=lapsed)
    if lost := _newly_unproven(connection, status.now):
        text = f"{counted(lost, 'document')} could be proved until recently, and no longer can; "
        text += "see `preservation list --state unproven`."
        yield Condition("proof_lost", Severity.CRITICAL, text, count=lost)
    if changed := _reassessed(connection, status.now):
        total, no_longer = sum(changed.values()), changed.get("no longer passes", 0)
        text = "This version of the program has changed the verdict of "
        text += counted(total, "document")
        text += f", of which {no_longer:,} passed before" if no_longer else ""
        text += "; see `preservation audit --kind reassessment`."
        severity = Severity.CRITICAL if no_longer else Severity.WARNING
        yield Condition("verdict_changed", severity, text, count=total)
    for problem in _HEADLINES:
        count = status.setbacks.get(problem)
        if count and problem is ProblemKind.BLOCKED:
            count = connection.scalar(select(func.count()).where(with_open_problem(problem)))
        if count:
            yield _unfinished(connection, problem, count, status.now)


def _reassessed(connection: Connection, now: datetime) -> dict[str, int]:
    """How many verdicts an upgrade has changed of late, by outcome."""
    recent = Event.kind == "reassessment", Event.at > now - _NEWS_FOR
    is_seen = exists().where(Document.id == Event.document_id, ACKNOWLEDGED)
    query = select(Event.outcome, func.count()).where(*recent, ~is_seen).group_by(Event.outcome)
    return dict(connection.execute(query).all())


def _newly_unproven(connection: Connection, now: datetime) -> int:
    """A pass stamps what has lapsed before it sends alerts, so the state alone would hide a loss."""
    earlier, first = aliased(Event), aliased(Event)
    # Intake judges offline, so what it passed counts as lost only if a deadline was missed.
    was_too_late = Event.detail["missed_deadline"].as_string().is_not(None)
    is_after_intake = exists().where(
        first.document_id == earlier.document_id, first.id < earlier.id, first.kind == "judgement"
    )
    passed = earlier.detail["verdict"].as_string() == Verdict.PASSED
    before = (
        select(earlier.outcome)
        .where(
            earlier.document_id == Event.document_id,
            earlier.id < Event.id,
            earlier.kind == "judgement",
            earlier.outcome.in_([State.PROTECTED, State.UNPROVEN]) | (passed & is_after_intake),
        )
        .order_by(earlier.id.desc())
        .limit(1)
        .scalar_subquery()
    )
    lost = (
        select(func.count(Event.document_id.distinct()))
        .join(Document, Document.id == Event.document_id)
        .where(
            Event.kind == "judgement",
            Event.outcome == State.UNPROVEN,
            Event.at > now - _NEWS_FOR,
            Document.state == State.UNPROVEN,
            NOT_ACKNOWLEDGED,
            was_too_late | (before != State.UNPROVEN),
        )
    )
    return connection.scalar(lost) or 0


def _unfinished(
    connection: Connection, problem: ProblemKind, count: int, now: datetime
) -> Condition:
    kind, words = _HEADLINES[problem]
    headline = f"{counted(count, 'document')} {words}"
    columns = select(Document.deadline, Document.problem, Document.reason)
    nearest = columns.where(with_open_problem(problem)).order_by(*BY_DEADLINE)
    first = connection.execute(nearest.limit(1)).one()
    return _counting_down(kind, count, headline, first.problem or first.reason, first.deadline, now)


def _counting_down(
    kind: str, count: int, headline: str, cause: str, deadline: datetime | None, now: datetime
) -> Condition:
    is_grave, urgency = kind == "damage", 0
    if deadline:
        left = max(deadline - now, timedelta(0))
        headline += f"; the nearest has {counted(left.days, 'day')} left"
        is_grave |= left < _URGENT
        urgency = _urgency(left)
    severity = Severity.CRITICAL if is_grave else Severity.WARNING
    return Condition(kind, severity, f"{headline}. {cause}", count=count, urgency=urgency)


def _rescues(connection: Connection, now: datetime) -> Iterator[Condition]:
    is_soon = (Document.rescue_by > now) & (Document.rescue_by <= now + _RESCUE_WARNING)
    soon = is_soon, Document.cause.is_distinct_from(Cause.LOST_TREE.value)
    if not (count := connection.scalar(select(func.count()).where(*soon))):
        return
    nearest = select(Document.id, Document.rescue_by, Document.remedy).where(*soon)
    for first in connection.execute(nearest.order_by(Document.rescue_by).limit(1)):
        left = first.rescue_by - now
        text = (
            f"The proof of {counted(count, 'document')} will be lost unless someone acts; "
            f"the nearest, {first.id[:12]}, has {counted(left.days, 'day')} left, "
            f"until {day(first.rescue_by)}. {first.remedy}"
        )
        severity = Severity.CRITICAL if left <= _RESCUE_CRITICAL else Severity.WARNING
        yield Condition("proof_at_risk", severity, text, count=count, urgency=_urgency(left))


def _lost_trees(connection: Connection, now: datetime) -> Iterator[Condition]:
    """Critical from the first day if a verdict hangs on one, since backups are not kept for ever."""
    if not (count := connection.scalar(select(func.count()).where(AWAITS_LOST_TREE))):
        if lost := most_urgent_lost_tree(connection, now):
            headline = "A hash tree is lost, which may hold earlier proofs than its documents show"
            yield _counting_down("lost_tree", 1, headline, lost.remedy, lost.restore_by, now)
        return
    nearest = select(Document.rescue_by, Document.remedy).where(AWAITS_LOST_TREE)
    first = connection.execute(nearest.order_by(Document.rescue_by.nulls_last()).limit(1)).one()
    text = f"The proof of {counted(count, 'document')} may lie in a hash tree that is lost"
    left = max(first.rescue_by - now, timedelta(0)) if first.rescue_by else None
    if left is not None:
        text += f"; the nearest has {counted(left.days, 'day')} left, until {day(first.rescue_by)}"
    urgency = _urgency(left or timedelta(0))
    yield Condition(
        "lost_tree", Severity.CRITICAL, f"{text}. {first.remedy}", count=count, urgency=urgency
    )


def _backlog(status: ArchiveStatus) -> Iterator[Condition]:
    backlog = status.backlog
    if not (backlog and backlog.deadline and backlog.in_time is False):
        return
    headline = f"{counted(backlog.remaining, 'document')} waiting for renewal"
    end = f"until {day(backlog.finishes_at)}" if backlog.finishes_at else "for ever"
    cause = (
        f"At the present rate that takes {end}, which is too late. Raise the TSA's `rate_limit`, "
        'add a TSA or workers, or set `renew_with = "evidence-records"`.'
    )
    count, deadline = backlog.remaining, backlog.deadline
    yield _counting_down("backlog", count, headline, cause, deadline, status.now)


def _refusals(connection: Connection, now: datetime) -> Iterator[Condition]:
    if count := refusals.count_open(connection, since=now - _NEWS_FOR):
        [newest] = refusals.list_open(connection, limit=1)
        text = f"{counted(count, 'file')} refused this week; see `preservation refusals`. "
        yield Condition(
            "refused", Severity.WARNING, f"{text}The newest: {newest.note}", count=count
        )


def _evidence_records(connection: Connection, now: datetime) -> Iterator[Condition]:
    """Only for documents that hang on them, and only while the last pass could not serve those."""
    if not (cause := get_property(connection, RECORD_PROBLEM)):
        return
    awaiting = select(WaitingLeaf.document_id).where(WaitingLeaf.is_awaited)
    stuck = (PROTECTED_BY_RECORD & (Document.due_at <= now)) | Document.id.in_(awaiting)
    query = select(func.count(), func.min(Document.deadline)).where(stuck)
    count, deadline = connection.execute(query).one()
    if count:
        headline = f"{counted(count, 'document')} waiting for an evidence record's token"
        yield _counting_down("record_token", count, headline, cause, deadline, now)


def _urgency(left: timedelta) -> int:
    return sum(left.days < step for step in _STEPS)


def _certificates(connection: Connection, now: datetime) -> Iterator[Condition]:
    news = select(Event.detail).where(
        Event.kind == "revocation", Event.outcome == "found", Event.at > now - _NEWS_FOR
    )
    yield from map(_revocation, connection.scalars(news))
    watched = WatchedCertificate
    silent = select(watched.fingerprint, watched.name).where(
        watched.not_after > now,
        watched.revoked_at.is_(None),
        watched.checked_at > now - _SILENT_FOR,
        watched.silent_since <= now - _SILENT_FOR,
    )
    for row in connection.execute(silent):
        text = (
            f'No one answers for the TSA certificate "{row.name}", so a revocation would go unseen.'
        )
        yield Condition("silent_ca", Severity.WARNING, text, row.fingerprint)


def _revocation(detail: dict[str, Any]) -> Condition:
    effect, name = detail.get("effect", RevocationKind.FOR_GOOD), f'"{detail["name"]}"'
    is_tsa = detail.get("is_tsa", True)
    what = f"The TSA certificate {name}" if is_tsa else f"The certificate {name} of a TSA's CA"
    text = f"{what} has been {effect}; {counted(detail['documents'], 'document')} rested on it."
    if effect == RevocationKind.RETIRED:
        text += " Its earlier time-stamps stay valid, and are renewed as soon as a TSA can do that."
        return Condition("retired_tsa", Severity.WARNING, text, detail["certificate"])
    kind = "held_tsa" if effect == RevocationKind.ON_HOLD else "revoked_tsa"
    return Condition(kind, Severity.CRITICAL, text, detail["certificate"])


def _tsas(connection: Connection, settings: Settings, now: datetime) -> Iterator[Condition]:
    for tsa in settings.tsa:
        state = tsa_accounts.tsa_state(connection, tsa.label)
        left = tsa_accounts.budget_left(tsa, state, now)
        kept = min(tsa_accounts.record_reserve(tsa), left or 0)
        if left is not None and tsa.budget and left - kept <= tsa.budget / 10:
            text = f"The TSA {tsa.label} has {left:,} of {tsa.budget:,} tokens left in its budget"
            text += f", and keeps {kept} of them for evidence records." if kept else "."
            yield Condition("budget", Severity.WARNING, text, tsa.label, urgency=int(left == kept))
        if state and state.failures >= tsa_accounts.FAILURES_BEFORE_PAUSE:
            text = f"The TSA {tsa.label} keeps failing: {state.problem}."
            yield Condition("tsa_failing", Severity.WARNING, text, tsa.label)


def _forks(connection: Connection, now: datetime) -> Iterator[Condition]:
    news = select(Event.detail).where(Event.kind == "fork", Event.at > now - _NEWS_FOR)
    for detail in connection.scalars(news):
        folder, severity = detail["folder"], Severity.WARNING
        text = (
            "The archive has met another history of itself, as after a restore without the replica. "
            f"Its documents are adopted, and its ledger is in {folder}. Check `preservation trust "
            "list` and `preservation policy show`, since its changes to those may not be in force."
        )
        if trees := sum(key.endswith(".tree") for key in detail["files"]):
            severity = Severity.CRITICAL
            text += (
                f" That folder also has {counted(trees, 'hash tree')} that cannot be used, since "
                "this history has others of the same numbers. Documents may lack their proof; see "
                "`preservation list --state unproven`."
            )
        yield Condition("fork", severity, text, folder)


def _upkeep(
    connection: Connection, settings: Settings, status: ArchiveStatus
) -> Iterator[Condition]:
    now, last = status.now, status.last_pass
    if last is None or not -timedelta(hours=1) < now - last < settings.pass_overdue_after:
        when = f"since {instant(last)}" if last else "yet"
        text = f"No pass has finished {when}; is the daemon running?"
        yield Condition("no_pass", Severity.CRITICAL, text)
    if failure := get_property(connection, PASS_FAILURE):
        yield pass_failed(failure)
    if problem := get_property(connection, SETTINGS_PROBLEM):
        yield bad_settings(problem)
    if problem := get_property(connection, LEDGER_PROBLEM):
        text = f"The ledger has failed its check; run `preservation verify`. {problem}"
        yield Condition("ledger", Severity.CRITICAL, text)
    if problem := get_property(connection, REVOCATION_PROBLEM):
        text = "The proof of a revocation is not safe in the store. Without it, documents that "
        text += f"rest on the revoked certificate may count as protected. {problem}"
        yield Condition("revocation_lost", Severity.CRITICAL, text)
    of_last_pass = (get_property(connection, key) for key in (REPAIRS_NEEDED, JOB_PROBLEMS))
    if problems := " ".join(filter(None, of_last_pass)):
        yield Condition("upkeep", Severity.WARNING, problems)
    for source in settings.source:
        if problem := get_property(connection, SOURCE_PROBLEM.format(source.name)):
            yield Condition("source", Severity.WARNING, problem, source.name)
    if settings.eu_trusted_lists and (problem := refresh_problem(connection)):
        yield Condition("trusted_lists", Severity.WARNING, problem)
    # By document, since each check that finds the damage is an event, and so is its repair.
    mended = select(func.count(Event.document_id.distinct())).where(
        Event.kind == "fixity",
        Event.outcome.in_(["damaged", "missing", "repaired"]),
        Event.at > now - _NEWS_FOR,
    )
    if not status.setbacks.get(ProblemKind.DAMAGE) and (count := connection.scalar(mended)):
        text = f"Damage was found in the files of {counted(count, 'document')} this week; "
        text += "check the disks. `preservation verify` tells whether any is left."
        yield Condition("damage", Severity.WARNING, text, "found", count)
    seal = last_seal(connection)
    until = seal and seal.protected_until
    if until and until < now + _URGENT:
        text = f"The ledger's last seal is good only until {day(until)}."
        yield Condition("seal", Severity.WARNING, text)
