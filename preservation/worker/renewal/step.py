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
from preservation.evidence.plan import Hindrance, Purpose
from preservation.evidence.terms import Setback
from preservation.formats.pdf.embedded.augmentation import prepare_revision
from preservation.formats.pdf.reader import PdfDocument, read_document, reopen_document
from preservation.worker.bench import Appraisal, Bench
from preservation.worker.findings import restored
from preservation.worker.renewal.adoption import LaterPartError, Stage, later_revisions
from preservation.worker.renewal.attempt import Outcome, Visit
from preservation.worker.renewal.locked import unlock_by
from preservation.worker.renewal.readback import UnsoundRevisionError, read_back, require_no_harm
from preservation.worker.timestamping import Demand, NoTokenError, buy, stamp_hash


class UnstampableError(BlockedError):
    """Our own revision of it does not read back."""


@dataclass(frozen=True)
class Task:
    document_id: str
    forced: bool = False  # stamp it, due or not


def tend(bench: Bench, task: Task) -> Outcome | None:
    """None if the document has gone. Only a failure of the database is raised."""
    visit = Visit.begin(bench, task.document_id)
    if visit is None:
        return None
    try:
        _work(visit, task.forced)
    except DatabaseError:
        raise
    except NoTokenError as error:
        visit.stumble(error.setback, str(error), error.retry_at)
    except DamageError as error:
        visit.stumble(Setback.DAMAGE, str(error))
        _appraise_what_is_left(visit)
    except UnstampableError as error:
        visit.stumble(Setback.UNSTAMPABLE, str(error))
    except BlockedError as error:
        visit.stumble(Setback.BLOCKED, str(error))
        if visit.row.basis is None:
            with suppress(Exception):  # it is blocked either way
                visit.unlock_by = unlock_by(bench, _assemble(visit))
    except Exception as error:  # one bad document never stops the others
        visit.stumble(Setback.FAILED, explained(error))
    return visit.record()


def record_crash(bench: Bench, task: Task, cause: str) -> Outcome | None:
    visit = Visit.begin(bench, task.document_id)
    if visit is None:
        return None
    visit.stumble(Setback.FAILED, cause)
    return visit.record()


def _work(visit: Visit, forced: bool) -> None:
    bench = visit.bench
    document = _read_all_parts(visit)
    refuse_gap(bench.repository.store, visit.id, len(visit.parts))
    appraisal = visit.appraisal = bench.appraise(document.evidence)
    if not bench.shift.online:
        return
    # While its facts hold, neither bytes nor program have changed: a token would be burned.
    if visit.row.setback == Setback.UNSTAMPABLE and visit.facts and not forced:
        raise UnstampableError(visit.row.problem)
    if purpose := appraisal.plan.purpose or (Purpose.REQUEST if forced else None):
        document, appraisal = _stamp(visit, document, appraisal, purpose, forced=forced)
    if appraisal.plan.purpose is Purpose.SECOND_TSA and purpose is not Purpose.SECOND_TSA:
        document, appraisal = _stamp(visit, document, appraisal, Purpose.SECOND_TSA)
    for want in appraisal.plan.awaited:
        obstacle = appraisal.obstacles.get(want.key)
        if want.essential and obstacle and obstacle.hindrance is Hindrance.OUTAGE:
            visit.stumble(Setback.FAILED, f"Waiting for {want}. {obstacle.detail}")


def _read_all_parts(visit: Visit) -> PdfDocument:
    content, passwords = _assemble(visit), visit.bench.passwords
    try:
        stage = Stage.of(_read(visit, content))
    except (UnreadableError, BlockedError):  # its revisions are counted in all the same
        stage = _adopt_later_parts(visit, Stage(content))
        if not visit.adopted:
            raise
        return stage.read(passwords)
    return _adopt_later_parts(visit, stage).read(passwords)


def _read(visit: Visit, content: Content) -> PdfDocument:
    passwords = visit.bench.passwords
    if evidence := decode_facts(visit.facts, visit.parts[-1].sha256):
        return reopen_document(content, evidence, passwords)
    if not were_too_large(visit.facts, visit.parts[-1].sha256):
        visit.facts = None
    return read_document(content, passwords)


