"""Takes one file in. It contacts no one, and never changes the user's file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import structlog

from preservation.archive.database.connection import DatabaseError
from preservation.archive.documents import catalog
from preservation.archive.documents.catalog import NewDocument
from preservation.archive.documents.dependencies import DependencyWriter
from preservation.archive.documents.evidence_cache import encode_facts
from preservation.archive.export.revisions import content_of
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.management.merging import merge_into_label
from preservation.archive.management.metadata import Metadata
from preservation.archive.management.tombstones import was_deleted
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.assembly import DamageError
from preservation.archive.store.base import StoreError
from preservation.archive.store.labels import Label, newest_label, write_label
from preservation.basics.content import Content
from preservation.basics.errors import BlockedError, UnreadableError, explained
from preservation.evidence.causes import cause_of_block
from preservation.evidence.decision import decide
from preservation.evidence.model import Evidence
from preservation.evidence.terms import ProblemKind, State
from preservation.formats.evidence_records import file_names
from preservation.formats.prefixes import prefix_hashes, proper_end
from preservation.formats.registry import format_of, identify, read_document
from preservation.text import printable
from preservation.worker.batches import PARSING
from preservation.worker.intake.deliveries import Delivery
from preservation.worker.intake.imported_records import (
    ImportedRecord,
    log_records,
    records_beside,
    records_of_earlier_versions,
    store_records,
)
from preservation.worker.intake.receipts import Receipt, Result
from preservation.worker.intake.refusal_log import RefusalLog
from preservation.worker.validation import JudgedDocument, Validator

log = structlog.get_logger()


class _DeletedError(Exception):
    """An inbox or a source still has a document that was deleted here, and always may."""


@dataclass(frozen=True, eq=False)
class _Stored:
    """A new document that is durable in the store, and waits for its batch's transaction."""

    delivery: Delivery
    document: NewDocument
    records: list[ImportedRecord]
    has_own_label: bool  # and not one that an earlier delivery left

    @property
    def events(self) -> list[NewEvent]:
        label, detail = self.document.label, {"size": self.document.label.size}
        return [
            NewEvent(EventKind.INTAKE, Result.ADDED, label.id, detail, label.name),
            catalog.judgement_event(label.id, self.document.columns),
        ]


