"""Reads stored documents back, to find damage while a good copy still exists somewhere."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import chain
from threading import Event

from preservation.archive import journal
from preservation.archive.database.properties import get_time, set_property
from preservation.archive.documents import integrity
from preservation.archive.documents.catalog import Part
from preservation.archive.documents.queries import NotFoundError
from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.inventory import DocumentInventory
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.management.metadata import label_remedy
from preservation.archive.management.tombstones import unfinished_deletion
from preservation.archive.repository import Repository
from preservation.archive.store import layout, replica
from preservation.archive.store.assembly import DamageError
from preservation.archive.store.base import Store
from preservation.archive.store.labels import read_label
from preservation.evidence.terms import DAILY, ProblemKind
from preservation.worker.findings import Finding, FindingKind, log_finding, restored
from preservation.worker.integrity.file_fixity import imported_record_findings
from preservation.worker.integrity.parts import PartChecker, StoredRevision

_LAST_SLICE = "last fixity slice"
_PAGE = 5000  # documents
_LABELS_DIFFER = "It differs from the store's. Move the wrong one away, then run `verify --repair`."
_UNRECORDED = "A sound revision that the database lacks; a pass adopts it."
_TRY_THE_REPLICA = "if there is a replica, run `verify --repair`; otherwise "


@dataclass(frozen=True)
class FixityTask:
    document_id: str
    repair: bool = True
    with_records: bool = False  # also follow its evidence records from its bytes to their tokens


CheckAll = Callable[[list[FixityTask]], Iterable[list[Finding]]]  # runs `FixityCheck` in the pool


def check_due(
    repository: Repository, check_all: CheckAll, now: datetime, stop: Event
) -> Iterator[str]:
    """The documents longest unread: enough that all are read in the period. Yields the problems."""
    database, period = repository.database, repository.settings.fixity_period
    with database.read() as connection:
        last = get_time(connection, _LAST_SLICE)
        if last and timedelta(0) <= now - last < min(DAILY, period / 4):
            return
        total = integrity.count_documents(connection)
    # Twice the even share, since only those past half the period are taken.
    quota = math.ceil(total * 2 * ((abs(now - last) if last else DAILY) / period))
    overdue = now - period + min(2 * DAILY, period / 2)
    while not stop.is_set():
        before, limit = (now - period / 2, min(quota, _PAGE)) if quota > 0 else (overdue, _PAGE)
        with database.read() as connection:
            ids = integrity.longest_unchecked(connection, before, limit)
        if not ids:
            with database.write() as connection:
                set_property(connection, _LAST_SLICE, now)
            return
        quota -= len(ids)
        for finding in chain.from_iterable(check_all([FixityTask(each) for each in ids])):
            if finding.kind.is_harmless:
                log_finding(finding)
            else:
                yield str(finding)


@dataclass(frozen=True)
class FixityCheck:
    """Checks one document in the store and the replica."""

    repository: Repository
    passwords: Sequence[str]
    pass_started: datetime

    def run(self, task: FixityTask) -> list[Finding]:
        repository, document_id = self.repository, task.document_id
        checker = PartChecker.of(repository, document_id, self.passwords)
        inventory, row = checker.inventory, checker.inventory.row
        if row is None:
            return []
        try:
            parts = checker.check(repair=task.repair, also_replica=True)
        except NotFoundError:  # it was deleted meanwhile
            return []
        damage = [finding for finding in parts.in_store if not finding.kind.is_harmless]
        unrecorded = range(len(checker.recorded), len(parts.revisions))
        own = [*parts.in_store, *self._leftovers(inventory, unrecorded, parts.in_store)]
        if task.with_records and not damage:
            own += self._check_records(checker.recorded, parts.revisions)
        replica = repository.available_replica
        own += _check_label(repository.store, replica if task.repair else None, inventory)
        own += imported_record_findings(repository, inventory, repair=task.repair)
        findings = [*own, *parts.in_replica]
        if replica:
            findings += self._check_copied_label(inventory, replica, repair=task.repair)
        if findings and unfinished_deletion(repository, document_id):  # it was deleted meanwhile
            return []
        # An attempt adopts the part, or does without it.
        is_due = bool(own) or row.problem_kind == ProblemKind.DAMAGE
        self._record(document_id, findings, damage, is_due=is_due)
        if inventory.label_version > row.label_version:
            journal.ask_for_comparison(repository)
        return findings

    def record_crash(self, task: FixityTask, cause: str) -> list[Finding]:
        path = layout.folder_of(task.document_id)
        findings = [Finding(FindingKind.DAMAGED, path, cause, task.document_id)]
        self._record(task.document_id, findings, [], is_due=False)
        return findings

    def _leftovers(
        self, inventory: DocumentInventory, numbers: range, told: list[Finding]
    ) -> list[Finding]:
        paths = (f"{self.repository.store}/{inventory.part_key(number)}" for number in numbers)
        untold = (path for path in paths if all(path != finding.path for finding in told))
        return [Finding(FindingKind.LEFTOVER, path, _UNRECORDED, inventory.id) for path in untold]

    def _check_records(
        self, parts: Sequence[Part], revisions: Sequence[StoredRevision]
    ) -> list[Finding]:
        """A document's evidence records must lead from its bytes to their tokens."""
        repository, document_id = self.repository, parts[0].sha256
        content = revisions[len(parts) - 1].content
        records = DocumentRecords(repository, self._tree_reader, parts, content)
        records.read()
        trees = {each.number for each in records.unreadable if isinstance(each, DamagedTreeError)}
        detail = f"The evidence record of {document_id[:12]} does not verify; please report that."
        paths = (f"{repository.store}/{layout.tree_key(number)}" for number in sorted(trees))
        return [Finding(FindingKind.DAMAGED, path, detail, document_id) for path in paths]

    @cached_property
    def _tree_reader(self) -> TreeReader:
        return TreeReader(self.repository)

    def _check_copied_label(
        self, inventory: DocumentInventory, replica: Store, *, repair: bool
    ) -> list[Finding]:
        """A sound label of the replica is never replaced, even if the store has another."""
        store, row, version = self.repository.store, inventory.row, inventory.label_version
        ours, theirs = (read_label(each, inventory.id, version) for each in (store, replica))
        if ours and theirs and ours != theirs:
            path = f"{replica}/{layout.label_key(inventory.id, version)}"
            return [Finding(FindingKind.DAMAGED, path, _LABELS_DIFFER, inventory.id)]
        if ours and row and not row.needs_copy and row.label_version == version:
            return _check_label(replica, store if repair else None, inventory)
        return []

    def _record(
        self, document_id: str, findings: list[Finding], damage: list[Finding], *, is_due: bool
    ) -> None:
        """`damage` is that to the store's parts. A document can be stamped despite any other."""
        now = self.repository.clock.now()
        values: dict[str, object] = {"checked_at": now}
        if damage:
            problem = DamageError.in_folder_of(document_id, damage[0].detail)
            values |= integrity.as_damaged(str(problem), now)
        elif is_due:
            values["next_attempt_at"] = self.pass_started
        notable = [each for each in findings if each.kind is not FindingKind.LEFTOVER]
        worst = min(notable, key=lambda each: each.kind.is_harmless, default=None)
        outcome, note = worst.kind if worst else "sound", " ".join(map(str, notable)) or None
        event = NewEvent(EventKind.FIXITY, outcome, document_id, note=note)
        with self.repository.database.write() as connection:
            if integrity.set_columns(connection, document_id, **values):
                self.repository.log(connection, event)


def _check_label(store: Store, other: Store | None, inventory: DocumentInventory) -> list[Finding]:
    document_id, version = inventory.id, inventory.label_version
    if read_label(store, document_id, version):
        return []
    key = layout.label_key(document_id, version)
    kind = FindingKind.DAMAGED if store.get(key) else FindingKind.MISSING
    if other and replica.mend_label(store, other, document_id, version):
        return [restored(f"{store}/{key}", other, document_id)]
    step = f"{_TRY_THE_REPLICA if other is None else ''}{label_remedy(document_id)}"
    detail = f"{layout.label_name(version)} is {kind}; {step}."
    return [Finding(kind, f"{store}/{key}", detail, document_id)]