def _assemble(visit: Visit) -> Content:
    bench, repository = visit.bench, visit.bench.repository
    imprint_hashes = [stamp_hash(bench)] if bench.shift.online else []
    try:
        return assemble(repository.store, visit.id, visit.parts, imprint_hashes)
    except DamageError:
        refuse_deleted(repository, visit.id)
        if (copy := repository.replica_at_hand) is None:
            raise
    for flaw in repair(repository.store, copy, visit.id, visit.parts):
        note = f"{flaw}, and was repaired from {copy}."
        repository.record(NewEvent(EventKind.FIXITY, "repaired", visit.id, note=note))
    return assemble(repository.store, visit.id, visit.parts, imprint_hashes)


def _adopt_later_parts(visit: Visit, stage: Stage) -> Stage:
    repository, passwords = visit.bench.repository, visit.bench.passwords
    try:
        for later in later_revisions(repository, visit.id, stage, len(visit.parts), passwords):
            if later.restored:
                path = f"{repository.store}/{layout.part_key(visit.id, len(visit.parts))}"
                repository.record(restored(path, repository.replica, visit.id).event)
            row = visit.add_part(stage, later.stage, later.update, "found in the store")
            visit.adopted.append(row | {"created_at": row["token_time"] or row["created_at"]})
            stage = later.stage
    except LaterPartError as error:
        raise DamageError(f"In {layout.folder_of(visit.id)} of the store, {error}") from error
    visit.is_whole = True
    return stage


def _appraise_what_is_left(visit: Visit) -> None:
    """A lost revision protects nothing, so the alert counts down to the end of those before it."""
    bench, store = visit.bench, visit.bench.repository.store
    with suppress(Exception):  # the damage is what must be told
        flawed = flaws(store, visit.id, visit.parts)
        if left := visit.parts[: flawed[0].part.number] if flawed else visit.parts:
            document = read_document(assemble(store, visit.id, left), bench.passwords)
            visit.appraisal = bench.appraise(document.evidence)


def _stamp(
    visit: Visit,
    document: PdfDocument,
    before: Appraisal,
    purpose: Purpose,
    *,
    forced: bool = False,
) -> tuple[PdfDocument, Appraisal]:
    bench, plan = visit.bench, before.plan
    if not bench.store_has_room:  # a token that cannot be stored is lost
        try_writing(bench.repository.store)
        bench.store_has_room = True
    prepare = prepare_revision(bench, document, before.judgement, is_urgent=plan.is_urgent)
    demand = Demand(may_be_open=plan.is_urgent, may_probe=not before.judgement.open_stamp)
    if not forced:
        demand = replace(demand, outlast=plan.outlast, avoid=plan.avoid)
    purchase = buy(bench, prepare, demand)
    update = purchase.draft.complete(purchase.reply.der)
    try:
        stamped = read_back(document, update)
        after = bench.appraise(stamped.evidence, [*before.outside, *purchase.validation_data])
        outcome = after.judgement.prospect if purchase.doubt else after.judgement
        require_no_harm(before.judgement, outcome, bench.rules, after.outside)
    except (UnsoundRevisionError, UnreadableError) as error:
        raise UnstampableError(
            f"A new revision was not stored, because {str(error).rstrip('.')}. "
            "Please report that. It is tried again after an upgrade, or with `renew`."
        ) from error

    if _store_part(visit, update):
        row = visit.add_part(Stage.of(document), Stage.of(stamped), update, purpose)
        row["tsa"] = purchase.tsa
        row["deadline_before"] = plan.deadline.at if plan.deadline else None
        row["deadline_after"] = after.plan.deadline.at if after.plan.deadline else None
        visit.made.append(row)
    else:  # another worker was first, and its revision is as good as ours
        stamped = _adopt_later_parts(visit, Stage.of(document)).read(bench.passwords)
        after = bench.appraise(stamped.evidence, before.outside)
    visit.appraisal = after
    return stamped, after


def _store_part(visit: Visit, update: bytes) -> bool:
    key = layout.part_key(visit.id, len(visit.parts))
    try:
        return visit.bench.repository.store.create(key, [update])
    except StoreError:
        visit.bench.store_has_room = False
        raise
