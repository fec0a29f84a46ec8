"""Looks at documents as a pass would, but with cached data only. It records nothing but damage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

from preservation.archive.documents import queries, schedule, versions
from preservation.archive.documents.queries import DocumentInfo, RevisionInfo
from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.repository import Repository
from preservation.basics.errors import BlockedError, PasswordNeededError, PreservationError
from preservation.evidence.record_plan import records_prove_more
from preservation.evidence.signatures.coverage import Coverage, coverage
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.report import RecordReport, Report, report
from preservation.evidence.terms import Protection, State
from preservation.formats.interface import SignedFile
from preservation.formats.registry import read_file
from preservation.text import day
from preservation.worker.renewal.by_record import evaluate_with_records, is_kept_by_record
from preservation.worker.validation import Evaluation, Validator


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
    evidence_record: RecordReport | None = None  # its latest, also if `report` does without it
    version_note: str | None = None


@dataclass(frozen=True)
class Examination:
    """A document's details with the judgements behind them, unless it cannot be read."""

    detail: DocumentDetail
    evaluation: Evaluation | None = None  # that gives its verdict
    every_proof: Judgement | None = None  # with its evidence records, needed or not
    needs_password: bool = False


@dataclass(frozen=True)
class Preview:
    repository: Repository
    passwords: Sequence[str]
    validator: Validator
    now: datetime

    def planned_work(self) -> Iterator[PlannedWork]:
        with self.repository.database.read() as connection:
            for info in schedule.due_documents(connection, self.now):
                try:
                    evaluation = self._evaluate(*self._open(info.id, dry_run=True), info)
                except PreservationError as error:
                    yield PlannedWork(info.id, info.name, info.state, None, None, [], str(error))
                    continue
                plan, needs = evaluation.plan, evaluation.judgement.needs
                deadline = plan.deadline.at if plan.deadline else None
                fetch = list(dict.fromkeys(map(str, needs)))
                stamp = None if plan.by_record else plan.purpose
                yield PlannedWork(info.id, info.name, info.state, deadline, stamp, fetch)

    def examine(self, document_id: str) -> Examination:
        with self.repository.database.read() as connection:
            info = queries.document(connection, document_id, self.now)
            revisions = queries.revisions(connection, document_id)
            note = versions.in_words(connection, info.id, info.previous_version, info.next_versions)
        try:
            document, records = self._open(document_id)
            evaluation = self._evaluate(document, records, info)
            every_proof = evaluate_with_records(document, records, self.validator).judgement
        except PreservationError as error:
            state = State.BLOCKED if isinstance(error, BlockedError) else info.state
            with self.repository.database.read() as connection:  # damage has made it due
                info = queries.document(connection, document_id, self.repository.clock.now())
            info = replace(info, state=state, reason=str(error))
            next_step = _next_step(info, self.repository.clock.now())
            detail = DocumentDetail(info, None, None, revisions, next_step, None, note)
            return Examination(detail, needs_password=isinstance(error, PasswordNeededError))
        covered = coverage(every_proof, info.added_at)
        next_step, record = _next_step(info, self.now), report(every_proof).evidence_record
        result = report(evaluation.judgement)
        detail = DocumentDetail(info, result, covered, revisions, next_step, record, note)
        return Examination(detail, evaluation, every_proof)

    def _open(
        self, document_id: str, *, dry_run: bool = False
    ) -> tuple[SignedFile, DocumentRecords]:
        records = DocumentRecords.at_revision(
            self.repository, TreeReader(self.repository), document_id, dry_run=dry_run
        )
        return read_file(records.content, self.passwords), records

    def _evaluate(
        self, document: SignedFile, records: DocumentRecords, info: DocumentInfo
    ) -> Evaluation:
        carried = partial(evaluate_with_records, document, records, self.validator)
        if (
            is_kept_by_record(document, self.validator)
            or info.protected_by == Protection.EVIDENCE_RECORD
        ):
            return carried()
        alone = self.validator.evaluate(document.evidence)
        if alone.judgement.faults or alone.judgement.lapse:
            other = carried()
            return other if records_prove_more(alone.judgement, other.judgement) else alone
        return alone


def _next_step(info: DocumentInfo, now: datetime) -> str:
    next_at = info.next_attempt_at
    when = "The next pass" if next_at <= now else f"A pass from {day(next_at)} on"
    if info.protected_by == Protection.EVIDENCE_RECORD and info.state in (
        State.DUE,
        State.PROTECTED,
    ):
        return f"Nothing. Its evidence record is renewed from {day(info.due_at or now)} on."
    match info.state:
        case State.BLOCKED:
            return f"Act on the reason. {when} then tries again."
        case State.LAPSED:
            return (
                f"{when} stamps it again, which stops further loss but cannot close the gap. "
                "Look for a copy that was stamped in time."
            )
        case State.UNPROVEN if info.acknowledged:
            return "Nothing. It stays unproven, and is kept stamped."
        case State.UNPROVEN if info.cause and info.cause.is_final:
            return (
                "No trust anchor would make it pass. Look for a better copy, or acknowledge it. "
                "The document is kept stamped either way."
            )
        case State.UNPROVEN:
            return "Act on the reason if you can. The document is kept stamped either way."
        case State.PENDING:
            return f"Nothing, unless the reason names a fault. {when} goes on with it."
        case State.DUE:
            return f"Nothing, unless the reason names a fault. {when} renews it if a TSA can."
    return f"Nothing. It is renewed from {day(info.due_at or now)} on."
