"""One attempt at one document, from its stored parts to its record in the database.

1. Put the document together from the store. Repair a part from the replica, adopt one that the
   database lacks, and stop if one cannot be had.
2. Ask `decide` what the document needs. That judges it, with all the validation data that can be had.
3. Have `revisions.py` make that revision, and ask again, until there is nothing more to do.
4. Note which revisions wait for the next hash tree.
5. Record the attempt, as `attempt.py` concludes it.

A part is durable in the store as soon as it is made, so a crash at any point leaves at most parts
to adopt. That lets the documents of a batch share one reading of the database, and one transaction.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import structlog

from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.properties import holding_back
from preservation.archive.documents import attempts
from preservation.archive.documents.attempts import KnownDocument
from preservation.archive.documents.dependencies import DependencyWriter
from preservation.archive.documents.evidence_cache import are_current, decode_facts
from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.evidence_records.waiting_leaves import Waiting
from preservation.archive.inventory import inventory_of, with_stored_files
from preservation.archive.ledger.logged_documents import logged_stamp
from preservation.archive.management.tombstones import refuse_deleted
from preservation.archive.repository import Repository
from preservation.archive.store.assembly import DamageError
from preservation.archive.trust.policies import apply_if_newer
from preservation.basics.clock import soonest
from preservation.basics.errors import BlockedError, UnreadableError, explained
from preservation.evidence.causes import cause_of_block
from preservation.evidence.decision import (
    AppendData,
    AppendStamp,
    AskForData,
    Decision,
    Progress,
    Validation,
    by_own_stamps,
    decide,
)
from preservation.evidence.plan import FailureKind
from preservation.evidence.signatures.walk import judge
from preservation.evidence.terms import ProblemKind, Protection
from preservation.formats.file_types import TypedContent
from preservation.formats.registry import format_of
from preservation.worker.findings import FindingKind
from preservation.worker.integrity.parts import PartChecker, StoredRevision
from preservation.worker.renewal.attempt import Attempt, Conclusion, Outcome, Problem, Recorder
from preservation.worker.renewal.revisions import NewRevision, RevisionMaker, UnstampableError
from preservation.worker.timestamping import NoTokenError, Timestamper
from preservation.worker.validation import JudgedDocument, Validator

ADOPTED = "found in the store"  # as a revision's reason

_TAKES_NO_DATA = (
    "It lacks validation data, and passes only with the evidence record of its present bytes, so "
    "nothing can be added to it. Its record is still renewed; ask its CA for the missing "
    "certificates and revocation data, and keep them with it."
)


@dataclass(frozen=True)
class Task:
    document_id: str
    forced: bool = False  # stamp it, due or not


@dataclass
class Renewal:
    repository: Repository
    passwords: Sequence[str]
    validator: Validator
    timestamper: Timestamper
    dependencies: DependencyWriter
    pass_started: datetime

    def __post_init__(self) -> None:
        self._revisions = RevisionMaker(self.repository, self.validator, self.timestamper)
        self._recorder = Recorder(self.repository, self.pass_started, self.validator.online)
        self._tree_reader = TreeReader(self.repository)

    def run(self, task: Task) -> Outcome | None:
        """None if the document has gone. Only a failure of the database is raised."""
        [begun] = self.begin([task])
        return self.commit([self.work(begun)])[0]

    def begin(self, tasks: Sequence[Task]) -> list[tuple[Task, KnownDocument | None]]:
        with self.repository.database.read() as connection:
            known = attempts.known_documents(connection, [task.document_id for task in tasks])
        return [(task, known.get(task.document_id)) for task in tasks]

    def work(self, begun: tuple[Task, KnownDocument | None]) -> Conclusion | Outcome | None:
        task, known = begun
        if known is None:
            return None
        attempt = Attempt(known, list(known.parts), task.forced)
        with (
            structlog.contextvars.bound_contextvars(document=attempt.id[:12]),
            holding_back(attempt.fetched),
        ):
            with self._noting_problems(attempt):
                self._protect(attempt, self._load(attempt))
            with self._noting_problems(attempt, keep_first=True):
                self._ask_for_records(attempt)
        conclusion = self._recorder.conclude(attempt)
        # If another document crashed the process before the commit, this one would be stamped again.
        return self._record([conclusion])[0] if task.forced else conclusion

    def commit(self, done: Sequence[Conclusion | Outcome | None]) -> list[Outcome | None]:
        if unrecorded := [result for result in done if isinstance(result, Conclusion)]:
            self._record(unrecorded)
        return [result.outcome if isinstance(result, Conclusion) else result for result in done]

    def record_crash(self, task: Task, cause: str) -> Outcome | None:
        [(_, known)] = self.begin([task])
        if known is None:
            return None
        attempt = Attempt(known, list(known.parts), problem=Problem(ProblemKind.FAILED, cause))
        return self._record([self._recorder.conclude(attempt)])[0]

    # 1. Put it together.

    def _load(self, attempt: Attempt, *, is_stale: bool = False) -> JudgedDocument:
        """`is_stale` says that another worker has written since the database was read."""
        repository, known = self.repository, attempt.known
        if is_stale or known.logged is None:
            inventory = inventory_of(repository, attempt.id)
        else:
            inventory = with_stored_files(repository, attempt.id, known.row, known.logged)
        hashes = [self.timestamper.hash_name()] if self.validator.online else []
        checker = PartChecker(repository, inventory, list(attempt.parts), self.passwords, hashes)
        attempt.records = None
        checked = checker.check(repair=True)
        repairs = [found for found in checked.in_store if found.kind is FindingKind.REPAIRED]
        if repairs:
            repository.record(*(repair.event for repair in repairs))

        revisions, recorded = checked.revisions, len(attempt.parts)
        if len(revisions) >= recorded:
            self._use_cached_facts(attempt, revisions[recorded - 1])
            for number in range(recorded, len(revisions)):
                self._adopt(attempt, revisions[number - 1], revisions[number])
        attempt.last_sound = revisions[-1] if revisions else None

        damage = [finding.detail for finding in checked.in_store if not finding.kind.is_harmless]
        if damage:
            refuse_deleted(repository, attempt.id)
            raise DamageError.in_folder_of(attempt.id, damage[0])
        if checked.obstacle:
            raise checked.obstacle
        attempt.records = self._records_of(attempt, revisions[-1].content)
        file = revisions[-1].read(self.passwords)
        return JudgedDocument.stored(self.validator, file, attempt.records)

    def _use_cached_facts(self, attempt: Attempt, revision: StoredRevision) -> None:
        """What an earlier attempt has read from these very bytes need not be parsed again."""
        facts, content = attempt.known.facts, revision.content
        attempt.has_current_facts = are_current(facts, content.sha256())
        if revision.file is None and (evidence := decode_facts(facts, content.sha256())):
            with suppress(UnreadableError, BlockedError):  # reading it in full tells why
                revision.file = format_of(content).reopen(content, evidence, self.passwords)

    def _adopt(self, attempt: Attempt, before: StoredRevision, after: StoredRevision) -> None:
        """Counts in a sound part that the database lacks, even if the document cannot be opened."""
        with suppress(UnreadableError, BlockedError):
            update = after.last_part.read(0, after.last_part.size)
            after.file = after.file or before.read(self.passwords).extended(update)
        row = attempt.add_part(before.file, after, ADOPTED, self.validator)
        with self.repository.database.read() as connection:
            row |= logged_stamp(connection, attempt.id, row["sha256"])  # with its TSA's own name
        attempt.adopted.append(row | {"created_at": row["token_time"] or row["created_at"]})

    def _records_of(self, attempt: Attempt, content: TypedContent) -> DocumentRecords:
        leaves = None if attempt.adopted else attempt.known.leaves  # an adopted one may have more
        return DocumentRecords(
            self.repository, self._tree_reader, list(attempt.parts), content, leaves
        )

    # 2 and 3. Decide, act, and ask again.

    def _protect(self, attempt: Attempt, document: JudgedDocument) -> None:
        was_by_record = attempt.known.row.protected_by == Protection.EVIDENCE_RECORD
        progress = Progress(was_protected_by_record=was_by_record, is_requested=attempt.is_forced)
        decision = self._decide(attempt, document, progress)
        while self.validator.online and decision.action:
            try:
                revision = self._carry_out(attempt, document, decision)
            except NoTokenError as error:
                if not isinstance(decision.action, AppendStamp):
                    raise
                progress = replace(progress, refusal=error.refusal)
                decision = self._decide(attempt, document, progress)
                if not decision.excuses_refusal:
                    attempt.problem = Problem(error.problem_kind, str(error), error.retry_at)
                continue
            progress = replace(progress, made=(*progress.made, revision.purpose))
            document = self._store(attempt, document, revision)
            decision = self._decide(attempt, document, progress)
        if attempt.problem is None:
            attempt.problem = _outage_of_ca(decision)

    def _decide(self, attempt: Attempt, document: JudgedDocument, progress: Progress) -> Decision:
        attempt.note_decision(decision := decide(document, self.validator.strategy, progress))
        return decision

    def _carry_out(
        self, attempt: Attempt, document: JudgedDocument, decision: Decision
    ) -> NewRevision:
        row = attempt.known.row
        if (
            row.problem_kind == ProblemKind.UNSTAMPABLE
            and attempt.has_current_facts
            and not attempt.is_forced
        ):
            raise UnstampableError(row.problem)  # neither bytes nor program have changed since
        match decision.action:
            case AppendStamp() as stamp:
                return self._revisions.with_stamp(
                    document.file, stamp, attempt.is_forced and not attempt.made
                )
            case AppendData():
                return self._revisions.with_data(document.file, decision)
            case AskForData() | None:
                raise UnstampableError(_TAKES_NO_DATA)

    def _store(
        self, attempt: Attempt, before: JudgedDocument, revision: NewRevision
    ) -> JudgedDocument:
        if not self._revisions.store(attempt.id, len(attempt.parts), revision):
            return self._load(attempt, is_stale=True)  # the other worker's is as good as ours
        content = TypedContent(revision.file.content, revision.file.file_type)
        attempt.last_sound = stored = StoredRevision(content, revision.file)
        row = attempt.add_part(before.file, stored, revision.purpose, self.validator)
        attempt.note_made(row | {"tsa": revision.tsa or row["tsa"]})
        attempt.records = self._records_of(attempt, content)
        after = JudgedDocument.stored(
            self.validator, revision.file, attempt.records, revision.outside
        )
        after.known_alone = revision.alone
        return after

    # 4. Ask for evidence records.

    def _ask_for_records(self, attempt: Attempt) -> None:
        """Also for a document that cannot be opened or stamped: a tree needs only its hash."""
        if (records := attempt.records) is None:
            return
        now, row = self.validator.clock.now(), attempt.known.row
        plan = attempt.decision.plan if attempt.decision else None
        deadlines = [row.deadline, attempt.problem.unlock_by if attempt.problem else None]
        if plan:
            deadlines += [plan.record_by, plan.deadline.at if plan.deadline else None]
        hash_name, is_awaited = self.timestamper.hash_name(), bool(plan and plan.by_record)
        template = Waiting("", "", hash_name, b"", now, soonest(deadlines, now), is_awaited)
        new = [attempt.parts[row.revisions - 1].sha256, *(made["sha256"] for made in attempt.made)]
        attempt.waiting = records.leaves_to_join(attempt.known.waiting, new, template)
        if records.unreadable:
            raise records.unreadable[0]

    # 5. Record it.

    def _record(self, conclusions: Sequence[Conclusion]) -> list[Outcome]:
        records = [conclusion.record for conclusion in conclusions]
        dependencies = [record.summary.dependency_set for record in records if record.summary]
        save_facts = partial(attempts.save_facts, records)
        with self.dependencies.transaction(*dependencies, first=save_facts) as connection:
            attempts.save(connection, records)
            ids = [record.document_id for record in records]
            apply_if_newer(self.repository, connection, self.validator.rules.policy, ids)
            self.repository.log(
                connection, *(event for record in records for event in record.events)
            )
        return [conclusion.outcome for conclusion in conclusions]

    # What can go wrong.

    @contextmanager
    def _noting_problems(self, attempt: Attempt, *, keep_first: bool = False) -> Iterator[None]:
        """One bad document never stops the others."""
        try:
            yield
        except DatabaseError:
            raise
        except Exception as error:
            if not keep_first:
                attempt.problem = self._problem_from(attempt, error)
            elif attempt.problem is None:
                attempt.problem = Problem(ProblemKind.FAILED, explained(error))

    def _problem_from(self, attempt: Attempt, error: Exception) -> Problem:
        match error:
            case NoTokenError():
                return Problem(error.problem_kind, str(error), error.retry_at)
            case DamageError():
                self._judge_what_is_left(attempt)
                return Problem(ProblemKind.DAMAGE, str(error))
            case UnstampableError():
                return Problem(ProblemKind.UNSTAMPABLE, str(error))
            case BlockedError():
                cause, unlock_by = cause_of_block(error), self._unlock_by(attempt)
                return Problem(ProblemKind.BLOCKED, str(error), cause=cause, unlock_by=unlock_by)
        return Problem(ProblemKind.FAILED, explained(error))

    def _judge_what_is_left(self, attempt: Attempt) -> None:
        """A lost revision protects nothing, so the alert counts down to the end of those before it."""
        with suppress(Exception):  # the damage is what must be told
            if attempt.last_sound:
                alone = self.validator.validate(attempt.last_sound.read(self.passwords).evidence)
                attempt.decision = by_own_stamps(alone, self.validator.strategy)

    def _unlock_by(self, attempt: Attempt) -> datetime | None:
        """For a document that has never been opened. It may be too early, since its DSS is hidden."""
        if attempt.known.row.dependency_set is not None or attempt.last_sound is None:
            return None
        content, validator = attempt.last_sound.content, self.validator
        with suppress(Exception):  # it is blocked either way
            evidence = format_of(content).visible_evidence(content)
            judgement = judge(
                evidence, validator.rules, validator.clock.now(), validator.known_data
            )
            plan = by_own_stamps(Validation(judgement, {}, []), validator.strategy).plan
            return plan.deadline.at if plan.deadline else None
        return None


def _outage_of_ca(decision: Decision) -> Problem | None:
    """Data that the verdict needs could not be had, which counts as a failure of the attempt."""
    for need in reversed(decision.plan.awaited):
        failure = decision.validation.failures.get(need.key)
        if need.essential and failure and failure.kind is FailureKind.OUTAGE:
            return Problem(ProblemKind.FAILED, f"Waiting for {need}. {failure.detail}")
    return None
