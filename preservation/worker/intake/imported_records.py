"""Takes in the evidence records that lie beside a file. The next tree keeps them alive."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from preservation.archive import journal
from preservation.archive.database.connection import Connection
from preservation.archive.documents import catalog, integrity, schedule
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.export.revisions import content_of
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.ledger.logged_documents import logged_document
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import Store, read_bytes
from preservation.archive.store.repairs import put_back
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import EvidenceRecord
from preservation.formats.evidence_records import file_names
from preservation.formats.evidence_records.files import read_record_file
from preservation.formats.evidence_records.reader import read_record
from preservation.text import as_clause, printable
from preservation.worker.intake.receipts import Result
from preservation.x509.certificate import fingerprint


@dataclass(frozen=True)
class ImportedRecord:
    data: bytes
    facts: EvidenceRecord

    @property
    def name(self) -> str:
        return layout.imported_name(self.facts.size, fingerprint(self.data))


def records_beside(path: Path, content: Content) -> list[ImportedRecord]:
    """Raises UnreadableError unless each is intact, so that no one takes its proof for kept."""
    found = []
    for file in file_names.records_of(path):
        advice = f"To add the file without it, move {printable(file.path.name)} away."
        try:
            found.append(ImportedRecord(*read_record_file(file, content)))
        except UnreadableError as error:
            raise UnreadableError(f"{error} {advice}") from None
        if fault := found[-1].facts.fault:
            raise UnreadableError(
                f"Its record is not intact: {as_clause(fault.sentence)}. {advice}"
            )
    return found


def records_of_earlier_versions(
    repository: Repository, content: Content, prefixes: Mapping[int, str]
) -> list[ImportedRecord]:
    """The later version needs its own copies, since a deletion removes the earlier one's."""
    with repository.database.read() as connection:
        earlier = catalog.documents_by_revision_hash(connection, prefixes.values())
    reader, found = TreeReader(repository), []
    for document_id in earlier:
        for name in repository.store.names(layout.folder_of(document_id)):
            if (named := layout.imported_record(name)) and (size := named[0]) <= content.size:
                with suppress(UnreadableError):  # the earlier version tells of its damage
                    data = reader.imported(document_id, name)
                    facts = read_record(data, content.prefix(size).imprint, size)
                    found.append(ImportedRecord(data, facts))
    return [record for record in found if not record.facts.fault]


def store_records(store: Store, document_id: str, records: Sequence[ImportedRecord]) -> None:
    for record in records:
        key = f"{layout.folder_of(document_id)}/{record.name}"
        if read_bytes(store, key) != record.data:
            put_back(store, key, document_id, [record.data])


def log_records(
    repository: Repository,
    connection: Connection,
    document_id: str,
    records: Sequence[ImportedRecord],
) -> None:
    """The document is judged again with them, and they are copied to the replica."""
    if not records:
        return
    known = logged_document(connection, document_id).imported_records
    for name in sorted({each.name for each in records} - known):
        event = NewEvent(EventKind.EVIDENCE_RECORD, "imported", document_id, {"file": name})
        repository.log(connection, event)
    integrity.set_columns(
        connection, document_id, needs_copy=True, next_attempt_at=schedule.AT_ONCE
    )


def add_record(repository: Repository, document_id: str, data: bytes) -> tuple[Result, int]:
    """Takes in a record that comes without its document, and returns the revision that it proves.

    Raises UnreadableError unless it is intact for one.
    """
    revision, record = _match(repository, document_id, data)
    with journal.writing(repository):
        store_records(repository.store, document_id, [record])
        with repository.database.write() as connection:
            is_known = record.name in logged_document(connection, document_id).imported_records
            log_records(repository, connection, document_id, [record])
    return Result.KNOWN if is_known else Result.ADDED, revision


def _match(repository: Repository, document_id: str, data: bytes) -> tuple[int, ImportedRecord]:
    with repository.database.read() as connection:
        count = len(catalog.parts_of(connection, document_id))
    for revision in reversed(range(count)):
        content, _ = content_of(repository, document_id, revision)
        try:
            facts = read_record(data, content.imprint, content.size)
        except UnreadableError as error:
            raise UnreadableError(f"{str(error).rstrip('.')}; get a sound copy.") from None
        if not facts.fault:
            return revision, ImportedRecord(data, facts)
    raise UnreadableError(
        "The evidence record is not intact for any revision of this document. "
        "It is damaged, or was made for another file."
    )
