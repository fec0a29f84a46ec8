"""The renewal step, for one document.

1. Put it together from the store, and adopt any sound part that the database lacks. Stop if the
   replica or the ledger knows of one that cannot be had.
2. Judge it with all the validation data that can be had, and plan.
3. If the plan says so: buy a token, read the result back, and only then store it.
   If it must do without the token, append its validation data and let its evidence records carry it.
4. Record what was found and done, and which revisions wait for the next hash tree.

A part is durable in the store as soon as it is made, so a crash at any point leaves at most parts
to adopt. That lets the documents of a batch share one reading of the database, and one transaction.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.properties import holding_back
from preservation.archive.documents import attempts
from preservation.archive.documents.attempts import KnownDocument
from preservation.archive.documents.dependencies import DependencyWriter
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.evidence_records.waiting_leaves import Waiting
from preservation.archive.repository import Repository
from preservation.archive.store.parts import DamageError, assemble, bad_parts, refuse_gap
from preservation.archive.trust.policies import apply_if_newer
from preservation.basics.content import Content
from preservation.basics.errors import BlockedError, explained
from preservation.evidence.causes import cause_of_block
from preservation.evidence.plan import make_plan
from preservation.evidence.signatures.walk import judge
from preservation.evidence.terms import ProblemKind
from preservation.formats.registry import format_of, read_file
from preservation.worker.renewal.attempt import Attempt, Conclusion, Outcome
from preservation.worker.renewal.by_record import leaves_to_join, soonest
from preservation.worker.renewal.loading import read_all_parts, stored_content
from preservation.worker.renewal.protecting import Protector
from preservation.worker.renewal.revisions import RevisionMaker, UnstampableError
from preservation.worker.timestamping import NoTokenError, Timestamper
from preservation.worker.validation import Validator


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
        self._revisions = RevisionMaker(
            self.repository, self.passwords, self.validator, self.timestamper
        )
        self._tree_reader = TreeReader(self.repository)

    def run(self, task: Task) -> Outcome | None:
        """None if the document has gone. Only a failure of the database is raised."""
        return self.commit([self.work(self.begin([task])[0])])[0]

    def record_crash(self, task: Task, cause: str) -> Outcome | None:
        [(_, known)] = self.begin([task])
        if known is None:
            return None
        attempt = self._attempt_at(known)
        attempt.fail(ProblemKind.FAILED, cause)
        return self._record([attempt.conclude()])[0]

    def begin(self, tasks: Sequence[Task]) -> list[tuple[Task, KnownDocument | None]]:
        with self.repository.database.read() as connection:
            known = attempts.known_documents(connection, [task.document_id for task in tasks])
        return [(task, known.get(task.document_id)) for task in tasks]

    def work(self, begun: tuple[Task, KnownDocument | None]) -> Conclusion | Outcome | None:
        task, known = begun
        if known is None:
            return None
        stages = self._carry_out(self._attempt_at(known), task.forced)
        if task.forced:  # if another document crashed the process first, it would be stamped again
            return self._record([stages])[0]
        return stages

    def _carry_out(self, attempt: Attempt, forced: bool) -> Conclusion:
        with holding_back(attempt.fetched):
            self._protect_or_fail(attempt, forced)
        return attempt.conclude()

    def commit(self, done: Sequence[Conclusion | Outcome | None]) -> list[Outcome | None]:
        if unrecorded := [each for each in done if isinstance(each, Conclusion)]:
            self._record(unrecorded)
        return [each.outcome if isinstance(each, Conclusion) else each for each in done]

    def _record(self, conclusions: Sequence[Conclusion]) -> list[Outcome]:
        records = [each.record for each in conclusions]
        bases = [each.summary.basis for each in records if each.summary]
        save_facts = partial(attempts.save_facts, records)
        with self.dependencies.transaction(*bases, first=save_facts) as connection:
            attempts.save(connection, records)
            ids = [each.document_id for each in records]
            apply_if_newer(self.repository, connection, self.validator.rules.policy, ids)
            self.repository.log(connection, *(event for each in records for event in each.events))
        return [each.outcome for each in conclusions]

    def _attempt_at(self, known: KnownDocument) -> Attempt:
        return Attempt(
            self.repository,
            self.validator,
            self._tree_reader,
            self.passwords,
            self.pass_started,
            id=known.row.id,
            row=known.row,
            parts=list(known.parts),
            facts=known.facts,
            waited=known.waiting,
            leaves=known.leaves,
            logged=known.logged,
        )

    def _protect_or_fail(self, attempt: Attempt, forced: bool) -> None:
        try:
            self._protect(attempt, forced)
        except DatabaseError:
            raise
        except NoTokenError as error:
            attempt.fail(error.setback, str(error), error.retry_at)
        except DamageError as error:
            attempt.fail(ProblemKind.DAMAGE, str(error))
            self._evaluate_what_is_left(attempt)
        except UnstampableError as error:
            attempt.fail(ProblemKind.UNSTAMPABLE, str(error))
        except BlockedError as error:
            attempt.fail(ProblemKind.BLOCKED, str(error))
            attempt.block_cause = cause_of_block(error)
            if attempt.row.basis is None:
                with suppress(Exception):  # it is blocked either way
                    attempt.unlock_by = self._unlock_by(stored_content(attempt))
        except Exception as error:  # one bad document never stops the others
            attempt.fail(ProblemKind.FAILED, explained(error))
        try:
            if attempt.is_whole:
                self._ask_for_records(attempt)
        except DatabaseError:
            raise
        except Exception as error:
            attempt.fail(attempt.setback or ProblemKind.FAILED, attempt.problem or explained(error))

    def _protect(self, attempt: Attempt, forced: bool) -> None:
        hashes = [self.timestamper.hash_name()] if self.validator.online else []
        document = read_all_parts(attempt, hashes)
        attempt.content = document.content
        refuse_gap(self.repository.store, attempt.id, len(attempt.parts))
        Protector(self.validator, self._revisions, attempt, forced).protect(document)

    def _ask_for_records(self, attempt: Attempt) -> None:
        """Also for a document that cannot be opened or stamped: a tree needs only its hash."""
        attempt.content = attempt.content or stored_content(attempt)
        now, plan = self.validator.clock.now(), attempt.evaluation and attempt.evaluation.plan
        deadlines = [attempt.row.deadline, attempt.unlock_by]
        deadlines += [plan.record_by] if plan else []
        deadlines += [plan.deadline.at] if plan and plan.deadline else []
        is_awaited = bool(plan and plan.by_record)
        hash_name, needed_by = self.timestamper.hash_name(), soonest(deadlines, now)
        template = Waiting("", "", hash_name, b"", now, needed_by, is_awaited)
        new = [attempt.parts[attempt.row.revisions - 1].sha256]
        new += [row["sha256"] for row in attempt.made]
        attempt.waiting = leaves_to_join(attempt.records, attempt.waited, new, template)
        if attempt.records.unreadable:
            raise attempt.records.unreadable[0]

    def _evaluate_what_is_left(self, attempt: Attempt) -> None:
        """A lost revision protects nothing, so the alert counts down to the end of those before it."""
        store = self.repository.store
        with suppress(Exception):  # the damage is what must be told
            flawed = bad_parts(store, attempt.id, attempt.parts)
            if left := attempt.parts[: flawed[0].part.number] if flawed else attempt.parts:
                document = read_file(assemble(store, attempt.id, left), self.passwords)
                attempt.evaluation = self.validator.evaluate(document.evidence)

    def _unlock_by(self, content: Content) -> datetime | None:
        """By when it needs its password. That may be too early, since its DSS cannot be seen."""
        evidence, validator = format_of(content).visible_evidence(content), self.validator
        judgement = judge(evidence, validator.rules, validator.clock.now(), validator.known_data)
        deadline = make_plan(judgement, {}, validator.strategy).deadline
        return deadline.at if deadline else None
