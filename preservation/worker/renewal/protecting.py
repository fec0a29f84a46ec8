"""Protects one document in the way that suits it: by its own time-stamps, or by evidence records."""

from dataclasses import dataclass, replace

from preservation.basics.clock import DAILY
from preservation.evidence.plan import MARGIN, FailureKind, Purpose, data_deadlines, is_near
from preservation.evidence.record_plan import records_prove_more, stamps_can_help
from preservation.evidence.terms import ProblemKind
from preservation.formats.interface import SignedFile
from preservation.worker.renewal import retries
from preservation.worker.renewal.attempt import Attempt
from preservation.worker.renewal.by_record import evaluate_with_records, is_kept_by_record
from preservation.worker.renewal.revisions import RevisionMaker, UnstampableError
from preservation.worker.timestamping import BudgetSpentError, NoTokenError
from preservation.worker.validation import Evaluation, Validator


@dataclass(frozen=True)
class Protector:
    """It leaves its latest judgement in the attempt, also when it raises."""

    validator: Validator
    revisions: RevisionMaker
    attempt: Attempt
    forced: bool  # stamp it, due or not

    def protect(self, document: SignedFile) -> None:
        if not is_kept_by_record(document, self.validator):
            self._by_stamps(document)
        elif self.forced and document.takes_timestamps:
            stamped = self._stamp(document, self._evaluate_alone(document), forced=True)
            self._by_record(stamped)
        else:
            self._by_record(document)
        evaluation = self.attempt.latest
        for need in evaluation.plan.awaited:
            failure = evaluation.failures.get(need.key)
            if need.essential and failure and failure.kind is FailureKind.OUTAGE:
                self.attempt.fail(ProblemKind.FAILED, f"Waiting for {need}. {failure.detail}")

    def _by_stamps(self, document: SignedFile) -> None:
        """Its records are looked at only if the file falls short by itself."""
        attempt, alone = self.attempt, self._evaluate_alone(document)
        carried = self._second_opinion(document, alone)
        if carried and not self.forced and not stamps_can_help(alone.judgement, carried.judgement):
            self._by_record(document, carried)
            return
        if self.validator.online and (alone.plan.purpose or self.forced):
            try:
                document = self._stamp(document, alone, forced=self.forced)
            except NoTokenError as error:
                if self.forced or not self._do_without_stamp(document, error):
                    raise
                return
            was_second = alone.plan.purpose is Purpose.SECOND_TSA
            if attempt.latest.plan.purpose is Purpose.SECOND_TSA and not was_second:
                document = self._stamp(document, attempt.latest, forced=False)
            alone = attempt.latest
            carried = self._second_opinion(document, alone)
        if carried and records_prove_more(alone.judgement, carried.judgement):
            now, just_stamped = self.validator.clock.now(), bool(attempt.made)
            attempt.stamp_at = retries.by_plan(alone.plan, now, just_stamped=just_stamped)
            self._by_record(document, carried)

    def _do_without_stamp(self, document: SignedFile, why: NoTokenError) -> bool:
        """Lets the records carry it if its stamp will not come in time. False if that is a failure."""
        alone, now = self.attempt.latest, self.validator.clock.now()
        plan, own = alone.plan, alone.judgement.protection
        is_late = plan.deadline is not None and plan.deadline.at <= now + MARGIN
        is_spent = isinstance(why, BudgetSpentError)
        if plan.avoid or not (is_late or is_spent):
            return False
        # A limit leaves room for the record's token. In an outage, only a record that it has can
        # help; but data that will soon be gone must not wait for the TSA.
        is_limit = is_spent or why.setback is ProblemKind.RATE_LIMIT
        carried = self._evaluate_with_records(document)
        if not (is_limit or any(is_near(each.at, now) for each in data_deadlines(alone.judgement))):
            until = carried.judgement.protection if carried.judgement.recorded_up_to else None
            if until is None or (own and until.at <= own.at):
                return False
        self.attempt.stamp_at = why.retry_at or now + DAILY
        self._by_record(document, carried)
        return is_limit

    def _by_record(self, document: SignedFile, carried: Evaluation | None = None) -> None:
        """`carried` is its evaluation with its records, if that has just been made."""
        attempt = self.attempt
        attempt.evaluation = carried or self._evaluate_with_records(document)
        if attempt.latest.plan.purpose and self.validator.online:
            self._refuse_if_unstampable()
            self.revisions.append_data(attempt, document, attempt.latest)
        if attempt.stamp_at:
            plan = replace(attempt.latest.plan, only_renewal_left=False)
            attempt.evaluation = replace(attempt.latest, plan=plan)

    def _evaluate_alone(self, document: SignedFile) -> Evaluation:
        self.attempt.evaluation = self.validator.evaluate(document.evidence)
        return self.attempt.evaluation

    def _evaluate_with_records(self, document: SignedFile) -> Evaluation:
        outside = self.attempt.evaluation.outside if self.attempt.evaluation else []
        return evaluate_with_records(document, self.attempt.records, self.validator, outside)

    def _second_opinion(self, document: SignedFile, alone: Evaluation) -> Evaluation | None:
        attempt, carried = self.attempt, None
        attempt.with_records = None
        if (alone.judgement.faults or alone.judgement.lapse) and attempt.records.stored:
            carried = self._evaluate_with_records(document)
            attempt.with_records = carried.judgement
        return carried

    def _stamp(self, document: SignedFile, before: Evaluation, *, forced: bool) -> SignedFile:
        self._refuse_if_unstampable()
        return self.revisions.append_stamp(self.attempt, document, before, forced)

    def _refuse_if_unstampable(self) -> None:
        """While its facts hold, neither bytes nor program have changed: a token would be burned."""
        attempt = self.attempt
        if attempt.row.setback == ProblemKind.UNSTAMPABLE and attempt.facts and not self.forced:
            raise UnstampableError(attempt.row.problem)
