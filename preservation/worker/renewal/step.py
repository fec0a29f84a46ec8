"""The renewal step, for one document.

1. Put it together from the store, and adopt any sound part that the database lacks. Stop if the
   replica or the ledger knows of one that cannot be had.
2. Judge it with all the validation data that can be had, and plan.
3. If the plan says so: buy a token, read the result back, and only then store it.
4. Record what was found and done.

The store is written before the database, so a crash at any point leaves at most a part to adopt.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.facts import decode_facts, were_too_large
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.records.tombstones import refuse_deleted
from preservation.archive.store import layout
from preservation.archive.store.base import StoreError, try_writing
from preservation.archive.store.parts import DamageError, assemble, flaws, refuse_gap
from preservation.archive.store.replica import repair
from preservation.content import Content
from preservation.errors import BlockedError, UnreadableError, explained
from preservation.evidence.plan import FailureKind, Purpose
from preservation.evidence.terms import ProblemKind
from preservation.formats.pdf.embedded.augmentation import prepare_revision
from preservation.formats.pdf.reader import PdfDocument, read_document, reopen_document
from preservation.worker.findings import restored
from preservation.worker.renewal.adoption import LaterPartError, PartialDocument, later_revisions
from preservation.worker.renewal.attempt import Attempt, Outcome
from preservation.worker.renewal.locked import unlock_by
from preservation.worker.renewal.readback import UnsoundRevisionError, read_back, require_no_harm
from preservation.worker.services import Evaluation, Services
from preservation.worker.timestamping import NoTokenError, TokenRequirements, buy, stamp_hash


class UnstampableError(BlockedError):
    """Our own revision of it does not read back."""


@dataclass(frozen=True)
class Task:
    document_id: str
    forced: bool = False  # stamp it, due or not


def tend(services: Services, task: Task) -> Outcome | None:
    """None if the document has gone. Only a failure of the database is raised."""
    attempt = Attempt.begin(services, task.document_id)
    if attempt is None:
        return None
    try:
        _work(attempt, task.forced)
    except DatabaseError:
        raise
    except NoTokenError as error:
        attempt.fail(error.setback, str(error), error.retry_at)
    except DamageError as error:
        attempt.fail(ProblemKind.DAMAGE, str(error))
        _evaluate_what_is_left(attempt)
    except UnstampableError as error:
        attempt.fail(ProblemKind.UNSTAMPABLE, str(error))
    except BlockedError as error:
        attempt.fail(ProblemKind.BLOCKED, str(error))
        if attempt.row.basis is None:
            with suppress(Exception):  # it is blocked either way
                attempt.unlock_by = unlock_by(services, _assemble(attempt))
    except Exception as error:  # one bad document never stops the others
        attempt.fail(ProblemKind.FAILED, explained(error))
    return attempt.record()


def record_crash(services: Services, task: Task, cause: str) -> Outcome | None:
    attempt = Attempt.begin(services, task.document_id)
    if attempt is None:
        return None
    attempt.fail(ProblemKind.FAILED, cause)
    return attempt.record()


def _work(attempt: Attempt, forced: bool) -> None:
    services = attempt.services
    document = _read_all_parts(attempt)
    refuse_gap(services.repository.store, attempt.id, len(attempt.parts))
    evaluation = attempt.evaluation = services.evaluate(document.evidence)
    if not services.this_pass.online:
        return
    # While its facts hold, neither bytes nor program have changed: a token would be burned.
    if attempt.row.setback == ProblemKind.UNSTAMPABLE and attempt.facts and not forced:
        raise UnstampableError(attempt.row.problem)
    if purpose := evaluation.plan.purpose or (Purpose.REQUEST if forced else None):
        document, evaluation = _stamp(attempt, document, evaluation, purpose, forced=forced)
    if evaluation.plan.purpose is Purpose.SECOND_TSA and purpose is not Purpose.SECOND_TSA:
        document, evaluation = _stamp(attempt, document, evaluation, Purpose.SECOND_TSA)
    for need in evaluation.plan.awaited:
        failure = evaluation.failures.get(need.key)
        if need.essential and failure and failure.kind is FailureKind.OUTAGE:
            attempt.fail(ProblemKind.FAILED, f"Waiting for {need}. {failure.detail}")


def _read_all_parts(attempt: Attempt) -> PdfDocument:
    content, passwords = _assemble(attempt), attempt.services.passwords
    try:
        stage = PartialDocument.of(_read(attempt, content))
    except (UnreadableError, BlockedError):  # its revisions are counted in all the same
        stage = _adopt_later_parts(attempt, PartialDocument(content))
        if not attempt.adopted:
            raise
        return stage.read(passwords)
    return _adopt_later_parts(attempt, stage).read(passwords)


def _read(attempt: Attempt, content: Content) -> PdfDocument:
    passwords = attempt.services.passwords
    if evidence := decode_facts(attempt.facts, attempt.parts[-1].sha256):
        return reopen_document(content, evidence, passwords)
    if not were_too_large(attempt.facts, attempt.parts[-1].sha256):
        attempt.facts = None
    return read_document(content, passwords)


def _assemble(attempt: Attempt) -> Content:
    services, repository = attempt.services, attempt.services.repository
    imprint_hashes = [stamp_hash(services)] if services.this_pass.online else []
    try:
        return assemble(repository.store, attempt.id, attempt.parts, imprint_hashes)
    except DamageError:
        refuse_deleted(repository, attempt.id)
        if (copy := repository.available_replica) is None:
            raise
    for flaw in repair(repository.store, copy, attempt.id, attempt.parts):
        note = f"{flaw}, and was repaired from {copy}."
        repository.record(NewEvent(EventKind.FIXITY, "repaired", attempt.id, note=note))
    return assemble(repository.store, attempt.id, attempt.parts, imprint_hashes)


def _adopt_later_parts(attempt: Attempt, stage: PartialDocument) -> PartialDocument:
    repository, passwords = attempt.services.repository, attempt.services.passwords
    try:
        for later in later_revisions(repository, attempt.id, stage, len(attempt.parts), passwords):
            if later.restored:
                path = f"{repository.store}/{layout.part_key(attempt.id, len(attempt.parts))}"
                repository.record(restored(path, repository.replica, attempt.id).event)
            row = attempt.add_part(stage, later.stage, later.update, "found in the store")
            attempt.adopted.append(row | {"created_at": row["token_time"] or row["created_at"]})
            stage = later.stage
    except LaterPartError as error:
        raise DamageError(f"In {layout.folder_of(attempt.id)} of the store, {error}") from error
    attempt.is_whole = True
    return stage


def _evaluate_what_is_left(attempt: Attempt) -> None:
    """A lost revision protects nothing, so the alert counts down to the end of those before it."""
    services, store = attempt.services, attempt.services.repository.store
    with suppress(Exception):  # the damage is what must be told
        flawed = flaws(store, attempt.id, attempt.parts)
        if left := attempt.parts[: flawed[0].part.number] if flawed else attempt.parts:
            document = read_document(assemble(store, attempt.id, left), services.passwords)
            attempt.evaluation = services.evaluate(document.evidence)


def _stamp(
    attempt: Attempt,
    document: PdfDocument,
    before: Evaluation,
    purpose: Purpose,
    *,
    forced: bool = False,
) -> tuple[PdfDocument, Evaluation]:
    services, plan = attempt.services, before.plan
    if not services.store_has_room:  # a token that cannot be stored is lost
        try_writing(services.repository.store)
        services.store_has_room = True
    prepare = prepare_revision(services, document, before.judgement, is_urgent=plan.is_urgent)
    required = TokenRequirements(
        may_be_open=plan.is_urgent, may_probe=not before.judgement.open_stamp
    )
    if not forced:
        required = replace(required, outlast=plan.outlast, avoid=plan.avoid)
    purchase = buy(services, prepare, required)
    update = purchase.draft.complete(purchase.reply.der)
    try:
        stamped = read_back(document, update)
        after = services.evaluate(stamped.evidence, [*before.outside, *purchase.validation_data])
        outcome = after.judgement.prospect if purchase.doubt else after.judgement
        require_no_harm(before.judgement, outcome, services.rules, after.outside)
    except (UnsoundRevisionError, UnreadableError) as error:
        raise UnstampableError(
            f"A new revision was not stored, because {str(error).rstrip('.')}. "
            "Please report that. It is tried again after an upgrade, or with `renew`."
        ) from error

    if _store_part(attempt, update):
        row = attempt.add_part(
            PartialDocument.of(document), PartialDocument.of(stamped), update, purpose
        )
        row["tsa"] = purchase.tsa
        row["deadline_before"] = plan.deadline.at if plan.deadline else None
        row["deadline_after"] = after.plan.deadline.at if after.plan.deadline else None
        attempt.made.append(row)
    else:  # another worker was first, and its revision is as good as ours
        stamped = _adopt_later_parts(attempt, PartialDocument.of(document)).read(services.passwords)
        after = services.evaluate(stamped.evidence, before.outside)
    attempt.evaluation = after
    return stamped, after


def _store_part(attempt: Attempt, update: bytes) -> bool:
    key = layout.part_key(attempt.id, len(attempt.parts))
    try:
        return attempt.services.repository.store.create(key, [update])
    except StoreError:
        attempt.services.store_has_room = False
        raise
