"""What every kind of export shares: a revision's checked bytes, and where they may be written."""

from contextlib import suppress
from pathlib import Path

from preservation.archive.database.connection import DatabaseError
from preservation.archive.documents import catalog, integrity
from preservation.archive.documents.queries import NotFoundError
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.management.tombstones import refuse_deleted
from preservation.archive.repository import Repository
from preservation.archive.store.assembly import DamageError, assemble
from preservation.archive.store.folder import FolderStore
from preservation.basics.content import Content
from preservation.basics.errors import UsageError
from preservation.evidence.terms import ProblemKind
from preservation.formats.file_types import TypedContent


def content_of(
    repository: Repository, document_id: str, revision: int | None, *, dry_run: bool = False
) -> tuple[TypedContent, int]:
    """A revision's checked bytes, and its number. None is the current one.

    Damage that it meets is recorded, so that the document stops counting as protected.
    """
    with repository.database.read() as connection:
        parts = catalog.parts_of(connection, document_id)
    number = len(parts) - 1 if revision is None else revision
    if not 0 <= number < len(parts):
        raise NotFoundError(
            f"There is no revision {number}; this document has 0 to {len(parts) - 1}."
        )
    try:
        return assemble(repository.store, document_id, parts[: number + 1]), number
    except DamageError as error:
        refuse_deleted(repository, document_id)
        if not dry_run:
            _record_damage(repository, document_id, str(error))
        raise


def _record_damage(repository: Repository, document_id: str, problem: str) -> None:
    with suppress(DatabaseError), repository.database.write() as connection:  # it may be read-only
        row = catalog.document_row(connection, document_id)
        if row and row.problem_kind != ProblemKind.DAMAGE:
            columns = integrity.as_damaged(problem, repository.clock.now())
            integrity.set_columns(connection, document_id, **columns)
            event = NewEvent(EventKind.FIXITY, "damaged", document_id, note=problem)
            repository.log(connection, event)


def export_event(
    document_id: str, number: int, content: Content, where: str, **more: object
) -> NewEvent:
    detail = {"revision": number, "sha256": content.sha256(), **more}
    return NewEvent(EventKind.EXPORT, "done", document_id, detail, where)


def refuse_inside_archive(repository: Repository, output: Path) -> None:
    store = repository.store
    if isinstance(store, FolderStore) and output.resolve().is_relative_to(store.root.resolve()):
        raise UsageError(f"{output} is inside the store, where nothing else may be written.")


def is_revision(repository: Repository, document_id: str, path: Path) -> bool:
    """Replacing one revision of a document by another loses nothing."""
    if not path.is_file():
        return False
    content = Content.of(path)
    with repository.database.read() as connection:
        return catalog.id_by_revision_hash(connection, content.sha256()) == document_id
