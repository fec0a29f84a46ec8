"""Looks at documents as a pass would, but with cached data only and without writing anything."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from preservation.archive import queries
from preservation.archive.export import content_of
from preservation.archive.models import Document
from preservation.archive.queries import DocumentInfo
from preservation.errors import BlockedError, PreservationError
from preservation.evidence.report import Report, report
from preservation.evidence.terms import State
from preservation.pdf.reader import read_document
from preservation.text import day
from preservation.worker.bench import Appraisal, Bench


@dataclass(frozen=True)
class Intention:
    id: str
    name: str
    state: State
    deadline: datetime | None
    stamp: str | None  # why a time-stamp would be bought, if one would
    fetch: list[str]
    problem: str | None = None


def intentions(bench: Bench) -> Iterator[Intention]:
    now = bench.shift.started
    due = queries.documents_at(now).where(Document.next_attempt_at <= now)
    with bench.repository.database.read() as connection:
        for info in queries.list_documents(connection, due.order_by(*queries.by_urgency())):
            try:
                appraisal = _appraise(bench, info.id)
            except PreservationError as error:
                yield Intention(info.id, info.name, info.state, None, None, [], str(error))
                continue
            plan, wants = appraisal.plan, appraisal.judgement.wants
            deadline = plan.deadline.at if plan.deadline else None
            fetch = list(dict.fromkeys(map(str, wants)))
            yield Intention(info.id, info.name, info.state, deadline, plan.purpose, fetch)


def look_at(bench: Bench, info: DocumentInfo) -> tuple[DocumentInfo, Report | None]:
    """The document's signatures as they stand now, or else why it cannot be read."""
    try:
        return info, report(_appraise(bench, info.id).judgement)
    except BlockedError as error:
        return replace(info, state=State.BLOCKED, reason=str(error)), None
    except PreservationError as error:
        return replace(info, reason=str(error)), None


def next_step(info: DocumentInfo, now: datetime) -> str:
    when = (
        "The next pass"
        if info.next_attempt_at <= now
        else f"A pass from {day(info.next_attempt_at)} on"
    )
    match info.state:
        case State.BLOCKED:
            return f"Act on the reason. {when} then tries again."
        case State.LAPSED:
            return (
                f"{when} stamps it again, which stops further loss but cannot close the gap. "
                "Look for a copy that was stamped in time."
            )
        case State.UNPROVEN:
            return "Act on the reason if you can. The document is kept stamped either way."
        case State.PENDING:
            return f"Nothing, unless the reason names a fault. {when} goes on with it."
        case State.DUE:
            return f"Nothing, unless the reason names a fault. {when} renews it if a TSA can."
    return f"Nothing. It is renewed from {day(info.due_at or now)} on."


def _appraise(bench: Bench, document_id: str) -> Appraisal:
    content, _ = content_of(bench.repository, document_id, None)
    return bench.appraise(read_document(content, bench.passwords).evidence)
