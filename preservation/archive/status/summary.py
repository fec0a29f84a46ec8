"""The counts that `status`, the overview, the API and the metrics all give."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, desc, func, select

from preservation.archive.database.properties import get_property, get_time
from preservation.archive.database.tables import Document, PolicyVersion, Tree, WaitingLeaf
from preservation.archive.documents import backlog, integrity, providers
from preservation.archive.documents.backlog import Backlog
from preservation.archive.documents.queries import (
    CODE_OF_LAST_PASS,
    LAST_PASS,
    judged_by_other_code,
)
from preservation.archive.evidence_records.lost_trees import most_urgent_lost_tree
from preservation.evidence.terms import DAILY, State


@dataclass(frozen=True)
class ArchiveStatus:
    now: datetime
    documents: int
    states: dict[State, int]
    warned: int  # documents with a warning
    awaiting_reassessment: int  # last judged by another version of the program
    next_deadline: datetime | None
    next_work: datetime | None
    last_pass: datetime | None
    setbacks: dict[str, int]  # documents whose last attempt did not finish, by cause
    policy_version: int
    policy_name: str
    backlog: Backlog | None  # while renewal has more to do than it has got through


@dataclass(frozen=True)
class ArchiveSummary(ArchiveStatus):
    """With what one more fault would hurt. That raises no alert, so a pass does not count it."""

    one_provider: int  # documents whose proof rests on one time-stamp provider alone
    one_copy: int  # documents that no replica has in full


def summary(connection: Connection, now: datetime) -> ArchiveSummary:
    return ArchiveSummary(
        **vars(status(connection, now)),
        one_provider=providers.count_on_one_provider(connection, now),
        one_copy=integrity.count_uncopied(connection),
    )


def status(connection: Connection, now: datetime) -> ArchiveStatus:
    def count(*conditions: ColumnElement[bool]) -> int:
        return connection.scalar(select(func.count()).select_from(Document).where(*conditions)) or 0

    # Counted range by range on an index, which is much faster than grouping by `state_at`.
    states = dict.fromkeys(State, 0)
    for state in State:
        stored = Document.state == state.value
        lapsed = 0 if state is State.BLOCKED else count(stored, Document.protected_until <= now)
        states[state] += count(stored) - lapsed
        states[State.LAPSED] += lapsed
    states[State.DUE] = count(
        Document.state == State.PROTECTED.value,
        Document.protected_until > now,
        Document.due_at <= now,
    )
    states[State.PROTECTED] -= states[State.DUE]

    setbacks = select(Document.problem_kind, func.count()).where(Document.problem_kind > "")
    policies = select(PolicyVersion.version, PolicyVersion.name)
    version, name = connection.execute(policies.order_by(desc("version")).limit(1)).one()
    next_deadline = select(func.min(Document.deadline)).where(Document.deadline > now)
    lost = most_urgent_lost_tree(connection, now)
    deadlines = connection.scalar(next_deadline), lost.restore_by if lost else None
    next_work = _next_work(connection, now)
    return ArchiveStatus(
        now=now,
        documents=sum(states.values()),
        states=states,
        warned=count(Document.warnings.is_not(None)),
        awaiting_reassessment=count(_awaits_reassessment(connection)),
        next_deadline=min(filter(None, deadlines), default=None),
        next_work=next_work and max(next_work, now),
        last_pass=get_time(connection, LAST_PASS),
        setbacks={
            k: n for k, n in connection.execute(setbacks.group_by(Document.problem_kind)) if k
        },
        policy_version=version,
        policy_name=name,
        backlog=backlog.current(connection, now),
    )


def _next_work(connection: Connection, now: datetime) -> datetime | None:
    """A tree that a pass has failed to stamp is tried in each, and has its own alert."""
    times = [connection.scalar(select(func.min(Tree.due_at)))]
    if connection.scalar(select(WaitingLeaf.subject).limit(1)):
        last = connection.scalar(select(func.max(Tree.stamped_at)).where(~Tree.is_renewal))
        times.append(last + DAILY if last else now)
    last_pass = get_time(connection, LAST_PASS)
    untried = [each for each in times if each and not (last_pass and each <= last_pass)]
    for_documents = connection.scalar(select(func.min(Document.next_attempt_at)))
    return min(filter(None, [for_documents, *untried]), default=None)


def _awaits_reassessment(connection: Connection) -> ColumnElement[bool]:
    """By the last pass's version: working out our own would load every parser."""
    version = get_property(connection, CODE_OF_LAST_PASS)
    return judged_by_other_code(version) if version else Document.code_version == ""
