"""Puts a document together for one attempt, and adopts the sound parts that the database lacks."""

from collections.abc import Sequence

from preservation.archive.documents.evidence_cache import are_current, decode_facts
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.ledger.logged_documents import logged_stamp
from preservation.archive.management.tombstones import refuse_deleted
from preservation.archive.store import layout
from preservation.archive.store.parts import DamageError, assemble, refuse_damage
from preservation.archive.store.replica import repair
from preservation.basics.content import Content
from preservation.basics.errors import BlockedError, UnreadableError
from preservation.formats.interface import SignedFile
from preservation.formats.registry import file_type_of, format_of, read_file
from preservation.worker.findings import restored
from preservation.worker.renewal.adoption import LaterPartError, PartialDocument, later_revisions
from preservation.worker.renewal.attempt import Attempt

ADOPTED = "found in the store"  # as a revision's reason


def read_all_parts(attempt: Attempt, hashes: Sequence[str]) -> SignedFile:
    """`hashes` are worked out on the way, for a stamp that may follow."""
    content, passwords = stored_content(attempt, hashes), attempt.passwords
    try:
        partial = PartialDocument.of(_read(attempt, content))
    except (UnreadableError, BlockedError):  # its revisions are counted in all the same
        partial = adopt_later_parts(attempt, PartialDocument(content))
        if not attempt.adopted:
            raise
        return partial.read(passwords)
    return adopt_later_parts(attempt, partial).read(passwords)


def _read(attempt: Attempt, content: Content) -> SignedFile:
    passwords = attempt.passwords
    if evidence := decode_facts(attempt.facts, attempt.parts[-1].sha256):
        return format_of(content).reopen(content, evidence, passwords)
    if not are_current(attempt.facts, attempt.parts[-1].sha256):
        attempt.facts = None
    return read_file(content, passwords)


def stored_content(attempt: Attempt, hashes: Sequence[str] = ()) -> Content:
    repository = attempt.repository
    try:
        return _assemble_if_whole(attempt, hashes)
    except DamageError:
        refuse_deleted(repository, attempt.id)
        if (copy := repository.available_replica) is None:
            raise
    for flaw in repair(repository.store, copy, attempt.id, attempt.parts):
        note = f"{flaw}, and was repaired from {copy}."
        repository.record(NewEvent(EventKind.FIXITY, "repaired", attempt.id, note=note))
    return _assemble_if_whole(attempt, hashes)


def _assemble_if_whole(attempt: Attempt, hashes: Sequence[str]) -> Content:
    content = assemble(attempt.repository.store, attempt.id, attempt.parts, hashes)
    refuse_damage(attempt.repository.store, attempt.id, attempt.parts)
    return content


def adopt_later_parts(attempt: Attempt, partial: PartialDocument) -> PartialDocument:
    repository, passwords = attempt.repository, attempt.passwords
    logged, attempt.logged = attempt.logged, None  # a second search follows another worker's write
    try:
        for later in later_revisions(
            repository, attempt.id, partial, len(attempt.parts), passwords, logged=logged
        ):
            attempt.leaves = None
            if later.restored:
                key = layout.part_key(attempt.id, len(attempt.parts), file_type_of(partial.content))
                path = f"{repository.store}/{key}"
                repository.record(restored(path, repository.replica, attempt.id).event)
            row = attempt.add_part(partial, later.partial, later.update, ADOPTED)
            # Only the ledger has the name that the settings gave its TSA.
            with repository.database.read() as connection:
                row |= logged_stamp(connection, attempt.id, attempt.parts[-1].sha256)
            attempt.adopted.append(row | {"created_at": row["token_time"] or row["created_at"]})
            partial = later.partial
    except LaterPartError as error:
        raise DamageError(f"In {layout.folder_of(attempt.id)} of the store, {error}") from error
    attempt.is_whole = True
    return partial
