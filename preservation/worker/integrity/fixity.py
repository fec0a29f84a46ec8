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
from preservation.archive.documents import catalog, integrity
from preservation.archive.documents.catalog import Part
from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.inventory import DocumentInventory
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.ledger.logged_documents import logged_document
from preservation.archive.management.metadata import label_remedy
from preservation.archive.management.tombstones import unfinished_deletion
from preservation.archive.repository import Repository
from preservation.archive.store import layout, replica
from preservation.archive.store.base import Store, read_bytes
from preservation.archive.store.labels import read_label
from preservation.archive.store.parts import BadPart, assemble, bad_parts, remedy, stored_revision
from preservation.basics.clock import DAILY
from preservation.basics.errors import BlockedError, PreservationError, UnreadableError
from preservation.evidence.terms import ProblemKind
from preservation.formats.registry import read_file
from preservation.text import as_clause
from preservation.worker.findings import Finding, FindingKind, log_finding, restored
from preservation.worker.integrity.file_fixity import imported_record_findings
from preservation.worker.renewal.adoption import LaterPartError, PartialDocument, later_revisions
from preservation.worker.renewal.readback import read_back, read_revision

_LAST_SLICE = "last fixity slice"
_PAGE = 5000  # documents
_LABELS_DIFFER = "It differs from the store's. Move the wrong one away, then run `verify --repair`."
_UNRECORDED = "A sound revision that the database lacks; a pass adopts it."
_TRY_THE_REPLICA = "if there is a replica, run `verify --repair`; otherwise "


