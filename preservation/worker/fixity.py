"""Reads stored documents back, to find damage while a good copy still exists somewhere."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum, auto
from itertools import chain

from sqlalchemy import func, select, update

from preservation.archive import catalog, layout, replica
from preservation.archive.catalog import Part
from preservation.archive.labels import read_label
from preservation.archive.ledger import Entry, EventKind
from preservation.archive.memos import recall_time, remember
from preservation.archive.models import Document
from preservation.archive.parts import DamageError, flaws, later_updates
from preservation.archive.store import Store
from preservation.errors import BlockedError, PreservationError
from preservation.evidence.terms import Setback, State
from preservation.pdf.content import Content
from preservation.pdf.reader import read_document
from preservation.text import as_clause
from preservation.worker.bench import Bench
from preservation.worker.pool import Pool
from preservation.worker.readback import read_back
from preservation.worker.retries import DAILY

_LAST_SLICE = "last fixity slice"


class Defect(StrEnum):
    DAMAGED = auto()
    MISSING = auto()
    STRAY = auto()
    LEDGER = auto()
    REPAIRED = auto()
    LEFTOVER = auto()  # of a crash; the next pass adopts it or clears it away

    @property
    def is_harmless(self) -> bool:
        return self in (Defect.REPAIRED, Defect.LEFTOVER)


@dataclass(frozen=True)
class Finding:
    kind: Defect
    path: str
    detail: str
    id: str | None = None

    @property
    def blocks(self) -> bool:
        """A document can still be stamped without its label."""
        return not self.kind.is_harmless and not self.path.endswith(".json")


@dataclass(frozen=True)
class Inspection:
    document_id: str
    repair: bool = True
    with_stamps: bool = False  # trust not even the database's hashes


def todays_slice(bench: Bench) -> Iterator[list[Inspection]]:
    """Pages of the documents longest unread: enough that all are read within the period."""
    database, now = bench.repository.database, bench.shift.started
    period = bench.settings.fixity_period
    with database.read() as connection:
        last = recall_time(connection, _LAST_SLICE)
        if last and timedelta(0) <= now - last < min(DAILY, period / 4):
            return
        total = connection.scalar(select(func.count()).select_from(Document)) or 0
    # Twice the even share, since only those past half the period are taken.
    quota = math.ceil(total * 2 * (abs(now - last) if last else DAILY) / period)
    overdue = now - period + min(2 * DAILY, period / 2)
    while not bench.stop.is_set():
        query = select(Document.id).order_by(Document.checked_at)
        query = query.where(Document.checked_at < (now - period / 2 if quota > 0 else overdue))
        with database.read() as connection:
            ids = connection.scalars(query.limit(min(quota, 5000) if quota > 0 else 5000)).all()
        if not ids:
            with database.write() as connection:
                remember(connection, _LAST_SLICE, now)
            return
        quota -= len(ids)
        yield [Inspection(each) for each in ids]


def inspect_all(pool: Pool, tasks: Sequence[Inspection]) -> Iterator[Finding]:
    return chain.from_iterable(pool.run(_inspect, tasks, _record_crash))


def _inspect(bench: Bench, task: Inspection) -> list[Finding]:
    repository, document_id = bench.repository, task.document_id
    with repository.database.read() as connection:
        row = catalog.document_row(connection, document_id)
        parts = catalog.parts_of(connection, document_id)
    if row is None:
        return []
    store, copy = repository.store, repository.replica
    findings = _check_store(
        store, copy if task.repair else None, document_id, parts, row.label_version
    )
    if task.with_stamps and not any(each.blocks for each in findings):
        findings += _check_stamps(bench, document_id, len(parts))
    own = list(findings)
    if copy and not row.needs_copy:
        findings += _check_store(
            copy, store if task.repair else None, document_id, parts, row.label_version
        )
    _record(bench, document_id, findings, own, was_damaged=row.setback == Setback.DAMAGE)
    return findings


def _record_crash(bench: Bench, task: Inspection, cause: str) -> list[Finding]:
    findings = [
        Finding(Defect.DAMAGED, layout.folder_of(task.document_id), cause, task.document_id)
    ]
    _record(bench, task.document_id, findings, [], was_damaged=False)
    return findings


def _check_store(
    store: Store, other: Store | None, document_id: str, parts: Sequence[Part], label_version: int
) -> list[Finding]:
    findings = []

    def note(key: str, missing: bool, repaired: bool) -> None:
        kind = Defect.MISSING if missing else Defect.DAMAGED
        remedy = (
            f"it was repaired from {other}"
            if repaired
            else "restore it from a backup, or from a replica with `verify --repair`"
        )
        detail = f"{key.rpartition('/')[2]} {'was' if repaired else 'is'} {kind}; {remedy}."
        findings.append(
            Finding(Defect.REPAIRED if repaired else kind, f"{store}/{key}", detail, document_id)
        )

    for flaw in flaws(store, document_id, parts):
        repaired = other is not None and replica.mend(store, other, document_id, flaw)
        note(layout.part_key(document_id, flaw.part.number), flaw.missing, repaired)
    if read_label(store, document_id, label_version) is None:
        key = layout.label_key(document_id, label_version)
        missing = store.get(key) is None
        repaired = other is not None and replica.mend_label(
            store, other, document_id, label_version
        )
        note(key, missing, repaired)
    return findings


def _check_stamps(bench: Bench, document_id: str, recorded: int) -> list[Finding]:
    """Each part must be a revision whose time-stamp covers all the bytes before it."""
    store, number = bench.repository.store, 0
    findings = []
    try:
        original = store.get(layout.part_key(document_id, 0))
        content = Content([original] if original else [])
        if content.sha256() != document_id:
            raise DamageError("its hash is not the document's id")
        document = read_document(content, bench.passwords)
        for number, part in enumerate(later_updates(store, document_id, 1), 1):
            document = read_back(document, part)
            if number >= recorded:
                path = f"{store}/{layout.part_key(document_id, number)}"
                detail = "A sound revision that the database lacks; the next pass adopts it."
                findings.append(Finding(Defect.LEFTOVER, path, detail, document_id))
    except PreservationError as error:
        if isinstance(error, BlockedError) and not isinstance(error, DamageError):
            return findings  # without its password, the hashes are all there is to go by
        kind = Defect.DAMAGED if number < recorded else Defect.STRAY
        path = f"{store}/{layout.part_key(document_id, number)}"
        detail = f"{layout.part_name(number)} is no sound revision: {as_clause(str(error))}."
        findings.append(Finding(kind, path, detail, document_id))
    return findings


def _record(
    bench: Bench,
    document_id: str,
    findings: list[Finding],
    own: list[Finding],
    *,
    was_damaged: bool,
) -> None:
    """`own` are the findings in the store proper, which decide whether it can be stamped."""
    now = bench.clock.now()
    values: dict[str, object] = {"checked_at": now}
    if blocking := [each for each in own if each.blocks]:
        problem = f"In {layout.folder_of(document_id)} of the store, {blocking[0].detail}"
        values |= {"state": State.BLOCKED, "reason": problem, "problem": problem}
        values |= {"setback": Setback.DAMAGE, "next_attempt_at": now}
    elif was_damaged:
        values["next_attempt_at"] = bench.shift.started
    notable = [each for each in findings if each.kind is not Defect.LEFTOVER]
    worst = min(notable, key=lambda each: each.kind.is_harmless, default=None)
    note = " ".join(f"{each.path}: {each.detail}" for each in notable) or None
    with bench.repository.database.write() as connection:
        if connection.execute(
            update(Document).where(Document.id == document_id).values(**values)
        ).rowcount:
            event = Entry(
                EventKind.FIXITY, worst.kind if worst else "sound", document_id, note=note
            )
            bench.repository.log(connection, event)
