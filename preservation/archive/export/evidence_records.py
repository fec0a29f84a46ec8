"""The evidence records that go out with a revision, and those that went out before."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Protocol

from preservation.archive.documents import catalog
from preservation.archive.documents.queries import NotFoundError
from preservation.archive.evidence_records import tree_index
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.export.revisions import content_of, export_event
from preservation.archive.ledger.hash_chain import NewEvent
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.basics.content import Content
from preservation.basics.errors import PreservationError, UnreadableError
from preservation.basics.files import write_atomically
from preservation.formats import cms
from preservation.formats.evidence_records import file_names, syntax
from preservation.formats.file_types import TypedContent
from preservation.x509 import der
from preservation.x509.certificate import fingerprint


@dataclass(frozen=True)
class Outgoing:
    """A revision, its own record, and earlier revisions' records by the size of each revision."""

    revision: int
    content: TypedContent
    record: bytes | None = None  # None while this revision waits for its tree
    earlier: Mapping[int, bytes] = field(default_factory=dict)

    @classmethod
    def alone(cls, repository: Repository, document_id: str, revision: int | None) -> "Outgoing":
        content, number = content_of(repository, document_id, revision)
        return cls(number, content)

    def is_at(self, path: Path) -> bool:
        try:
            is_alike = path.is_file() and path.stat().st_size == self.content.size
            return is_alike and Content.of(path).sha256() == self.content.sha256()
        except OSError:
            return False

    def record_files(self, name: str) -> dict[str, bytes]:
        """`name` is the name or the path of its own record."""
        own = {name: self.record} if self.record else {}
        earlier = sorted(self.earlier.items())
        return own | {file_names.earlier_name(name, size): data for size, data in earlier}

    def event(self, document_id: str, where: str) -> NewEvent:
        hashes: dict[str, object] = {}
        if self.record:
            hashes["evidence_record"] = fingerprint(self.record)
        if self.earlier:
            hashes["earlier_records"] = [fingerprint(each) for each in self.earlier.values()]
        return export_event(document_id, self.revision, self.content, where, **hashes)


class ProofSource(Protocol):
    """Choosing a record takes a judgement, which is the worker's."""

    def of_revision(self, document_id: str, revision: int | None = None) -> Outgoing: ...
    def best(self, document_id: str, revision: int | None = None) -> Outgoing: ...


def with_its_records(
    proofs: ProofSource, document_id: str, revision: int | None, *, needs_record: bool
) -> Outgoing:
    """Exactly this revision. If it `needs_record` and still waits for its tree, an earlier one's
    record goes with it.
    """
    found = proofs.of_revision(document_id, revision)
    if found.record or found.earlier or revision is not None or not needs_record:
        return found
    try:
        older = proofs.best(document_id)
    except NotFoundError:
        return found
    size, content = older.content.size, found.content
    if not older.record or size >= content.size or content.sha256(size) != older.content.sha256():
        return found
    return Outgoing(found.revision, content, None, {size: older.record, **older.earlier})


def write_with_records(
    output: Path, content: Content | None, records: Mapping[Path, bytes], stale: list[Path]
) -> None:
    """Old records go first, so that a crash leaves none beside bytes that it does not prove.

    Without `content`, the file is there already.
    """
    for path in stale:
        if content is not None or path not in records:
            remove(path)
    if content is not None:
        write_atomically(output, content.chunks())
    for path, data in records.items():
        write_atomically(path, [data])


def remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise PreservationError(f"{path} cannot be removed ({error.strerror}).") from error


class OwnRecords:
    """Tells the files that can be replaced without loss: the archive holds each of their stamps.

    Someone else's record of the same document is not among them, since it may prove more.
    """

    def __init__(self, repository: Repository, document_id: str) -> None:
        self._repository, self._id = repository, document_id

    def __contains__(self, path: Path) -> bool:
        try:
            if not path.is_file() or path.stat().st_size > syntax.MAX_SIZE:
                return False
            return _stamps_of(syntax.parse(path.read_bytes()).chains) <= self._stamps
        except (OSError, UnreadableError):
            return False

    def beside(self, document: Path) -> list[Path]:
        """It lists no folder, which may hold a million files."""
        record = file_names.beside(document)
        sizes = [part.size for part in self._parts] + list(self._imported.values())
        earlier = (Path(file_names.earlier_name(str(record), size)) for size in sizes)
        return [each for each in dict.fromkeys([record, *earlier]) if each in self]

    @cached_property
    def _parts(self) -> list[catalog.Part]:
        with self._repository.database.read() as connection:
            return catalog.parts_of(connection, self._id)

    @cached_property
    def _imported(self) -> dict[str, int]:
        """By name, the size of what each proves."""
        names = self._repository.store.names(layout.folder_of(self._id))
        return {name: found[0] for name in names if (found := layout.imported_record(name))}

    @cached_property
    def _stamps(self) -> set[object]:
        return set().union(*map(_stamps_of, self._held()))

    def _held(self) -> Iterator[syntax.Chains]:
        reader = TreeReader(self._repository)
        with self._repository.database.read() as connection:
            leaves = tree_index.leaves_for(connection, [part.sha256 for part in self._parts])
        for leaf in leaves:
            for branch in reader.branches(leaf.tree):
                with suppress(UnreadableError):  # then the file may be the only sound copy
                    yield reader.chains(self._id, leaf.tree, leaf.position, branch[-1])
        for name in self._imported:
            with suppress(UnreadableError):
                yield syntax.parse(reader.imported(self._id, name)).chains


def _stamps_of(chains: syntax.Chains) -> set[object]:
    """A token's bytes change as it gains validation data, so it is known by what it says."""
    with der.reading("The evidence record"):
        return {
            (each.members, cms.imprint_of(each.token), cms.read_stored_token(each.token).time)
            for chain in chains
            for each in chain
        }