@dataclass(frozen=True)
class FixityTask:
    document_id: str
    repair: bool = True
    with_stamps: bool = False  # also check the chain of revisions, not only the database's hashes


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
        with repository.database.read() as connection:
            row = catalog.document_row(connection, document_id)
            parts = catalog.parts_of(connection, document_id)
            logged = logged_document(connection, document_id)
        if row is None:
            return []
        store, copy = repository.store, repository.available_replica
        folder = layout.folder_of(document_id)
        stored, copied = store.names(folder), copy.names(folder) if copy else []
        inventory = DocumentInventory(document_id, row, logged, stored, copied)
        source = copy if task.repair else None
        flawed = bad_parts(store, document_id, parts, inventory.file_type)
        own = _check_parts(store, source, document_id, flawed)
        is_blocked = any(each.blocks for each in own)
        if not is_blocked and (task.with_stamps or inventory.parts > len(parts)):
            own += self._check_stamps(task, inventory)
        if task.with_stamps and not any(each.blocks for each in own):
            own += self._check_records(parts)
        own += _check_label(store, source, inventory)
        own += imported_record_findings(repository, inventory, repair=task.repair)
        findings = [*own, *(self._check_replica(task, inventory, parts, copy) if copy else ())]
        if findings and unfinished_deletion(repository, document_id):  # it was deleted meanwhile
            return []
        self._record(document_id, findings, own, was_damaged=row.setback == ProblemKind.DAMAGE)
        if inventory.label_version > row.label_version:
            journal.ask_for_comparison(repository)
        return findings

    def record_crash(self, task: FixityTask, cause: str) -> list[Finding]:
        path = layout.folder_of(task.document_id)
        findings = [Finding(FindingKind.DAMAGED, path, cause, task.document_id)]
        self._record(task.document_id, findings, [], was_damaged=False)
        return findings

    def _check_records(self, parts: Sequence[Part]) -> list[Finding]:
        """Its evidence records must lead from its bytes to their tokens."""
        repository, document_id = self.repository, parts[0].sha256
        content = assemble(repository.store, document_id, parts)
        records = DocumentRecords(repository, self._tree_reader, parts, content)
        records.read()
        trees = {each.number for each in records.unreadable if isinstance(each, DamagedTreeError)}
        detail = f"The evidence record of {document_id[:12]} does not verify; please report that."
        paths = (f"{repository.store}/{layout.tree_key(number)}" for number in sorted(trees))
        return [Finding(FindingKind.DAMAGED, path, detail, document_id) for path in paths]

    @cached_property
    def _tree_reader(self) -> TreeReader:
        return TreeReader(self.repository)

    def _check_replica(
        self, task: FixityTask, inventory: DocumentInventory, parts: Sequence[Part], copy: Store
    ) -> list[Finding]:
        """A sound part of the replica is never replaced, even if the store has something else."""
        store, document_id, row = self.repository.store, inventory.id, inventory.row
        source = store if task.repair else None
        awaits_copy = row is not None and row.needs_copy
        findings = []
        for bad in bad_parts(copy, document_id, parts, inventory.file_type):
            if not bad.missing and self._is_sound_in(copy, inventory, bad.part.number):
                path = f"{copy}/{inventory.part_key(bad.part.number)}"
                detail = (
                    "It is a sound revision, but another than the store's. To keep it as a "
                    "document of its own, put it together as README.txt says and `add` it. Then "
                    f"run `preservation recover {document_id[:12]} --accept-loss` to go on with "
                    "the store's."
                )
                findings.append(Finding(FindingKind.DAMAGED, path, detail, document_id))
                break  # the later ones build on it
            if not (bad.missing and awaits_copy):
                findings += _check_parts(copy, source, document_id, [bad])
        version = inventory.label_version
        ours, theirs = (read_label(each, document_id, version) for each in (store, copy))
        if ours and theirs and ours != theirs:
            path = f"{copy}/{layout.label_key(document_id, version)}"
            findings.append(Finding(FindingKind.DAMAGED, path, _LABELS_DIFFER, document_id))
        elif ours and not awaits_copy and row and row.label_version == version:
            findings += _check_label(copy, source, inventory)
        return findings

    def _is_sound_in(self, copy: Store, inventory: DocumentInventory, number: int) -> bool:
        """Is this part a revision on top of those before it, whatever the database says of it?"""
        if number == 0:
            return False
        before = stored_revision(copy, inventory.id, number - 1, inventory.file_type)
        update = read_bytes(copy, inventory.part_key(number)) or b""
        try:
            read_revision(read_file(before, self.passwords), update)
        except BlockedError:
            return True  # without its password, no one can tell that it is not
        except PreservationError:
            return False
        return True

    def _check_stamps(self, task: FixityTask, inventory: DocumentInventory) -> list[Finding]:
        """Each part must be the revision that the ledger records, or else one that reads back."""
        repository, store, document_id = self.repository, self.repository.store, inventory.id
        recorded = inventory.row.revisions if inventory.row else 0
        findings, number = [], 0

        def note(kind: FindingKind, detail: str) -> None:
            path = f"{store}/{inventory.part_key(number)}"
            findings.append(Finding(kind, path, detail, document_id))

        try:
            content = stored_revision(store, document_id, 0, inventory.file_type)
            if content.sha256() != document_id:
                raise UnreadableError("its hash is not the document's id")
            partial = PartialDocument(content)
            for number in range(1, recorded):
                update = read_bytes(store, inventory.part_key(number)) or b""
                after = partial.updated(update)
                if after.content.sha256() == inventory.logged.revisions.get(number):
                    partial = after
                else:
                    partial = PartialDocument.of(read_back(partial.read(self.passwords), update))
            later = later_revisions(
                repository, document_id, partial, recorded, self.passwords, repair=task.repair
            )
            number = recorded
            for revision in later:
                if revision.restored:
                    note(FindingKind.REPAIRED, f"It was repaired from {repository.replica}.")
                else:
                    note(FindingKind.LEFTOVER, _UNRECORDED)
                number += 1
        except LaterPartError as error:
            number = error.number
            kind = FindingKind.MISSING if error.missing else FindingKind.DAMAGED
            note(kind if error.known else FindingKind.STRAY, str(error))
        except BlockedError:  # without its password, hashes and names are all there is to go by
            for number in range(recorded, inventory.parts):
                if (name := inventory.part_name(number)) not in inventory.stored:
                    note(FindingKind.MISSING, f"{name} is missing; {remedy(document_id)}.")
        except PreservationError as error:
            name, cause = inventory.part_name(number), as_clause(str(error))
            note(FindingKind.DAMAGED, f"{name} is no sound revision: {cause}.")
        return findings

    def _record(
        self, document_id: str, findings: list[Finding], own: list[Finding], *, was_damaged: bool
    ) -> None:
        """`own` are the findings in the store, not the replica. Only those can block renewal."""
        now = self.repository.clock.now()
        values: dict[str, object] = {"checked_at": now}
        if blocking := [each for each in own if each.blocks]:
            problem = f"In {layout.folder_of(document_id)} of the store, {blocking[0].detail}"
            values |= integrity.as_damaged(problem, now)
        elif was_damaged or own:
            values["next_attempt_at"] = self.pass_started  # to adopt it, or to do without it
        notable = [each for each in findings if each.kind is not FindingKind.LEFTOVER]
        worst = min(notable, key=lambda each: each.kind.is_harmless, default=None)
        outcome, note = worst.kind if worst else "sound", " ".join(map(str, notable)) or None
        event = NewEvent(EventKind.FIXITY, outcome, document_id, note=note)
        with self.repository.database.write() as connection:
            if integrity.set_columns(connection, document_id, **values):
                self.repository.log(connection, event)


def _check_parts(
    store: Store, other: Store | None, document_id: str, found: Iterable[BadPart]
) -> list[Finding]:
    findings = []
    for bad in found:
        path = f"{store}/{layout.part_key(document_id, bad.part.number, bad.file_type)}"
        if other and replica.mend(store, other, document_id, bad.part, bad.file_type):
            findings.append(restored(path, other, document_id))
        else:
            kind = FindingKind.MISSING if bad.missing else FindingKind.DAMAGED
            detail = f"{bad}; {_TRY_THE_REPLICA if other is None else ''}{remedy(document_id)}."
            findings.append(Finding(kind, path, detail, document_id))
    return findings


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
