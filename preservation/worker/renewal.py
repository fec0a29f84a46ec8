"""The renewal step, for one document.

1. Put it together from the store, and adopt any sound part that the database lacks.
2. Judge it with all the validation data that can be had, and plan.
3. If the plan says so: buy a token, read the result back, and only then store it.
4. Record what was found and done.

The store is written before the database, so a crash at any point leaves at most a part to adopt.
"""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Row

from preservation.archive import catalog, layout
from preservation.archive.catalog import Part
from preservation.archive.database import DatabaseError
from preservation.archive.dependencies import save_basis
from preservation.archive.facts import decode_facts, encode_facts, store_facts, stored_facts
from preservation.archive.ledger import Entry, EventKind
from preservation.archive.parts import DamageError, assemble, later_updates, refuse_gap
from preservation.archive.replica import repair
from preservation.archive.store import StoreError, try_writing
from preservation.errors import BlockedError, PreservationError, UnreadableError
from preservation.evidence.certificate import Certificate, fingerprint
from preservation.evidence.model import ValidationItem
from preservation.evidence.plan import Hindrance, Purpose
from preservation.evidence.terms import Setback, State
from preservation.pdf.content import Content
from preservation.pdf.reader import Document, read_document, reopen_document
from preservation.worker import retries
from preservation.worker.augmentation import prepare_revision
from preservation.worker.bench import Appraisal, Bench
from preservation.worker.purchase import Demand, NoTokenError, buy
from preservation.worker.readback import UnsoundRevisionError, read_back, require_no_harm


class UnstampableError(BlockedError):
    """Our own revision of it does not read back."""


@dataclass(frozen=True)
class Task:
    document_id: str
    forced: bool = False  # stamp it, due or not


@dataclass(frozen=True)
class Outcome:
    document_id: str
    name: str
    state: State
    renewed: list[str] = field(default_factory=list)  # why each new revision was made
    setback: Setback | None = None
    problem: str | None = None


def tend(bench: Bench, task: Task) -> Outcome | None:
    """None if the document has gone. Only a failure of the database is raised."""
    visit = _Visit.begin(bench, task.document_id)
    if visit is None:
        return None
    try:
        visit.work(task.forced)
    except DatabaseError:
        raise
    except NoTokenError as error:
        visit.stumble(error.setback, str(error), error.retry_at)
    except DamageError as error:
        visit.stumble(Setback.DAMAGE, str(error))
    except UnstampableError as error:
        visit.stumble(Setback.UNSTAMPABLE, str(error))
    except BlockedError as error:
        visit.stumble(Setback.BLOCKED, str(error))
    except PreservationError as error:
        visit.stumble(Setback.FAILED, str(error))
    except Exception as error:  # one bad document never stops the others
        visit.stumble(Setback.FAILED, unexpected(error))
    return visit.record()


def record_crash(bench: Bench, task: Task, cause: str) -> Outcome | None:
    visit = _Visit.begin(bench, task.document_id)
    if visit is None:
        return None
    visit.stumble(Setback.FAILED, cause)
    return visit.record()


def unexpected(error: Exception) -> str:
    return f"It met a fault in this program ({type(error).__name__}: {error}); please report that."


