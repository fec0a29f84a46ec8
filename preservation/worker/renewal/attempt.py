"""What one attempt at a document has found and done, and what is recorded of that."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

from preservation.archive.database.properties import CachedData
from preservation.archive.documents import catalog
from preservation.archive.documents.attempts import AttemptRecord, KnownDocument
from preservation.archive.documents.catalog import Part
from preservation.archive.documents.code_version import CODE_VERSION
from preservation.archive.documents.evidence_cache import encode_facts
from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.evidence_records.lost_trees import lost_tree_of
from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_index import ChainState
from preservation.archive.evidence_records.waiting_leaves import Waiting
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.archive.tsa_accounts import jittered
from preservation.basics.clock import soonest
from preservation.evidence.decision import Decision
from preservation.evidence.findings import Indication
from preservation.evidence.model import Evidence, ValidationItem
from preservation.evidence.plan import SHORTEST_PAUSE
from preservation.evidence.terms import DAILY, Cause, ProblemKind, State, Verdict
from preservation.formats.file_types import TypedContent
from preservation.formats.interface import SignedFile
from preservation.formats.prefixes import prefix_hashes, proper_end
from preservation.worker.integrity.parts import StoredRevision
from preservation.worker.validation import Validator
from preservation.x509.certificate import Certificate, fingerprint

RevisionRow = dict[str, Any]

_LONGEST_PAUSE = timedelta(hours=12)  # after a failure
_IN_LEDGER = ("reason", "tsa", "token_serial", "token_time", "sha256", "deadline_after")
_NOT_JUDGED: dict[str, Any] = {
    "verdict": Verdict.INDETERMINATE,
    "sub_indication": Indication.GENERIC,
    "reason": "This version of the program has not been able to judge it.",
}


@dataclass(frozen=True)
class Problem:
    """Why an attempt has not finished its work."""

    kind: ProblemKind
    text: str
    retry_at: datetime | None = None  # when a token can next be asked for
    cause: str | None = None  # for the to-do list, if nothing can lift what blocks the document
    unlock_by: datetime | None = None  # the deadline of a document that has never been opened


@dataclass
class Attempt:
    known: KnownDocument  # as the database had it when the attempt began
    parts: list[Part]  # with those that have been adopted or made since
    is_forced: bool = False
    last_sound: StoredRevision | None = None
    has_current_facts: bool = False  # in the cache, for the revision that the database had
    records: DocumentRecords | None = None  # once every part that is known of was found sound
    decision: Decision | None = None  # the latest
    problem: Problem | None = None
    adopted: list[RevisionRow] = field(default_factory=list)
    made: list[RevisionRow] = field(default_factory=list)
    waiting: list[Waiting] | None = None  # for the next hash tree, if that was worked out
    fetched: list[CachedData] = field(default_factory=list)  # for the cache of validation data

    @property
    def id(self) -> str:
        return self.parts[0].sha256

    def add_part(
        self, before: SignedFile | None, after: StoredRevision, reason: str, validator: Validator
    ) -> RevisionRow:
        """Counts a stored part in, and returns its row for `adopted` or `made`."""
        content = after.content
        part = Part(len(self.parts), content.size, content.sha256(), after.last_part.sha256())
        self.parts.append(part)
        now, policy = validator.clock.now(), validator.rules.policy
        row = catalog.revision_row(self.id, part, now, reason, policy.version)
        if before and after.file:
            row |= _what_was_added(before.evidence, after.file.evidence)
        return row

    def note_made(self, row: RevisionRow) -> None:
        self.made.append(row | {"deadline_before": _deadline_of(self.decision)})

    def note_decision(self, decision: Decision) -> None:
        self.decision = decision
        if self.made and self.made[-1]["deadline_after"] is None:
            self.made[-1]["deadline_after"] = _deadline_of(decision)


@dataclass(frozen=True)
class Outcome:
    document_id: str
    name: str
    state: State
    renewed: list[str] = field(default_factory=list)  # why each new revision was made
    problem_kind: ProblemKind | None = None
    problem: str | None = None


@dataclass(frozen=True)
class Conclusion:
    """It holds nothing of the document's bytes, so that many can wait for one transaction."""

    record: AttemptRecord
    outcome: Outcome  # true once the record is committed


