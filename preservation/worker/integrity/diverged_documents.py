"""A document that got other revisions or labels in the store than it has in the replica.

One line of revisions goes on, and the other is kept in `damaged/`. Labels are merged.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property

from preservation.archive.documents.catalog import Part
from preservation.archive.evidence_records.document_records import DocumentRecords
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.inventory import DocumentInventory
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.locking import labels_locked
from preservation.archive.management.merging import merge
from preservation.archive.management.metadata import Metadata, store_label
from preservation.archive.named_files import passwords_of
from preservation.archive.repository import Repository
from preservation.archive.store import layout, repairs, replica
from preservation.archive.store.base import Store, read_bytes
from preservation.archive.store.labels import newest_label, read_label
from preservation.basics.errors import BlockedError, UnreadableError
from preservation.evidence.terms import Verdict
from preservation.worker.findings import Finding, FindingKind
from preservation.worker.integrity.forks import kept_files
from preservation.worker.integrity.parts import PartChecker, StoredRevision
from preservation.worker.validation import JudgedDocument, Validator


@dataclass
class DivergedDocuments:
    """Unless the ledger shows two histories, it acts only to save a proof, a hold or a date."""

    repository: Repository
    copy: Store

    def reconcile(self, inventory: DocumentInventory) -> Iterator[Finding]:
        if inventory.row and not inventory.row.needs_copy:  # the store has nothing of its own
            return
        shared = set(inventory.stored) & set(inventory.copied)
        last_part = layout.part_count(shared) - 1
        if last_part > 0 and self._differs(inventory.part_key(last_part)):
            yield from self._choose_revisions(inventory)
        last_label = layout.newest_label_version(shared)
        if self._differs(layout.label_key(inventory.id, last_label)):
            yield from self._merge_labels(inventory, last_label)

    @cached_property
    def _have_histories_met(self) -> bool:
        return bool(kept_files(self.repository))

    @cached_property
    def _passwords(self) -> list[str]:
        return passwords_of(self.repository.config)

    @cached_property
    def _validator(self) -> Validator:
        return Validator(self.repository, None)

    def _differs(self, key: str) -> bool:
        ours, theirs = read_bytes(self.repository.store, key), read_bytes(self.copy, key)
        return bool(ours and theirs and ours != theirs)

    def _choose_revisions(self, inventory: DocumentInventory) -> Iterator[Finding]:
        """The replica's line has the earlier time-stamps. It goes on, unless only the other passes."""
        store, logged = self.repository.store, inventory.logged.revisions
        try:
            checker = PartChecker.of(self.repository, inventory.id, self._passwords)
            lines = checker.revisions_in(store), checker.revisions_in(self.copy)
            ours, theirs = ([revision.content.sha256() for revision in line] for line in lines)
            pairs = enumerate(zip(ours, theirs, strict=False))
            first = next((number for number, (own, other) in pairs if own != other), None)
            if first is None or theirs[first] == logged.get(first):  # damage, which fixity mends
                return
            ours_passes, theirs_passes = map(self._passes, lines)
        except (BlockedError, UnreadableError):  # fixity tells a person
            return
        if not (self._have_histories_met or (theirs_passes and not ours_passes)):
            return
        loser = self.copy if ours_passes and not theirs_passes else store
        names = inventory.stored if loser is store else inventory.copied
        numbers = [n for n in layout.part_numbers(names, inventory.file_type) if n >= first]
        if loser is store:
            given_up = {*ours[first:], *(logged[n] for n in logged if n >= first)}
            self._log_loss(inventory, numbers, sorted(given_up))
        for number in reversed(numbers):
            repairs.set_aside(loser, inventory.part_key(number), inventory.id)
        detail = "The two stores had different revisions from here on. These are now in damaged/."
        path = f"{loser}/{inventory.part_key(first)}"
        yield Finding(FindingKind.REPAIRED, path, detail, inventory.id)

    def _passes(self, line: list[StoredRevision]) -> bool:
        """Whether the last of these revisions does, with its evidence records."""
        contents = (revision.content for revision in line)
        parts = [Part(n, content.size, content.sha256(), "") for n, content in enumerate(contents)]
        last, reader = line[-1], TreeReader(self.repository)
        records = DocumentRecords(self.repository, reader, parts, last.content)
        document = JudgedDocument.stored(self._validator, last.read(self._passwords), records)
        return document.with_records.judgement.verdict is Verdict.PASSED

    def _log_loss(
        self, inventory: DocumentInventory, numbers: list[int], hashes: list[str]
    ) -> None:
        detail = {
            "files": [inventory.part_name(number) for number in numbers],
            "revisions": hashes,
            "label": inventory.logged.label_version,
        }
        self.repository.record(NewEvent(EventKind.LOSS, "replaced", inventory.id, detail))

    def _merge_labels(self, inventory: DocumentInventory, last_shared: int) -> Iterator[Finding]:
        """As when the same bytes arrive again: every name, hold and later retention date stays."""
        repository, store, document_id = self.repository, self.repository.store, inventory.id
        found = (
            newest_label(store, document_id, inventory.stored),
            newest_label(self.copy, document_id, inventory.copied),
        )
        are_sound = all(read_label(each, document_id, last_shared) for each in (store, self.copy))
        if not (are_sound and found[0] and found[1]):
            return
        (ours, our_version), (theirs, their_version) = found[0], found[1]
        # The label with the higher number would end the other's hold or date, and no one be told.
        is_overruled = our_version != their_version and not ours.is_kept_like(theirs)
        if not (self._have_histories_met or is_overruled or (theirs.hold and not ours.hold)):
            return
        given = Metadata(**{key.name: getattr(theirs, key.name) for key in fields(Metadata)})
        changes = merge(ours, theirs.name, given, corrects=False).changes
        version = inventory.label_version + 1
        with labels_locked(repository, shared=True):
            if not store_label(repository, ours, changes, version):
                return
        replica.copy(store, self.copy, layout.label_key(document_id, version))
        for earlier in range(last_shared + 1):
            if self._differs(layout.label_key(document_id, earlier)):
                replica.mend_label(store, self.copy, document_id, earlier)
        detail = "The two stores had different labels, which this one merges."
        path = f"{store}/{layout.label_key(document_id, version)}"
        yield Finding(FindingKind.REPAIRED, path, detail, document_id)
