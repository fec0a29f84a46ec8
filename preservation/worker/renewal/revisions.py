"""Makes one revision of a document: drafts it, reads it back, judges it, and only then stores it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from preservation.archive.database.properties import ValidationCache
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import USUAL_REVISION, StoreError, try_writing
from preservation.basics.errors import BlockedError, UnreadableError
from preservation.evidence.check import Rules
from preservation.evidence.decision import AppendStamp, Decision, Validation
from preservation.evidence.evidence_records import rests_on_record_alone
from preservation.evidence.model import Signature, ValidationItem
from preservation.evidence.plan import Plan, Purpose
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.walk import judge
from preservation.formats.interface import SignedFile
from preservation.formats.readback import UnsoundRevisionError, read_back
from preservation.text import as_clause
from preservation.worker.renewal.kept_tokens import KeepingTimestamper
from preservation.worker.timestamping import NoTokenError, Timestamper, TokenRequirements
from preservation.worker.validation import Validator


class UnstampableError(BlockedError):
    """No sound revision can be made of the document."""


@dataclass(frozen=True)
class NewRevision:
    """It has been read back, and is yet to be stored."""

    purpose: Purpose
    update: bytes
    file: SignedFile  # the document with the update
    outside: Sequence[ValidationItem]  # the validation data that it was judged with
    alone: Validation | None = None  # if it was judged without evidence records
    tsa: str | None = None  # that gave its document time-stamp, by its name in the settings


@dataclass
class RevisionMaker:
    repository: Repository
    validator: Validator
    timestamper: Timestamper
    _room: int = 0  # bytes that the store has taken at once, since it last failed

    def with_stamp(self, file: SignedFile, stamp: AppendStamp, any_token: bool) -> NewRevision:
        """With `any_token`, the time-stamp need not protect the file any better than it is."""
        before, plan = stamp.alone, stamp.plan
        self._require_room(file, before.judgement)
        prepare = file.prepare_revision(before.judgement, self._inner_timestamper(plan))
        required = TokenRequirements(
            may_be_open=plan.is_urgent, may_probe=not before.judgement.open_stamp
        )
        if not any_token:
            required = replace(required, outlast=plan.outlast, avoid=plan.avoid)
        purchase = self.timestamper.buy(prepare, required)
        update = purchase.draft.complete(purchase.reply.der)
        with _reading_back():
            stamped = read_back(file, update)
            outside = [*before.outside, *purchase.validation_data]
            after = self.validator.validate(stamped.evidence, outside)
            outcome = after.judgement.best_case if purchase.doubt else after.judgement
            require_no_harm(before.judgement, outcome, self.validator.rules, after.outside)
        return NewRevision(stamp.purpose, update, stamped, after.outside, after, purchase.tsa)

    def with_data(self, file: SignedFile, decision: Decision) -> NewRevision:
        """`decision` was made with the document's evidence records."""
        before, outside, rules = (
            decision.judgement,
            decision.validation.outside,
            self.validator.rules,
        )
        self._require_room(file, before)
        update = self._data_update(file, before, decision.plan)
        with _reading_back():
            longer = read_back(file, update)
            evidence = replace(longer.evidence, records=before.evidence.records)
            after = judge(evidence, rules, self.validator.clock.now(), outside)
            require_no_harm(before, after, rules, outside)
        return NewRevision(Purpose.DATA_ALONE, update, longer, outside)

    def store(self, document_id: str, number: int, revision: NewRevision) -> bool:
        """False if another worker was first."""
        key = layout.part_key(document_id, number, revision.file.file_type)
        try:
            return self.repository.store.create(key, [revision.update])
        except StoreError:
            self._room = 0
            raise

    def _data_update(self, file: SignedFile, judgement: Judgement, plan: Plan) -> bytes:
        """Time-stamps inside a signature are worth having, but the data must not wait for them."""
        try:
            # Strict rules want data newer than the signature's proof. No record of a file that is
            # written whole can be older than the data in it.
            if self.validator.rules.strict and not file.file_type.appends:
                return file.data_revision(judgement, self._inner_timestamper(plan))
            # If data alone has not settled it once, it might never: each new file needs a new proof.
            if not self.validator.strategy.by_record or rests_on_record_alone(judgement):
                with suppress(NoTokenError):
                    return file.data_revision(judgement, self._inner_timestamper(plan))
            return file.data_revision(judgement, None)
        except UnreadableError as error:
            raise UnstampableError(
                f"Its validation data cannot be added to it: {as_clause(str(error))}."
            ) from error

    def _require_room(self, file: SignedFile, judgement: Judgement) -> None:
        """A token that cannot be stored is lost."""
        size = sum(len(item.der) for item in judgement.to_embed)
        if not file.file_type.appends:
            size += file.content.size
        # Rounded, so that one try serves many documents.
        size += USUAL_REVISION - size % (USUAL_REVISION // 2)
        if size > self._room:
            try_writing(self.repository.store, size)
            self._room = size

    def _inner_timestamper(self, plan: Plan) -> KeepingTimestamper:
        cache = ValidationCache(self.repository.database)
        return KeepingTimestamper(cache, self.validator, self.timestamper, plan.is_urgent)


@contextmanager
def _reading_back() -> Iterator[None]:
    try:
        yield
    except (UnsoundRevisionError, UnreadableError) as error:
        raise UnstampableError(
            f"A new revision was not stored, because {str(error).rstrip('.')}. "
            "Please report that. It is tried again after an upgrade, or with `renew`."
        ) from error


def require_no_harm(
    before: Judgement, after: Judgement, rules: Rules, known: Sequence[ValidationItem]
) -> None:
    """`known` is the outside data that `after` was judged with."""
    has_new_stamp = len(after.assessments) > len(before.assessments)
    if has_new_stamp and after.protecting is not after.assessments[-1]:
        raise UnsoundRevisionError("its time-stamp does not count")
    positions, end = after.evidence.positions, after.evidence.size
    if lost := [item for item in before.to_embed if positions.get(item, end + 1) > end]:
        raise UnsoundRevisionError(f"{len(lost)} items of its validation data cannot be read back")
    # Bad news that came in meanwhile, such as a revocation, is not the revision's doing.
    if _harmed(before, after) and (
        name := _harmed(judge(before.evidence, rules, after.now, known), after)
    ):
        raise UnsoundRevisionError(f'"{name}" would no longer pass')


def _harmed(before: Judgement, after: Judgement) -> str | None:
    """A signature that only waits for newer data than the new stamp has come to no harm."""
    lost = {_key(found.signature) for found in after.all_assessments if found.check.hopeless}
    for assessment in before.all_assessments:
        if not assessment.check.hopeless and _key(assessment.signature) in lost:
            return assessment.signature.field_name
    return None


def _key(signature: Signature) -> Signature | tuple[str, str]:
    """An XML signature is still the same one when it has been augmented."""
    return (signature.field_name, signature.identity) if signature.identity else signature
