"""Copies to the replica whatever it lacks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from threading import Event

from preservation.archive import journal
from preservation.archive.database.properties import get_property, set_property
from preservation.archive.documents import catalog, integrity
from preservation.archive.repository import Repository
from preservation.archive.store import layout, replica
from preservation.archive.store.assembly import DamageError
from preservation.worker.findings import log_finding
from preservation.worker.integrity.catch_up import restore_other_files


@dataclass(frozen=True)
class Replication:
    """Copies one document. Its result is why that failed, if it did."""

    repository: Repository

    def run(self, document_id: str) -> str | None:
        repository = self.repository
        with repository.database.read() as connection:
            row = catalog.document_row(connection, document_id)
            parts = catalog.parts_of(connection, document_id)
        if row is None or repository.replica is None:
            return None
        try:
            replica.copy_document(repository.store, repository.replica, document_id, parts)
        except DamageError as error:
            return str(error)
        with repository.database.write() as connection:
            integrity.mark_copied(connection, document_id, len(parts), row.label_version)
        return None

    def record_crash(self, _document_id: str, cause: str) -> str | None:
        return cause


def replicate(
    repository: Repository, copy_all: Callable[[list[str]], Iterable[str | None]], stop: Event
) -> Iterator[str]:
    """`copy_all` runs `Replication` in the pool. Yields the problems."""
    store, copy = repository.store, repository.replica
    if copy is None or repository.available_replica is None:
        return  # one that has only just come back is compared first, by the next pass
    with repository.database.write() as connection:
        if get_property(connection, "replica") != str(copy):
            integrity.mark_all_uncopied(connection)
            set_property(connection, "replica", str(copy))
        has_documents = integrity.has_uncopied(connection)
    ours, theirs = replica.other_files(store), replica.other_files(copy)
    if mended := list(restore_other_files(repository, theirs - ours)):
        repository.record(*(each.event for each in mended))
        journal.ask_for_comparison(repository)
        for finding in mended:
            log_finding(finding)
    if has_documents or ours - theirs:
        journal.begin_round(repository, copy)
    if any(key.startswith(layout.DELETED) for key in ours - theirs):
        journal.ask_for_comparison(repository)  # it has missed a deletion, which `tidy` finishes
    for key in sorted(ours - theirs):
        replica.copy(store, copy, key)
    for ids in integrity.pages_of_ids(repository.database, only_uncopied=True):
        yield from filter(None, copy_all(ids))
        if stop.is_set():
            return
