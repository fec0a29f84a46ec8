"""Pictures of a document as it was received. Our own revisions draw nothing."""

from functools import partial

from preservation.archive.export.revisions import content_of
from preservation.archive.repository import Repository
from preservation.archive.store.assembly import stored_type
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.formats import pictures
from preservation.formats.pictures import Comparison
from preservation.web.isolation import in_worker


def has_pages(repository: Repository, document_id: str) -> bool:
    return stored_type(document_id, repository.store).has_pages


def first_page(repository: Repository, document_id: str) -> bytes:
    return in_worker(repository, partial(_first_page, document_id))


def changes_after(repository: Repository, document_id: str, end: int) -> Comparison:
    """Compares it with its first `end` bytes, which a signature covers."""
    return in_worker(repository, partial(_changes_after, document_id, end))


def _first_page(document_id: str, repository: Repository) -> bytes:
    return pictures.first_page(_original(repository, document_id))


def _changes_after(document_id: str, end: int, repository: Repository) -> Comparison:
    original = _original(repository, document_id)
    return pictures.compare(original.prefix(end), original)


def _original(repository: Repository, document_id: str) -> Content:
    content, _ = content_of(repository, document_id, 0)
    if not content.file_type.has_pages:
        raise UnreadableError("It is no PDF, and has no pages.")
    return content
