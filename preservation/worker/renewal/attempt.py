"""What happens to one document in one attempt to renew it, and what is recorded of that."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

from preservation.archive.database.connection import Row
from preservation.archive.database.properties import CachedData
from preservation.archive.documents import catalog
from preservation.archive.documents.attempts import AttemptRecord
from preservation.archive.documents.catalog import Part
from preservation.archive.documents.code_version import CODE_VERSION
from preservation.archive.documents.evidence_cache import encode_facts
from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.evidence_records.lost_trees import lost_tree_of
from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_index import ChainState, KnownLeaves
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.evidence_records.waiting_leaves import Waiting
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.basics.content import Content
from preservation.evidence.findings import Indication
from preservation.evidence.model import Evidence, ValidationItem
from preservation.evidence.record_plan import NEEDS_RECORD
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.terms import Cause, ProblemKind, State, Verdict
from preservation.formats.prefixes import prefix_hashes, proper_end
from preservation.worker.renewal import retries
from preservation.worker.renewal.adoption import PartialDocument
from preservation.worker.renewal.by_record import soonest
from preservation.worker.validation import Evaluation, Validator
from preservation.x509.certificate import Certificate, fingerprint

RevisionRow = dict[str, Any]

_IN_LEDGER = ("reason", "tsa", "token_serial", "token_time", "sha256", "deadline_after")
_NOT_JUDGED: dict[str, Any] = {
    "verdict": Verdict.INDETERMINATE,
    "sub_indication": Indication.GENERIC,
    "reason": "This version of the program has not been able to judge it.",
}


@dataclass(frozen=True)
class Outcome:
    document_id: str
    name: str
    state: State
    renewed: list[str] = field(default_factory=list)  # why each new revision was made
    setback: ProblemKind | None = None
    problem: str | None = None


@dataclass(frozen=True)
class Conclusion:
    record: AttemptRecord
    outcome: Outcome  # true once the record is committed


@dataclass
class Attempt:
    repository: Repository
    validator: Validator
    tree_reader: TreeReader
    passwords: Sequence[str]
    pass_started: datetime
    id: str
    row: Row[Any]  # as it was when the attempt began
    parts: list[Part]
    facts: bytes | None  # None once they have proved to be out of date
    waited: list[Waiting]  # for a hash tree, when the attempt began
    leaves: KnownLeaves | None  # None once it has adopted a revision, which may have its own
    logged: dict[int, str] | None  # the revisions in the ledger; None if it must be asked
    waiting: list[Waiting] | None = None  # for a hash tree now, if that is known
    fetched: list[CachedData] = field(default_factory=list)  # for the cache of validation data
    content: Content | None = None  # at the last of `parts`
    stamp_at: datetime | None = None  # when to see to its own stamps, while a record carries it
    is_whole: bool = False  # every part that is known of was found sound
    evaluation: Evaluation | None = None  # the latest
    with_records: Judgement | None = None  # if the file falls short by itself
    adopted: list[RevisionRow] = field(default_factory=list)
    made: list[RevisionRow] = field(default_factory=list)
    setback: ProblemKind | None = None
    problem: str | None = None
    retry_at: datetime | None = None
    unlock_by: datetime | None = None  # the deadline of a document that has never been opened
    block_cause: str | None = None  # if nothing can lift what blocks it
    _records: DocumentRecords | None = None

    @property
    def latest(self) -> Evaluation:
        assert self.evaluation is not None
        return self.evaluation

    @property
    def records(self) -> DocumentRecords:
        assert self.content is not None
        if self._records is None:
            self._records = DocumentRecords(
                self.repository, self.tree_reader, self.parts, self.content, self.leaves
            )
        return self._records

    @property
    def _news(self) -> ProblemKind | None:
        """The setback, unless a person has acknowledged it."""
        is_seen = self.block_cause is not None and self.block_cause == self.row.acknowledged_cause
        return None if is_seen else self.setback

    def fail(self, setback: ProblemKind, problem: str, retry_at: datetime | None = None) -> None:
        self.setback, self.problem, self.retry_at = setback, problem, retry_at

    def add_part(
        self, before: PartialDocument, after: PartialDocument, update: bytes, reason: str
    ) -> RevisionRow:
        """Count a stored part in. The caller puts its row under `made` or `adopted`."""
        part = Part(
            len(self.parts), after.content.size, after.content.sha256(), fingerprint(update)
        )
        self.parts.append(part)
        self.content, self._records = after.content, None
        now, policy = self.repository.clock.now(), self.validator.rules.policy
        row = catalog.revision_row(self.id, part, now, reason, policy.version)
        if before.document and after.document:
            row |= _what_was_added(before.document.evidence, after.document.evidence)
        return row

    def conclude(self) -> Conclusion:
        """It holds nothing of the document's bytes, so that many can wait for one transaction."""
        summary = self._summary()
        columns = (summary.columns if summary else self._unconfirmed()) | self._progress()
        if self.setback is ProblemKind.DAMAGE:
            columns |= self._deadline_while_damaged(columns)
        elif summary:
            columns |= self._rescue_by_lost_tree(columns)
        if self.adopted and not self.made:
            self.adopted[-1]["deadline_after"] = columns.get("deadline")
        original = self._unlisted_original()
        if original and self.evaluation:
            columns["proper_end"] = proper_end(original, self.evaluation.judgement.evidence)
        stored, unreadable = [], []
        if self.waiting is not None:
            stored, unreadable = self.records.stored, self.records.unreadable
        leaves = [each.leaf for each in stored if each.leaf]
        record = AttemptRecord(
            self.id,
            columns,
            summary,
            facts=self._new_facts(),
            prefixes=prefix_hashes(original) if original else None,
            waiting=None if set(self.waiting or ()) == set(self.waited) else self.waiting,
            adopted=self.adopted,
            made=self.made,
            needed_chains=[leaf.tree for leaf in leaves if leaf.state == ChainState.ENDED],
            met_damaged_tree=any(isinstance(each, DamagedTreeError) for each in unreadable),
            fetched=self.fetched,
            events=self._events(columns, summary.trees if summary else []),
        )
        state = State(columns.get("state", self.row.state))
        renewed = [str(row["reason"]) for row in self.made]
        outcome = Outcome(self.id, self.row.name, state, renewed, self._news, self.problem)
        return Conclusion(record, outcome)

    def _summary(self) -> catalog.Summary | None:
        if self.evaluation is None:
            return None
        judgement, plan = self.evaluation.judgement, self.evaluation.plan
        return catalog.summarise(judgement, plan, None if plan.by_record else self.with_records)

    def _rescue_by_lost_tree(self, columns: dict[str, Any]) -> dict[str, Any]:
        """A document must not be given up while a backup of a tree can still save its proof."""
        cause, rescue_by = columns["cause"], columns["rescue_by"]
        is_acknowledged = cause is not None and cause == self.row.acknowledged_cause
        lacks_proof = cause is None or Cause.of(cause).is_for_want_of_proof
        if columns["verdict"] == Verdict.PASSED or is_acknowledged or not lacks_proof:
            return {}
        lost = self.records.lost_tree() if self.is_whole and self.content else None
        now = self.repository.clock.now()
        if lost is None or (rescue_by and now < rescue_by < (lost.restore_by or rescue_by)):
            return {}
        rescue = {"cause": Cause.LOST_TREE, "rescue_by": lost.restore_by, "remedy": lost.remedy}
        if lost.restore_by:
            rescue["deadline"] = soonest([columns["deadline"], lost.restore_by], now)
            rescue["next_attempt_at"] = min(columns["next_attempt_at"], lost.restore_by)
        return rescue

    def _deadline_while_damaged(self, columns: dict[str, Any]) -> dict[str, Any]:
        """Its sound parts do not tell all: the old deadline holds, and so does any lost tree's."""
        now = self.repository.clock.now()
        with self.repository.database.read() as connection:
            lost = lost_tree_of(connection, [part.sha256 for part in self.parts], now)
        deadlines = columns.get("deadline"), self.row.deadline, lost.restore_by if lost else None
        deadline = soonest(deadlines, now)
        return {"deadline": deadline} if deadline else {}

    def _unconfirmed(self) -> dict[str, Any]:
        """What an earlier version passed, and this one could not judge, passes no longer."""
        if self.row.setback == ProblemKind.DAMAGE and self.is_whole:
            return _NOT_JUDGED | {"state": State.PENDING}
        if self.row.code_version == CODE_VERSION or self.row.verdict != Verdict.PASSED:
            return {}
        state = State.PENDING if self.row.state == State.PROTECTED else self.row.state
        return _NOT_JUDGED | {"state": state}

    def _progress(self) -> dict[str, Any]:
        """The columns that do not follow from a judgement."""
        failed = self.setback is not None and self.setback.is_failure
        # Never within this pass, which would otherwise not end.
        soonest = self.pass_started + timedelta.resolution
        columns: dict[str, Any] = {
            "revisions": len(self.parts),
            "size": self.parts[-1].size,
            "failures": self.row.failures + 1 if failed else 0,
            "code_version": CODE_VERSION,
            "setback": self.setback,
            "problem": self.problem,
            "next_attempt_at": max(self._next_attempt(), soonest),
        }
        if self.made or self.adopted:
            columns["needs_copy"] = True
        if self.unlock_by:
            columns["deadline"] = self.unlock_by
        if self.setback and self.setback.blocks:
            columns |= {"state": State.BLOCKED, "reason": self.problem, "cause": self.block_cause}
        return columns

    def _next_attempt(self) -> datetime:
        now = self.repository.clock.now()
        if self.setback:
            retry = retries.after_problem(self.setback, self.row.failures, self.retry_at, now)
            if self.evaluation and self.setback is ProblemKind.FAILED:
                return retries.in_time(retry, self.evaluation.plan, now)
            return retry
        if self.evaluation is None or not self.validator.online:
            return now
        planned = retries.by_plan(self.evaluation.plan, now, just_stamped=bool(self.made))
        return min(planned, self.stamp_at or planned)

    def _new_facts(self) -> bytes | None:
        if self.evaluation is None or (self.facts and not self.made and not self.adopted):
            return None
        evidence, last = self.evaluation.judgement.evidence, self.parts[-1]
        warnings = tuple(each for each in evidence.warnings if each != NEEDS_RECORD)
        evidence = replace(evidence, records=(), warnings=warnings)
        return encode_facts(evidence, last.sha256) if evidence.size == last.size else None

    def _unlisted_original(self) -> Content | None:
        """The file as received, if a rebuild, an upgrade or a password has kept its prefixes out."""
        if self.row.proper_end is not None or self.content is None or not self.is_whole:
            return None
        return self.content.prefix(min(self.parts[0].size, self.content.size))

    def _missed_deadline(self, state: State | None) -> datetime | None:
        """The one that has passed since it was last judged, if it has become unproven."""
        deadline: datetime | None = self.row.deadline
        is_lost = state == State.UNPROVEN and self.row.state != State.UNPROVEN
        is_missed = deadline and self.row.judged_at < deadline <= self.repository.clock.now()
        return deadline if is_lost and is_missed else None

    def _events(self, columns: dict[str, Any], heads: list[int]) -> list[NewEvent]:
        events = []
        for kind, rows in ((EventKind.ADOPTION, self.adopted), (EventKind.RENEWAL, self.made)):
            for row in rows:
                detail = {"revision": row["number"]} | {key: row[key] for key in _IN_LEDGER}
                events.append(NewEvent(kind, "done", self.id, detail))
        if self.setback and self.setback.is_failure and self._news:
            events.append(NewEvent(EventKind.FAILURE, self.setback, self.id, note=self.problem))
        before = self.row._asdict()
        watched = [*catalog.JUDGED, "basis"] if heads else catalog.JUDGED
        if any(before[key] != columns[key] for key in watched if key in columns):
            missed = self._missed_deadline(columns.get("state"))
            events.append(catalog.judgement_event(self.id, before | columns, heads, missed))
        if self.row.code_version != CODE_VERSION:
            events += self._reassessment(before | columns)
        return events

    def _reassessment(self, columns: dict[str, Any]) -> list[NewEvent]:
        before, after = self.row.verdict, columns["verdict"]
        was_open = self.row.state in (State.PENDING, State.BLOCKED)
        if before == after or (was_open and after == Verdict.PASSED):
            return []
        outcome = "no longer passes" if before == Verdict.PASSED else "changed"
        detail = {"before": before, "after": after}
        return [NewEvent(EventKind.REASSESSMENT, outcome, self.id, detail, columns["reason"])]


def _what_was_added(old: Evidence, new: Evidence) -> RevisionRow:
    in_xml = {item for item, at in new.positions.items() if old.size < at <= new.size}
    added = (new.in_dss - old.in_dss) | (in_xml - old.positions.keys())
    tokens = [each.token for each in new.signatures if each.token and each.end > old.size]
    columns = catalog.token_columns(tokens[-1]) if tokens else {}
    return columns | {"validation_data": sorted(map(_described, added))}


def _described(item: ValidationItem) -> str:
    return f"{'certificate' if isinstance(item, Certificate) else item} {fingerprint(item.der)}"