class _Visit:
    def __init__(self, bench: Bench, row: Row[Any], parts: list[Part], facts: bytes | None) -> None:
        self._facts = facts
        self._bench = bench
        self._store = bench.repository.store
        self._row = row
        self._id: str = row.id
        self._parts = parts
        self._appraisal: Appraisal | None = None
        self._adopted: list[dict[str, Any]] = []
        self._made: list[dict[str, Any]] = []
        self._setback: Setback | None = None
        self._problem: str | None = None
        self._retry_at: datetime | None = None

    @classmethod
    def begin(cls, bench: Bench, document_id: str) -> "_Visit | None":
        with bench.repository.database.read() as connection:
            row = catalog.document_row(connection, document_id)
            if row is None:
                return None
            return cls(
                bench,
                row,
                catalog.parts_of(connection, document_id),
                stored_facts(connection, document_id),
            )

    def work(self, forced: bool) -> None:
        bench = self._bench
        document = self._adopt_later_parts(self._read())
        refuse_gap(self._store, self._id, len(self._parts))
        appraisal = self._appraisal = bench.appraise(document.evidence)
        if not bench.shift.online:
            return
        # While its facts hold, neither bytes nor program have changed: a token would be burned.
        if self._row.setback == Setback.UNSTAMPABLE and self._facts and not forced:
            raise UnstampableError(self._row.problem)
        if purpose := appraisal.plan.purpose or (Purpose.REQUEST if forced else None):
            document, appraisal = self._stamp(document, appraisal, purpose, forced)
        if appraisal.plan.purpose is Purpose.SECOND_TSA and purpose is not Purpose.SECOND_TSA:
            document, appraisal = self._stamp(document, appraisal, Purpose.SECOND_TSA, False)
        for want in appraisal.plan.awaited:
            obstacle = appraisal.obstacles.get(want.key)
            if want.essential and obstacle and obstacle.hindrance is Hindrance.OUTAGE:
                self.stumble(Setback.FAILED, f"Waiting for {want}. {obstacle.detail}")

    def stumble(self, setback: Setback, problem: str, retry_at: datetime | None = None) -> None:
        self._setback, self._problem, self._retry_at = setback, problem, retry_at

    def _read(self) -> Document:
        content, passwords = self._assemble(), self._bench.passwords
        if evidence := decode_facts(self._facts, self._parts[-1].sha256):
            return reopen_document(content, evidence, passwords)
        self._facts = None
        return read_document(content, passwords)

    def _assemble(self) -> Content:
        repository = self._bench.repository
        try:
            return assemble(self._store, self._id, self._parts)
        except DamageError:
            if repository.replica is None:
                raise
        for flaw in repair(self._store, repository.replica, self._id, self._parts):
            note = f"{flaw}, and was repaired from {repository.replica}."
            repository.record(Entry(EventKind.FIXITY, "repaired", self._id, note=note))
        return assemble(self._store, self._id, self._parts)

    def _adopt_later_parts(self, document: Document) -> Document:
        for update in later_updates(self._store, self._id, len(self._parts)):
            try:
                after = read_back(document, update)
            except (UnsoundRevisionError, UnreadableError) as error:
                raise DamageError(
                    f"{layout.part_key(self._id, len(self._parts))} is in the store but is no sound "
                    f"revision: {str(error).rstrip('.')}. Restore it from a backup, or move it away."
                ) from error
            row = self._revision(document, after, update, "found in the store")
            self._adopted.append(row | {"created_at": row["token_time"]})
            document = after
        return document

    def _stamp(
        self, document: Document, before: Appraisal, purpose: Purpose, forced: bool
    ) -> tuple[Document, Appraisal]:
        bench, plan = self._bench, before.plan
        if not bench.store_has_room:  # a token that cannot be stored is lost
            try_writing(self._store)
            bench.store_has_room = True
        prepare = prepare_revision(bench, document, before.judgement)
        purchase = buy(bench, prepare, Demand() if forced else Demand(plan.outlast, plan.avoid))
        update = purchase.draft.complete(purchase.reply.der)
        try:
            # A first revision is compared in full, in case old objects point at numbers that it uses.
            stamped = read_back(document, update, quickly=len(self._parts) > 1)
            after = bench.appraise(stamped.evidence, [*before.outside, *purchase.validation_data])
            require_no_harm(before.judgement, after.judgement, bench.rules, after.outside)
        except (UnsoundRevisionError, UnreadableError) as error:
            raise UnstampableError(
                f"A new revision was not stored, because {str(error).rstrip('.')}. "
                "Please report that. It is tried again after an upgrade, or with `renew`."
            ) from error

        if self._store_part(update):
            row = self._revision(document, stamped, update, purpose)
            row["tsa"] = purchase.tsa
            row["deadline_before"] = plan.deadline.at if plan.deadline else None
            row["deadline_after"] = after.plan.deadline.at if after.plan.deadline else None
            self._made.append(row)
        else:  # another worker was first, and its revision is as good as ours
            stamped = self._adopt_later_parts(document)
            after = bench.appraise(stamped.evidence, before.outside)
        self._appraisal = after
        return stamped, after

    def _store_part(self, update: bytes) -> bool:
        try:
            return self._store.create(layout.part_key(self._id, len(self._parts)), [update])
        except StoreError:
            self._bench.store_has_room = False
            raise

    def _revision(
        self, before: Document, after: Document, update: bytes, reason: str
    ) -> dict[str, Any]:
        content, token = after.content, after.evidence.signatures[-1].token
        assert token is not None
        part = Part(len(self._parts), content.size, content.sha256(), fingerprint(update))
        self._parts.append(part)
        bench = self._bench
        row = catalog.revision_row(
            self._id, part, bench.clock.now(), reason, bench.rules.policy.version
        )
        added = after.evidence.in_dss - before.evidence.in_dss
        return (
            row | catalog.token_columns(token) | {"validation_data": sorted(map(_described, added))}
        )

    def record(self) -> Outcome:
        bench, repository = self._bench, self._bench.repository
        now, appraisal = bench.clock.now(), self._appraisal
        summary = catalog.summarise(appraisal.judgement, appraisal.plan) if appraisal else None
        failed = self._setback is not None and self._setback.is_failure
        columns: dict[str, Any] = {
            **(summary.columns if summary else {}),
            "revisions": len(self._parts),
            "size": self._parts[-1].size,
            "failures": self._row.failures + 1 if failed else 0,
            "setback": self._setback,
            "problem": self._problem,
            # Never within this pass, which would otherwise not end.
            "next_attempt_at": max(
                self._next_attempt(now), bench.shift.started + timedelta.resolution
            ),
        }
        if self._made or self._adopted:
            columns["needs_copy"] = True
        if self._setback and self._setback.blocks:
            columns |= {"state": State.BLOCKED, "reason": self._problem}
        if self._adopted and not self._made and appraisal and appraisal.plan.deadline:
            self._adopted[-1]["deadline_after"] = appraisal.plan.deadline.at

        facts = None
        is_current = appraisal and appraisal.judgement.evidence.size == self._parts[-1].size
        if appraisal and is_current and (self._made or self._adopted or self._facts is None):
            facts = encode_facts(appraisal.judgement.evidence, self._parts[-1].sha256)
        with repository.database.write() as connection:
            if facts is not None:
                store_facts(connection, self._id, facts)
            if summary and summary.basis.id not in bench.saved_bases:
                save_basis(connection, summary.basis)
            catalog.insert_revisions(connection, self._adopted, first_hand=False)
            catalog.insert_revisions(connection, self._made, first_hand=True)
            catalog.update_document(connection, self._id, len(self._parts), columns)
            repository.log(connection, *self._events(columns))
        if summary:
            bench.saved_bases.add(summary.basis.id)
        state = State(columns.get("state", self._row.state))
        renewed = [str(row["reason"]) for row in self._made]
        return Outcome(self._id, self._row.name, state, renewed, self._setback, self._problem)

    def _next_attempt(self, now: datetime) -> datetime:
        if self._setback:
            return retries.after_setback(self._setback, self._row.failures, self._retry_at, now)
        if self._appraisal is None or not self._bench.shift.online:
            return now
        return retries.by_plan(self._appraisal.plan, now, just_stamped=bool(self._made))

    def _events(self, columns: dict[str, Any]) -> list[Entry]:
        events = []
        for kind, rows in ((EventKind.ADOPTION, self._adopted), (EventKind.RENEWAL, self._made)):
            for row in rows:
                keys = ("reason", "tsa", "token_serial", "token_time", "sha256", "deadline_after")
                detail = {"revision": row["number"]} | {key: row[key] for key in keys}
                events.append(Entry(kind, "done", self._id, detail))
        if self._setback and self._setback.is_failure:
            events.append(Entry(EventKind.FAILURE, self._setback, self._id, note=self._problem))
        if any(self._row._mapping[key] != columns[key] for key in catalog.JUDGED if key in columns):
            events.append(catalog.judgement_event(self._id, dict(self._row._mapping) | columns))
        return events


def _described(item: ValidationItem) -> str:
    return f"{'certificate' if isinstance(item, Certificate) else item} {fingerprint(item.der)}"
