"""The renewal step, for one document.

1. Put it together from the store, and adopt any sound part that the database lacks. Stop if the
   replica or the ledger knows of one that cannot be had.
2. Judge it with all the validation data that can be had, and plan.
3. If the plan says so: buy a token, read the result back, and only then store it.
4. Record what was found and done.

The store is written before the database, so a crash at any point leaves at most a part to adopt.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

from preservation.archive.database import catalog
from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.dependencies import DependencyWriter
from preservation.archive.database.evidence_cache import stored_facts
from preservation.archive.database.properties import ValidationCache
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import StoreError, try_writing
from preservation.archive.store.parts import DamageError, assemble, bad_parts, refuse_gap
from preservation.content import Content
from preservation.errors import BlockedError, UnreadableError, explained
from preservation.evidence.plan import FailureKind, Purpose, make_plan
from preservation.evidence.signatures.walk import judge
from preservation.evidence.terms import ProblemKind
from preservation.formats.interface import SignedFile
from preservation.formats.registry import format_of, read_file
from preservation.worker.renewal.adoption import PartialDocument
from preservation.worker.renewal.attempt import Attempt, Outcome
from preservation.worker.renewal.kept_tokens import KeepingTimestamper
from preservation.worker.renewal.loading import adopt_later_parts, read_all_parts, stored_content
from preservation.worker.renewal.readback import UnsoundRevisionError, read_back, require_no_harm
from preservation.worker.timestamping import NoTokenError, Timestamper, TokenRequirements
from preservation.worker.validation import Evaluation, Validator


class UnstampableError(BlockedError):
    """Our own revision of it does not read back."""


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
    _store_has_room: bool = False  # as the last write showed

    def run(self, task: Task) -> Outcome | None:
        """None if the document has gone. Only a failure of the database is raised."""
        attempt = self._begin(task.document_id)
        if attempt is None:
            return None
        try:
            self._work(attempt, task.forced)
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
            if attempt.row.basis is None:
                with suppress(Exception):  # it is blocked either way
                    attempt.unlock_by = self._unlock_by(stored_content(attempt))
        except Exception as error:  # one bad document never stops the others
            attempt.fail(ProblemKind.FAILED, explained(error))
        return attempt.record(self.dependencies)

    def record_crash(self, task: Task, cause: str) -> Outcome | None:
        attempt = self._begin(task.document_id)
        if attempt is None:
            return None
        attempt.fail(ProblemKind.FAILED, cause)
        return attempt.record(self.dependencies)

    def _begin(self, document_id: str) -> Attempt | None:
        with self.repository.database.read() as connection:
            if (row := catalog.document_row(connection, document_id)) is None:
                return None
            parts = catalog.parts_of(connection, document_id)
            facts = stored_facts(connection, document_id)
        terms = self.repository, self.validator, self.passwords, self.pass_started
        return Attempt(*terms, document_id, row, parts, facts)

    def _work(self, attempt: Attempt, forced: bool) -> None:
        hashes = [self.timestamper.hash_name()] if self.validator.online else []
        document = read_all_parts(attempt, hashes)
        refuse_gap(self.repository.store, attempt.id, len(attempt.parts))
        evaluation = attempt.evaluation = self.validator.evaluate(document.evidence)
        if not self.validator.online:
            return
        # While its facts hold, neither bytes nor program have changed: a token would be burned.
        if attempt.row.setback == ProblemKind.UNSTAMPABLE and attempt.facts and not forced:
            raise UnstampableError(attempt.row.problem)
        if purpose := evaluation.plan.purpose or (Purpose.REQUEST if forced else None):
            document, evaluation = self._stamp(attempt, document, evaluation, purpose, forced)
        if evaluation.plan.purpose is Purpose.SECOND_TSA and purpose is not Purpose.SECOND_TSA:
            document, evaluation = self._stamp(
                attempt, document, evaluation, Purpose.SECOND_TSA, forced=False
            )
        for need in evaluation.plan.awaited:
            failure = evaluation.failures.get(need.key)
            if need.essential and failure and failure.kind is FailureKind.OUTAGE:
                attempt.fail(ProblemKind.FAILED, f"Waiting for {need}. {failure.detail}")

    def _evaluate_what_is_left(self, attempt: Attempt) -> None:
        """A lost revision protects nothing, so the alert counts down to the end of those before it."""
        store = self.repository.store
        with suppress(Exception):  # the damage is what must be told
            flawed = bad_parts(store, attempt.id, attempt.parts)
            if left := attempt.parts[: flawed[0].part.number] if flawed else attempt.parts:
                document = read_file(assemble(store, attempt.id, left), self.passwords)
                attempt.evaluation = self.validator.evaluate(document.evidence)

    def _stamp(
        self, attempt: Attempt, document: SignedFile, before: Evaluation, why: Purpose, forced: bool
    ) -> tuple[SignedFile, Evaluation]:
        plan = before.plan
        if not self._store_has_room:  # a token that cannot be stored is lost
            try_writing(self.repository.store)
            self._store_has_room = True
        cache = ValidationCache(self.repository.database)
        inner = KeepingTimestamper(cache, self.validator, self.timestamper, plan.is_urgent)
        prepare = document.prepare_revision(before.judgement, inner)
        required = TokenRequirements(
            may_be_open=plan.is_urgent, may_probe=not before.judgement.open_stamp
        )
        if not forced:
            required = replace(required, outlast=plan.outlast, avoid=plan.avoid)
        purchase = self.timestamper.buy(prepare, required)
        update = purchase.draft.complete(purchase.reply.der)
        try:
            stamped = read_back(document, update)
            after = self.validator.evaluate(
                stamped.evidence, [*before.outside, *purchase.validation_data]
            )
            outcome = after.judgement.prospect if purchase.doubt else after.judgement
            require_no_harm(before.judgement, outcome, self.validator.rules, after.outside)
        except (UnsoundRevisionError, UnreadableError) as error:
            raise UnstampableError(
                f"A new revision was not stored, because {str(error).rstrip('.')}. "
                "Please report that. It is tried again after an upgrade, or with `renew`."
            ) from error

        if self._store_part(attempt, update):
            row = attempt.add_part(
                PartialDocument.of(document), PartialDocument.of(stamped), update, why
            )
            row["tsa"] = purchase.tsa
            row["deadline_before"] = plan.deadline.at if plan.deadline else None
            row["deadline_after"] = after.plan.deadline.at if after.plan.deadline else None
            attempt.made.append(row)
        else:  # another worker was first, and its revision is as good as ours
            stamped = adopt_later_parts(attempt, PartialDocument.of(document)).read(self.passwords)
            after = self.validator.evaluate(stamped.evidence, before.outside)
        attempt.evaluation = after
        return stamped, after

    def _store_part(self, attempt: Attempt, update: bytes) -> bool:
        key = layout.part_key(attempt.id, len(attempt.parts))
        try:
            return self.repository.store.create(key, [update])
        except StoreError:
            self._store_has_room = False
            raise

    def _unlock_by(self, content: Content) -> datetime | None:
        """By when it needs its password. That may be too early, since its DSS cannot be seen."""
        evidence, validator = format_of(content).visible_evidence(content), self.validator
        judgement = judge(evidence, validator.rules, validator.clock.now(), validator.known_data)
        deadline = make_plan(judgement, {}, validator.strategy).deadline
        return deadline.at if deadline else None