@dataclass(frozen=True)
class Intake:
    repository: Repository
    passwords: Sequence[str]
    validator: Validator
    dependencies: DependencyWriter

    def run(self, delivery: Delivery) -> Receipt:
        return self.commit([self.work(delivery)])[0]

    def begin(self, deliveries: Sequence[Delivery]) -> Sequence[Delivery]:
        return deliveries

    def work(self, delivery: Delivery) -> Receipt | _Stored:
        try:
            done = self._take_in(delivery)
        except Exception as error:
            return self._refusal(delivery, error)
        if isinstance(done, Receipt) and done.result is Result.KNOWN:
            self._refusals.arrived(delivery)
        return done

    def commit(self, done: Sequence[Receipt | _Stored]) -> list[Receipt]:
        stored = [each for each in done if isinstance(each, _Stored)]
        receipts = {
            each: self._receipt_or_refusal(each, was_added)
            for each, was_added in zip(stored, self._insert(stored) if stored else (), strict=True)
        }
        arrived = (each for each in stored if receipts[each].result is not Result.REFUSED)
        self._refusals.arrived(*(each.delivery for each in arrived))
        return [receipts[each] if isinstance(each, _Stored) else each for each in done]

    def run_unattended(self, delivery: Delivery, fault: str | None = None) -> Receipt | None:
        """For a delivery with an `origin`. None if it is a deleted document."""
        try:
            return self.refuse(delivery, fault) if fault else self.run(delivery)
        except _DeletedError as error:
            log.info("deleted earlier, and not taken in again", document=str(error)[:12])
            return None

    def is_news(self, delivery: Delivery, receipt: Receipt) -> bool:
        return receipt.result is not Result.REFUSED or not self._refusals.is_acknowledged(delivery)

    def refuse(self, delivery: Delivery, cause: str) -> Receipt:
        self._refusals.refused(delivery, cause)
        return Receipt(printable(str(delivery.path)), delivery.name, Result.REFUSED, reason=cause)

    record_crash = refuse

    @cached_property
    def _refusals(self) -> RefusalLog:
        return RefusalLog(self.repository)

    def _refusal(self, delivery: Delivery, error: Exception) -> Receipt:
        """One bad document never stops the others. What is no fault of the file is raised again."""
        if isinstance(error, (DatabaseError, StoreError, _DeletedError)):
            raise error
        if isinstance(error, OSError):
            return self.refuse(delivery, f"It cannot be read ({error.strerror}); check the path.")
        return self.refuse(delivery, explained(error))

    def _take_in(self, delivery: Delivery) -> Receipt | _Stored:
        repository, file = self.repository, printable(str(delivery.path))
        if delivery.path.is_dir():
            raise UnreadableError(
                "It is a link to a folder, or a folder that cannot be read; add it by itself."
            )
        if delivery.path.exists() and not delivery.path.is_file():
            raise UnreadableError("It is not a regular file.")
        if delivery.path.suffix.lower() == file_names.SUFFIX:
            raise UnreadableError(
                "An evidence record is taken in with its document: put NAME.pdf.ers beside "
                "NAME.pdf, and add that."
            )
        content = identify(Content.of(delivery.path))
        format_of(content).require(content)
        document_id = content.sha256()
        if delivery.sha256 not in (None, document_id):
            raise UnreadableError(
                "It is not the file that its bag's manifest lists; get a sound copy."
            )
        delivery.require_listed_records()
        records = records_beside(delivery.path, content)
        with repository.database.read() as connection:
            known = catalog.id_by_revision_hash(connection, document_id)
        if known:
            self._add_records(known, records)
            receipt = self._merge(
                delivery, known, Receipt(file, delivery.name, Result.KNOWN, known)
            )
            return replace(receipt, conflicts=receipt.conflicts + self._damage_to(known))
        prefixes = prefix_hashes(content)
        if delivery.origin and was_deleted(repository, document_id, list(prefixes.values())):
            raise _DeletedError(document_id)

        summary, facts = None, b""
        columns: dict[str, Any]
        try:
            with PARSING:
                document = read_document(content, self.passwords)
        except BlockedError as error:
            columns = {
                "state": State.BLOCKED,
                "reason": str(error),
                "problem_kind": ProblemKind.BLOCKED,
            }
            columns["cause"] = cause_of_block(error)
        else:
            evidence = document.evidence
            if not (evidence.is_signed or records or delivery.allow_unsigned):
                raise UnreadableError(_why_unsigned(evidence))
            if evidence.is_signed and prefixes:
                records += records_of_earlier_versions(repository, content, prefixes)
            record_facts = [record.facts for record in records]
            judged = JudgedDocument(
                self.validator, document, lambda: record_facts, is_original=True
            )
            summary = catalog.summarise(decide(judged, self.validator.strategy))
            columns = summary.columns | {"proper_end": proper_end(content, evidence)}
            facts = encode_facts(evidence, document_id)

        now, store = repository.clock.now(), repository.store
        label = Label(id=document_id, name=delivery.name, added_at=now, size=content.size)
        label, version = label.model_copy(update=delivery.metadata.changes()), 0
        # The label goes first: a document without its name would be worse than a name without one.
        is_first = write_label(store, label, 0)
        if not is_first:
            names = store.names(layout.folder_of(document_id))
            label, version = newest_label(store, document_id, names) or (label, 0)
        store_records(store, document_id, records)
        key = layout.part_key(document_id, 0, content.file_type)
        store.create(key, content.unchanged_chunks())

        new = NewDocument(label, version, columns, summary, facts, prefixes)
        return _Stored(delivery, new, records, is_first)

    def _insert(self, stored: Sequence[_Stored]) -> list[bool]:
        """Whether each was added. If not, another delivery had the same bytes."""
        repository, new = self.repository, [each.document for each in stored]
        dependency_sets = [each.summary.dependency_set for each in new if each.summary]
        with self.dependencies.transaction(*dependency_sets) as connection:
            policy, now = self.validator.rules.policy.version, repository.clock.now()
            were_added = catalog.insert_new(connection, new, policy, now)
            added = list(compress(stored, were_added))
            repository.log(connection, *(event for each in added for event in each.events))
            for each in added:
                log_records(repository, connection, each.document.label.id, each.records)
        return were_added

    def _receipt_or_refusal(self, stored: _Stored, was_added: bool) -> Receipt:
        try:
            return self._receipt(stored, was_added)
        except Exception as error:
            return self._refusal(stored.delivery, error)

    def _receipt(self, stored: _Stored, was_added: bool) -> Receipt:
        delivery, document = stored.delivery, stored.document
        file, document_id = printable(str(delivery.path)), document.label.id
        if was_added:
            reason = document.columns["reason"]
            receipt = Receipt(file, delivery.name, Result.ADDED, document_id, reason)
            return receipt if stored.has_own_label else self._merge(delivery, document_id, receipt)
        self._add_records(document_id, stored.records)
        receipt = Receipt(file, delivery.name, Result.KNOWN, document_id)
        return self._merge(delivery, document_id, receipt)

    def _damage_to(self, document_id: str) -> list[str]:
        """Whoever is told that the archive has a file may throw their own away."""
        try:
            content_of(self.repository, document_id, None)
        except DamageError as error:
            return [f"The archive's own copy is damaged, so keep this file. {error}"]
        return []

    def _merge(self, delivery: Delivery, document_id: str, receipt: Receipt) -> Receipt:
        """The document has a label already, which may lack what this delivery says."""
        with self.repository.database.read() as connection:
            row = catalog.document_row(connection, document_id)
        assert row is not None
        given, name = delivery.metadata, delivery.name if delivery.is_named else None
        if not delivery.relabels:
            others = (given.reference,) if given.reference else None
            given = Metadata(None, None, given.retain_until, given.hold, other_references=others)
        conflicts = []
        if given.changes() or name not in (None, row.name, *(row.other_names or "").split("\n")):
            conflicts = merge_into_label(
                self.repository, document_id, name, given, is_unattended=delivery.origin is not None
            )
        return replace(
            receipt,
            known_as=row.name if receipt.result is Result.KNOWN else None,
            conflicts=conflicts,
        )

    def _add_records(self, document_id: str, records: list[ImportedRecord]) -> None:
        if records:
            store_records(self.repository.store, document_id, records)
            with self.repository.database.write() as connection:
                log_records(self.repository, connection, document_id, records)


def _why_unsigned(evidence: Evidence) -> str:
    advice = "to have it time-stamped alone, allow unsigned files (`--allow-unsigned`)."
    if evidence.warnings:
        return f"{evidence.warnings[0]} The PDF itself has no signature; {advice}"
    return f"It has no signature; {advice}"