@dataclass(frozen=True)
class Recorder:
    """Turns an attempt into the document's new columns and the ledger's events."""

    repository: Repository
    pass_started: datetime
    online: bool

    def conclude(self, attempt: Attempt) -> Conclusion:
        decision, problem, row = attempt.decision, attempt.problem, attempt.known.row
        summary = catalog.summarise(decision) if decision else None
        columns = (summary.columns if summary else _unconfirmed(attempt)) | self._progress(attempt)
        if problem and problem.kind is ProblemKind.DAMAGE:
            columns |= self._deadline_while_damaged(attempt, columns)
        elif summary:
            columns |= self._rescue_by_lost_tree(attempt, columns)
        if attempt.adopted and not attempt.made:
            attempt.adopted[-1]["deadline_after"] = columns.get("deadline")
        original = _unlisted_original(attempt)
        if original and decision:
            columns["proper_end"] = proper_end(original, decision.judgement.evidence)

        records = attempt.records if attempt.waiting is not None else None
        leaves = [record.leaf for record in records.stored if record.leaf] if records else []
        unreadable = records.unreadable if records else []
        waits_as_before = set(attempt.waiting or ()) == set(attempt.known.waiting)
        record = AttemptRecord(
            attempt.id,
            columns,
            summary,
            facts=_new_facts(attempt),
            prefixes=prefix_hashes(original) if original else None,
            waiting=None if waits_as_before else attempt.waiting,
            adopted=attempt.adopted,
            made=attempt.made,
            needed_chains=[leaf.tree for leaf in leaves if leaf.state == ChainState.ENDED],
            met_damaged_tree=any(isinstance(error, DamagedTreeError) for error in unreadable),
            fetched=attempt.fetched,
            events=self._events(attempt, columns, summary.trees if summary else []),
        )
        state, renewed = (
            State(columns.get("state", row.state)),
            [made["reason"] for made in attempt.made],
        )
        news = _unacknowledged(attempt)
        kind, text = news.kind if news else None, problem.text if problem else None
        return Conclusion(record, Outcome(attempt.id, row.name, state, renewed, kind, text))

    def _progress(self, attempt: Attempt) -> dict[str, Any]:
        """The columns that do not follow from a judgement."""
        problem = attempt.problem
        after_this_pass = self.pass_started + timedelta.resolution  # or the pass would not end
        columns: dict[str, Any] = {
            "revisions": len(attempt.parts),
            "size": attempt.parts[-1].size,
            "failures": attempt.known.row.failures + 1
            if problem and problem.kind.is_failure
            else 0,
            "code_version": CODE_VERSION,
            "problem_kind": problem.kind if problem else None,
            "problem": problem.text if problem else None,
            "next_attempt_at": max(self._next_attempt(attempt), after_this_pass),
        }
        if attempt.made or attempt.adopted:
            columns["needs_copy"] = True
        if problem and problem.unlock_by:
            columns["deadline"] = problem.unlock_by
        if problem and problem.kind.blocks:
            columns |= {"state": State.BLOCKED, "reason": problem.text, "cause": problem.cause}
        return columns

    def _next_attempt(self, attempt: Attempt) -> datetime:
        decision, problem, now = attempt.decision, attempt.problem, self.repository.clock.now()
        if problem is None:
            return decision.next_look if decision and self.online else now
        retry = retry_after(problem, attempt.known.row.failures, now)
        if decision and problem.kind is ProblemKind.FAILED:
            return decision.plan.in_time(retry, now)
        return retry

    def _rescue_by_lost_tree(self, attempt: Attempt, columns: dict[str, Any]) -> dict[str, Any]:
        """A document must not be given up while a backup of a tree can still save its proof."""
        cause, rescue_by = columns["cause"], columns["rescue_by"]
        is_acknowledged = cause is not None and cause == attempt.known.row.acknowledged_cause
        lacks_proof = cause is None or Cause.of(cause).is_for_want_of_proof
        if columns["verdict"] == Verdict.PASSED or is_acknowledged or not lacks_proof:
            return {}
        lost = attempt.records.lost_tree() if attempt.records else None
        now = self.repository.clock.now()
        if lost is None or (rescue_by and now < rescue_by < (lost.restore_by or rescue_by)):
            return {}
        rescue = {"cause": Cause.LOST_TREE, "rescue_by": lost.restore_by, "remedy": lost.remedy}
        if lost.restore_by:
            rescue["deadline"] = soonest([columns["deadline"], lost.restore_by], now)
            rescue["next_attempt_at"] = min(columns["next_attempt_at"], lost.restore_by)
        return rescue

    def _deadline_while_damaged(self, attempt: Attempt, columns: dict[str, Any]) -> dict[str, Any]:
        """The sound parts do not tell all: the old deadline holds, and so does any lost tree's."""
        now = self.repository.clock.now()
        with self.repository.database.read() as connection:
            lost = lost_tree_of(connection, [part.sha256 for part in attempt.parts], now)
        restore_by = lost.restore_by if lost else None
        deadline = soonest([columns.get("deadline"), attempt.known.row.deadline, restore_by], now)
        return {"deadline": deadline} if deadline else {}

    def _events(
        self, attempt: Attempt, columns: dict[str, Any], heads: list[int]
    ) -> list[NewEvent]:
        events = []
        for kind, rows in (
            (EventKind.ADOPTION, attempt.adopted),
            (EventKind.RENEWAL, attempt.made),
        ):
            for row in rows:
                detail = {"revision": row["number"]} | {key: row[key] for key in _IN_LEDGER}
                events.append(NewEvent(kind, "done", attempt.id, detail))
        if (problem := _unacknowledged(attempt)) and problem.kind.is_failure:
            events.append(NewEvent(EventKind.FAILURE, problem.kind, attempt.id, note=problem.text))
        before = attempt.known.row._asdict()
        watched = [*catalog.JUDGED, "dependency_set"] if heads else catalog.JUDGED
        if any(before[key] != columns[key] for key in watched if key in columns):
            missed = self._missed_deadline(attempt, columns.get("state"))
            events.append(catalog.judgement_event(attempt.id, before | columns, heads, missed))
        if attempt.known.row.code_version != CODE_VERSION:
            events += _reassessment(attempt, before | columns)
        return events

    def _missed_deadline(self, attempt: Attempt, state: State | None) -> datetime | None:
        """The one that has passed since the document was last judged, if it has become unproven."""
        row = attempt.known.row
        deadline: datetime | None = row.deadline
        is_lost = state == State.UNPROVEN and row.state != State.UNPROVEN
        is_missed = deadline and row.judged_at < deadline <= self.repository.clock.now()
        return deadline if is_lost and is_missed else None


