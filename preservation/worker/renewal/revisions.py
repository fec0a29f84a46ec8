"""Makes one revision: drafts it, reads it back, judges it, and only then stores it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from preservation.archive.database.properties import ValidationCache
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import USUAL_REVISION, StoreError, try_writing
from preservation.basics.errors import BlockedError, UnreadableError
from preservation.evidence.plan import Plan, Purpose
from preservation.evidence.record_plan import rests_on_record_alone, stamps_can_help
from preservation.evidence.signatures.walk import judge
from preservation.formats.interface import SignedFile
from preservation.formats.registry import file_type_of
from preservation.text import as_clause
from preservation.worker.renewal.adoption import PartialDocument
from preservation.worker.renewal.attempt import Attempt, RevisionRow
from preservation.worker.renewal.by_record import evaluate_with_records
from preservation.worker.renewal.kept_tokens import KeepingTimestamper
from preservation.worker.renewal.loading import adopt_later_parts
from preservation.worker.renewal.readback import UnsoundRevisionError, read_back, require_no_harm
from preservation.worker.timestamping import NoTokenError, Timestamper, TokenRequirements
from preservation.worker.validation import Evaluation, Validator


class UnstampableError(BlockedError):
    """Our own revision of it does not read back."""


@dataclass
class RevisionMaker:
    """Both its methods leave the new judgement in the attempt."""

    repository: Repository
    passwords: Sequence[str]
    validator: Validator
    timestamper: Timestamper
    _room: int = 0  # bytes that the store has taken at once, since it last failed

    def append_stamp(
        self, attempt: Attempt, document: SignedFile, before: Evaluation, forced: bool
    ) -> SignedFile:
        plan = before.plan
        self._require_room(document, before)
        prepare = document.prepare_revision(before.judgement, self._inner_timestamper(plan))
        required = TokenRequirements(
            may_be_open=plan.is_urgent, may_probe=not before.judgement.open_stamp
        )
        if not forced:
            required = replace(required, outlast=plan.outlast, avoid=plan.avoid)
        purchase = self.timestamper.buy(prepare, required)
        update = purchase.draft.complete(purchase.reply.der)
        with _reading_back():
            stamped = read_back(document, update)
            after = self.validator.evaluate(
                stamped.evidence, [*before.outside, *purchase.validation_data]
            )
            outcome = after.judgement.prospect if purchase.doubt else after.judgement
            require_no_harm(before.judgement, outcome, self.validator.rules, after.outside)
        if row := self._store(attempt, document, stamped, update, plan.purpose or Purpose.REQUEST):
            row |= {"tsa": purchase.tsa} | _deadlines(plan, after.plan)
        else:
            stamped = self._adopt(attempt, document)
            after = self.validator.evaluate(stamped.evidence, before.outside)
        attempt.evaluation = after
        return stamped

    def append_data(self, attempt: Attempt, document: SignedFile, before: Evaluation) -> None:
        """`before` was judged with the document's evidence records."""
        if not file_type_of(document.content).appends:
            self._require_proof_without_records(document, before)
        update, rules = self._data_revision(document, before), self.validator.rules
        with _reading_back():
            longer = read_back(document, update)
            evidence = replace(longer.evidence, records=before.judgement.evidence.records)
            outcome = judge(evidence, rules, self.validator.clock.now(), before.outside)
            require_no_harm(before.judgement, outcome, rules, before.outside)
        if not (row := self._store(attempt, document, longer, update, Purpose.DATA_ALONE)):
            longer = self._adopt(attempt, document)
        after = evaluate_with_records(longer, attempt.records, self.validator, before.outside)
        if row:
            row |= _deadlines(before.plan, after.plan)
        attempt.evaluation = after

    def _require_proof_without_records(self, document: SignedFile, before: Evaluation) -> None:
        """A file that is written anew leaves its records behind. Told before a token is bought."""
        rules, now = self.validator.rules, self.validator.clock.now()
        alone = judge(document.evidence, rules, now, before.outside)
        if not stamps_can_help(alone, before.judgement):
            raise UnstampableError(
                "It lacks validation data, and passes only with the evidence record of its present "
                "bytes, so nothing can be added to it. Its record is still renewed; ask its CA for "
                "the missing certificates and revocation data, and keep them with it."
            )

    def _data_revision(self, document: SignedFile, before: Evaluation) -> bytes:
        """Time-stamps inside a signature are worth having, but the data must not wait for them."""
        self._require_room(document, before)
        try:
            # Strict rules want data newer than the signature's proof. No record of a file that is
            # written whole can be older than the data in it.
            if self.validator.rules.strict and not file_type_of(document.content).appends:
                timestamper = self._inner_timestamper(before.plan)
                return document.data_revision(before.judgement, timestamper)
            # If data alone has not settled it once, it might never: each new file needs a new proof.
            if not self.validator.strategy.by_record or rests_on_record_alone(before.judgement):
                with suppress(NoTokenError):
                    return document.data_revision(
                        before.judgement, self._inner_timestamper(before.plan)
                    )
            return document.data_revision(before.judgement, None)
        except UnreadableError as error:
            raise UnstampableError(
                f"Its validation data cannot be added to it: {as_clause(str(error))}."
            ) from error

    def _require_room(self, document: SignedFile, before: Evaluation) -> None:
        """A token that cannot be stored is lost."""
        size = sum(len(item.der) for item in before.judgement.to_embed)
        if not file_type_of(document.content).appends:
            size += document.content.size
        # Rounded, so that one try serves many documents.
        size += USUAL_REVISION - size % (USUAL_REVISION // 2)
        if size > self._room:
            try_writing(self.repository.store, size)
            self._room = size

    def _inner_timestamper(self, plan: Plan) -> KeepingTimestamper:
        cache = ValidationCache(self.repository.database)
        return KeepingTimestamper(cache, self.validator, self.timestamper, plan.is_urgent)

    def _store(
        self, attempt: Attempt, before: SignedFile, after: SignedFile, update: bytes, why: Purpose
    ) -> RevisionRow | None:
        """None if another worker was first."""
        key = layout.part_key(attempt.id, len(attempt.parts), file_type_of(before.content))
        try:
            if not self.repository.store.create(key, [update]):
                return None
        except StoreError:
            self._room = 0
            raise
        row = attempt.add_part(PartialDocument.of(before), PartialDocument.of(after), update, why)
        attempt.made.append(row)
        return row

    def _adopt(self, attempt: Attempt, document: SignedFile) -> SignedFile:
        """The other worker's revision is as good as ours."""
        return adopt_later_parts(attempt, PartialDocument.of(document)).read(self.passwords)


@contextmanager
def _reading_back() -> Iterator[None]:
    try:
        yield
    except (UnsoundRevisionError, UnreadableError) as error:
        raise UnstampableError(
            f"A new revision was not stored, because {str(error).rstrip('.')}. "
            "Please report that. It is tried again after an upgrade, or with `renew`."
        ) from error


def _deadlines(before: Plan, after: Plan) -> RevisionRow:
    return {
        "deadline_before": before.deadline.at if before.deadline else None,
        "deadline_after": after.deadline.at if after.deadline else None,
    }
