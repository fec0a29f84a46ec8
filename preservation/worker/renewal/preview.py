"""Looks at documents as a pass would, but with cached data only. It records nothing but damage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

from preservation.archive import tsa_accounts
from preservation.archive.database.properties import would_have_changed
from preservation.archive.documents import queries, schedule, versions
from preservation.archive.documents.queries import DocumentInfo, RevisionInfo
from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.repository import Repository
from preservation.basics.errors import BlockedError, PasswordNeededError, PreservationError
from preservation.evidence.decision import (
    AppendStamp,
    Decision,
    Progress,
    TokenRefusal,
    Validation,
    decide,
)
from preservation.evidence.signatures.coverage import Coverage, coverage
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.report import RecordReport, Report, report
from preservation.evidence.terms import Protection, State
from preservation.formats.registry import read_document
from preservation.text import day
from preservation.worker.renewal.due import due_for_new_settings
from preservation.worker.validation import JudgedDocument, Validator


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
    validation: Validation | None = None  # that gives its verdict
    every_proof: Judgement | None = None  # with its evidence records, needed or not
    needs_password: bool = False


@dataclass(frozen=True)
class Preview:
    repository: Repository
    passwords: Sequence[str]
    validator: Validator
    now: datetime

    def planned_work(self) -> Iterator[PlannedWork]:
        """Each document that is due. It counts on a TSA's answer, unless all budgets are spent."""
        tsas = self.repository.settings.tsa
        with self.repository.database.read() as connection:
            tokens_left = tsa_accounts.budgeted_tokens(connection, tsas, self.now)
            changed = partial(would_have_changed, connection)
            woken = due_for_new_settings(self.repository.config, self.validator, changed)
            for info in schedule.due_documents(connection, self.now, woken):
                refusal = TokenRefusal(is_budget_spent=True) if tokens_left == 0 else None
                try:
                    decision = self._decide(self._open(info.id, dry_run=True), info, refusal)
                except PreservationError as error:
                    yield PlannedWork(info.id, info.name, info.state, None, None, [], str(error))
                    continue
                action, deadline = decision.action, decision.plan.deadline
                stamp = action.purpose if isinstance(action, AppendStamp) else None
                if stamp and tokens_left:
                    tokens_left -= 1
                fetch = list(dict.fromkeys(map(str, decision.judgement.needs)))
                yield PlannedWork(
                    info.id, info.name, info.state, deadline.at if deadline else None, stamp, fetch
                )

    def examine(self, document_id: str) -> Examination:
        with self.repository.database.read() as connection:
            info = queries.document(connection, document_id, self.now)
            revisions = queries.revisions(connection, document_id)
            note = versions.in_words(connection, info.id, info.previous_version, info.next_versions)
        try:
            document = self._open(document_id)
            decision, every_proof = self._decide(document, info), document.with_records.judgement
        except PreservationError as error:
            state = State.BLOCKED if isinstance(error, BlockedError) else info.state
            with self.repository.database.read() as connection:  # damage has made it due
                info = queries.document(connection, document_id, self.repository.clock.now())
            info = replace(info, state=state, reason=str(error))
            next_step = _next_step(info, self.repository.clock.now())
            detail = DocumentDetail(info, None, None, revisions, next_step, None, note)
            return Examination(detail, needs_password=isinstance(error, PasswordNeededError))
        spans = coverage(every_proof, info.added_at)
        next_step, record = _next_step(info, self.now), report(every_proof).evidence_record
        result = replace(report(decision.judgement), warnings=decision.warnings)
        detail = DocumentDetail(info, result, spans, revisions, next_step, record, note)
        return Examination(detail, decision.validation, every_proof)

    def _open(self, document_id: str, *, dry_run: bool = False) -> JudgedDocument:
        records = DocumentRecords.at_revision(
            self.repository, TreeReader(self.repository), document_id, dry_run=dry_run
        )
        file = read_document(records.content, self.passwords)
        return JudgedDocument.stored(self.validator, file, records)

    def _decide(
        self, document: JudgedDocument, info: DocumentInfo, refusal: TokenRefusal | None = None
    ) -> Decision:
        was_by_record = info.protected_by == Protection.EVIDENCE_RECORD
        progress = Progress(was_protected_by_record=was_by_record, refusal=refusal)
        return decide(document, self.validator.strategy, progress)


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
