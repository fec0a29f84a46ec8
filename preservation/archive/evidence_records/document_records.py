"""The evidence records of one document: which it has, what they say, and which it still needs."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

from preservation.archive.documents import catalog
from preservation.archive.documents.catalog import Part
from preservation.archive.evidence_records import tree_index
from preservation.archive.evidence_records.lost_trees import LostTree, lost_tree_of
from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_index import ChainState, KnownLeaves, LeafInfo
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.evidence_records.waiting_leaves import Waiting
from preservation.archive.export.revisions import content_of
from preservation.archive.ledger.logged_documents import logged_document
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.assembly import assemble
from preservation.basics.clock import soonest
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import EvidenceRecord
from preservation.formats.evidence_records import syntax
from preservation.formats.evidence_records.reader import read_chains, read_record
from preservation.formats.evidence_records.syntax import Chains
from preservation.formats.file_types import TypedContent
from preservation.formats.prefixes import prefix_hashes


@dataclass(frozen=True)
class StoredRecord:
    subject: str  # the revision's SHA-256; the document's id if the record was imported
    size: int  # of the revision
    leaf: LeafInfo | None  # None while an imported record has not joined a tree
    imported: str | None  # the name of the record that it started as


@dataclass(frozen=True)
class WholeRecord:
    chains: Chains
    facts: EvidenceRecord


class DocumentRecords:
    def __init__(
        self,
        repository: Repository,
        reader: TreeReader,
        parts: Sequence[Part],
        content: TypedContent,
        leaves: KnownLeaves | None = None,
    ) -> None:
        """`content` is the document at the last of these parts. `leaves` spares a query."""
        self._leaves = leaves
        self._repository, self._reader = repository, reader
        self._parts, self.content, self._id = parts, content, parts[0].sha256
        self.revision = len(parts) - 1
        self.unreadable: list[UnreadableError] = []

    @classmethod
    def at_revision(
        cls,
        repository: Repository,
        reader: TreeReader,
        document_id: str,
        revision: int | None = None,
        *,
        dry_run: bool = False,
    ) -> Self:
        """None is the current one."""
        content, number = content_of(repository, document_id, revision, dry_run=dry_run)
        with repository.database.read() as connection:
            parts = catalog.parts_of(connection, document_id)
        return cls(repository, reader, parts[: number + 1], content)

    @cached_property
    def stored(self) -> list[StoredRecord]:
        """Those that no other goes on from, also of the earlier versions that it extends."""
        sizes = {part.sha256: part.size for part in self._parts}
        if self._leaves is None:
            sizes |= self._earlier_versions
            with self._repository.database.read() as connection:
                self._leaves = tree_index.known_leaves(connection, sizes)
        leaves, has_damage = self._leaves
        found: dict[str, StoredRecord] = {}
        for name in self._imported_names(leaves):
            if named := layout.imported_record(name):
                found[name] = StoredRecord(self._id, named[0], None, name)
        followed = set()
        for leaf in leaves:
            own = StoredRecord(leaf.subject, sizes[leaf.subject], leaf, None)
            earlier = found.get(leaf.follows) if leaf.follows else own
            if earlier and not (has_damage and self._is_cut_off(leaf)):
                found[leaf.name] = replace(earlier, leaf=leaf)
                if self._takes_over(leaf):
                    followed.add(leaf.follows)
        return [record for name, record in found.items() if name not in followed]

    def read(self) -> list[WholeRecord]:
        """Those that prove this content or a start of it, the latest revision's first."""
        found = []
        for record in sorted(self.stored, key=lambda each: -each.size):
            try:
                if self._is_a_start(record.size):
                    found.append(self._read(record))
            except UnreadableError as error:
                self.unreadable.append(error)
        return found

    def leaves_to_join(
        self, waiting: Sequence[Waiting], new: Collection[str], template: Waiting
    ) -> list[Waiting]:
        """What should wait for the next tree, given what is `waiting` already.

        `new` are the SHA-256 of the revisions that should join. `template` has what all leaves share.
        """
        known, found = {(leaf.subject, leaf.follows): leaf for leaf in waiting}, []
        subjects = {*new, *(leaf.subject for leaf in waiting)}
        for subject, follows, size in self._lacking(template.hash, subjects):
            leaf = template._replace(subject=subject, follows=follows)
            if old := known.get((subject, follows)):
                needed_by = soonest([old.needed_by, leaf.needed_by], leaf.since)
                leaf = leaf._replace(since=old.since, needed_by=needed_by)
            digest = old.digest if old and old.hash == leaf.hash else self.digest(size, leaf.hash)
            found.append(leaf._replace(digest=digest))
        return found

    def _lacking(self, hash_name: str, new: Collection[str]) -> Iterator[tuple[str, str, int]]:
        """The leaves that it needs, each with its subject, what it follows, and its size.

        `new` are the SHA-256 of revisions that should have a record, beside the current one.
        """
        for record in self.stored:
            if record.leaf is None and record.imported:
                yield record.subject, record.imported, record.size
            elif record.leaf and record.leaf.hash != hash_name:
                yield record.subject, record.leaf.name, record.size
        own = [each.leaf for each in self.stored if each.leaf and not each.imported]
        for part in self._parts:
            leaves = [leaf for leaf in own if leaf.subject == part.sha256]
            if part is self._parts[-1]:
                is_lacking = all(leaf.state == ChainState.BROKEN for leaf in leaves)
            else:
                is_lacking = part.sha256 in new and not leaves
            if is_lacking:
                yield part.sha256, "", part.size

    def digest(self, size: int, hash_name: str) -> bytes:
        """Of the revision that has this size."""
        content = self.content
        if not self._is_a_start(size):
            parts = [part for part in self._parts if part.size <= size]
            content = assemble(self._repository.store, self._id, parts)
        return content.digest(hash_name, [(0, size)])

    def lost_tree(self) -> LostTree | None:
        """One that may hold a proof which the document now lacks."""
        with self._repository.database.read() as connection:
            if not tree_index.has_damage(connection):
                return None
            subjects = [*(part.sha256 for part in self._parts), *self._earlier_versions]
            return lost_tree_of(connection, subjects, self._repository.clock.now())

    @cached_property
    def _earlier_versions(self) -> dict[str, int]:
        """By SHA-256, the size of each. Their leaves stay in the trees, even if they are deleted."""
        if not self.content.file_type.appends:
            return {}
        original = self.content.prefix(self._parts[0].size)
        return {sha256: size for size, sha256 in prefix_hashes(original).items()}

    def _imported_names(self, leaves: Sequence[LeafInfo]) -> list[str]:
        """One that is lost stays among them until the loss is accepted, so that it is told of."""
        names = self._repository.store.names(layout.folder_of(self._id))
        if any(
            layout.imported_record(leaf.follows) and leaf.follows not in names for leaf in leaves
        ):
            with self._repository.database.read() as connection:
                return sorted({*names, *logged_document(connection, self._id).imported_records})
        return names

    def _is_a_start(self, size: int) -> bool:
        """Not so an earlier revision of a format that writes each one whole."""
        same_size = (part for part in self._parts[:-1] if part.size == size)
        fits = all(self.content.sha256(size) == part.sha256 for part in same_size)
        return fits and size <= self.content.size

    def _takes_over(self, leaf: LeafInfo) -> bool:
        """The leaf's record holds the best of the record that it follows, which can then end."""
        if not leaf.follows or layout.imported_record(leaf.follows):
            return True
        try:
            return self._reader.continues_best_branch(leaf)
        except DamagedTreeError:  # reading the record tells of it
            return True

    def _is_cut_off(self, leaf: LeafInfo) -> bool:
        try:
            self._reader.chains(self._id, leaf.tree, leaf.position, leaf.tree)
        except UnreadableError as error:
            return isinstance(error, DamagedTreeError)
        return False

    def _read(self, record: StoredRecord) -> WholeRecord:
        digester, leaf = partial(self.digest, record.size), record.leaf
        if leaf is None:
            data = self._reader.imported(self._id, record.imported or "")
            return WholeRecord(syntax.parse(data).chains, read_record(data, digester, record.size))
        head = self._reader.head_of(leaf.tree)
        chains = self._reader.chains(self._id, leaf.tree, leaf.position, head)
        try:
            facts = read_chains(chains, digester, record.size)
        except UnreadableError:
            raise DamagedTreeError(leaf.tree) from None
        if facts.fault:
            raise DamagedTreeError(leaf.tree)
        is_inherited = all(part.sha256 != record.subject for part in self._parts)
        return WholeRecord(chains, replace(facts, tree=head, is_inherited=is_inherited))
