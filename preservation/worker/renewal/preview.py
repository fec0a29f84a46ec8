"""Looks at documents as a pass would, but with cached data only and without writing anything."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from preservation.archive.database import queries, schedule
from preservation.archive.database.queries import DocumentInfo, RevisionInfo
from preservation.archive.records.export import content_of
from preservation.errors import BlockedError, PreservationError
from preservation.evidence.signatures.coverage import Coverage, coverage
from preservation.evidence.signatures.report import Report, report
from preservation.evidence.terms import State
from preservation.formats.registry import read_file
from preservation.text import day
from preservation.worker.services import Services
from preservation.worker.validation import Evaluation


@dataclass(frozen=True)
class PlannedWork:
    id: str
    name: str
    state: State
    deadline: datetime | None
    stamp: str | None  # why a time-stamp would be bought, if one would
    fetch: list[str]
    problem: str | None = None


@dataclass(frozen=True)
class DocumentDetail:
    """`report` and `coverage` are judged afresh, and are None if the document cannot be read."""

    document: DocumentInfo
    report: Report | None
    coverage: Coverage | None
    revisions: list[RevisionInfo]
    next_step: str


def planned_work(services: Services) -> Iterator[PlannedWork]:
    now = services.this_pass.started
    with services.repository.database.read() as connection:
        for info in schedule.due_documents(connection, now):
            try:
                evaluation = _evaluate(services, info.id)
            except PreservationError as error:
                yield PlannedWork(info.id, info.name, info.state, None, None, [], str(error))
                continue
            plan, needs = evaluation.plan, evaluation.judgement.needs
            deadline = plan.deadline.at if plan.deadline else None
            fetch = list(dict.fromkeys(map(str, needs)))
            yield PlannedWork(info.id, info.name, info.state, deadline, plan.purpose, fetch)


def look_at(services: Services, document_id: str) -> DocumentDetail:
    now = services.this_pass.started
    with services.repository.database.read() as connection:
        info = queries.document(connection, document_id, now)
        revisions = queries.revisions(connection, document_id)
    try:
        judgement = _evaluate(services, document_id).judgement
    except PreservationError as error:
        state = State.BLOCKED if isinstance(error, BlockedError) else info.state
        info = replace(info, state=state, reason=str(error))
        return DocumentDetail(info, None, None, revisions, _next_step(info, now))
    covered = coverage(judgement, info.added_at)
    return DocumentDetail(info, report(judgement), covered, revisions, _next_step(info, now))


def _next_step(info: DocumentInfo, now: datetime) -> str:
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


def _evaluate(services: Services, document_id: str) -> Evaluation:
    content, _ = content_of(services.repository, document_id, None)
    return services.validator.evaluate(read_file(content, services.passwords).evidence)