def retry_after(problem: Problem, earlier_failures: int, now: datetime) -> datetime:
    """Whatever has failed is tried again within a day."""
    if problem.kind is ProblemKind.NO_TSA_EXTENDS:  # when the next probe is allowed
        return now.replace(hour=0, minute=0, second=0, microsecond=0) + timedelta(days=1)
    if problem.kind.blocks:
        return now + DAILY
    if problem.retry_at:
        return min(problem.retry_at, now + DAILY)
    if not earlier_failures:
        return now
    return now + jittered(min(SHORTEST_PAUSE * 2 ** min(earlier_failures - 1, 20), _LONGEST_PAUSE))


def _deadline_of(decision: Decision | None) -> datetime | None:
    return decision.plan.deadline.at if decision and decision.plan.deadline else None


def _unacknowledged(attempt: Attempt) -> Problem | None:
    problem, acknowledged = attempt.problem, attempt.known.row.acknowledged_cause
    return None if problem and problem.cause and problem.cause == acknowledged else problem


def _unconfirmed(attempt: Attempt) -> dict[str, Any]:
    """What an earlier version passed, and this one could not judge, passes no longer."""
    row = attempt.known.row
    if row.problem_kind == ProblemKind.DAMAGE and attempt.records:
        return _NOT_JUDGED | {"state": State.PENDING}
    if row.code_version == CODE_VERSION or row.verdict != Verdict.PASSED:
        return {}
    return _NOT_JUDGED | {"state": State.PENDING if row.state == State.PROTECTED else row.state}


def _new_facts(attempt: Attempt) -> bytes | None:
    """For the cache, unless what it has still holds."""
    is_unchanged = len(attempt.parts) == len(attempt.known.parts)
    if attempt.decision is None or (attempt.has_current_facts and is_unchanged):
        return None
    evidence = replace(attempt.decision.judgement.evidence, records=(), is_rewritten=False)
    last = attempt.parts[-1]
    return encode_facts(evidence, last.sha256) if evidence.size == last.size else None


def _unlisted_original(attempt: Attempt) -> TypedContent | None:
    """The file as received, if a rebuild, an upgrade or a password has kept its prefixes out."""
    if attempt.known.row.proper_end is not None or attempt.records is None:
        return None
    content = attempt.records.content
    return content.prefix(min(attempt.parts[0].size, content.size))


def _reassessment(attempt: Attempt, columns: dict[str, Any]) -> list[NewEvent]:
    before, after = attempt.known.row.verdict, columns["verdict"]
    was_open = attempt.known.row.state in (State.PENDING, State.BLOCKED)
    if before == after or (was_open and after == Verdict.PASSED):
        return []
    outcome = "no longer passes" if before == Verdict.PASSED else "changed"
    detail = {"before": before, "after": after}
    return [NewEvent(EventKind.REASSESSMENT, outcome, attempt.id, detail, columns["reason"])]


def _what_was_added(old: Evidence, new: Evidence) -> RevisionRow:
    in_xml = {item for item, at in new.positions.items() if old.size < at <= new.size}
    added = (new.in_dss - old.in_dss) | (in_xml - old.positions.keys())
    tokens = [stamp.token for stamp in new.signatures if stamp.token and stamp.end > old.size]
    columns = catalog.token_columns(tokens[-1]) if tokens else {}
    return columns | {"validation_data": sorted(map(_described, added))}


def _described(item: ValidationItem) -> str:
    return f"{'certificate' if isinstance(item, Certificate) else item} {fingerprint(item.der)}"
