"""Takes in an evidence record that comes without its document, which the archive has."""

from preservation.archive import journal
from preservation.archive.documents import catalog
from preservation.archive.export.revisions import content_of
from preservation.archive.ledger.logged_documents import logged_document
from preservation.archive.repository import Repository
from preservation.basics.errors import UnreadableError
from preservation.formats.evidence_records.reader import read_record
from preservation.worker.intake.imported_records import ImportedRecord, log_records, store_records
from preservation.worker.intake.step import Result


def add_record(repository: Repository, document_id: str, data: bytes) -> tuple[Result, int]:
    """Returns the revision that it proves. Raises UnreadableError unless it is intact for one."""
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
