"""Puts the chains of one leaf's evidence record together from the trees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

from preservation.archive.evidence_records import tree_index
from preservation.archive.evidence_records.tree_file import DamagedTreeError, TreeFile
from preservation.archive.evidence_records.tree_index import LeafInfo, chain_subject
from preservation.archive.repository import Repository
from preservation.archive.store import layout, validation_data
from preservation.archive.store.base import read_bytes
from preservation.basics import hashing
from preservation.basics.content import CHUNK, Content, Piece
from preservation.basics.errors import UnreadableError
from preservation.formats.evidence_records import hash_tree, syntax
from preservation.formats.evidence_records.completion import with_last_token
from preservation.formats.evidence_records.syntax import ArchiveTimestamp, Chains
from preservation.x509.certificate import fingerprint


def first_list(hash_name: str, chain: Sequence[ArchiveTimestamp]) -> list[bytes]:
    """For a time-stamp renewal. With the last token's hash alone, BouncyCastle rejects a third."""
    return [hashing.digest(hash_name, each.token) for each in chain]


def imported_remedy(document_id: str) -> str:
    return (
        "`add` the document with its evidence record again or, if that is lost for good, run "
        f"`preservation recover {document_id[:12]} --accept-loss`"
    )


class TreeReader:
    """It remembers what it has read, so make a new one after a tree is repaired."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self.file = lru_cache(maxsize=32)(self._open)
        self._block: Callable[..., bytes] = lru_cache(maxsize=64)(_read_block)
        self._data = lru_cache(maxsize=64)(partial(validation_data.read, repository.store))
        self._renewals = lru_cache(maxsize=64)(self._read_renewals)

    def branches(self, tree: int) -> list[list[int]]:
        """Each lists the trees from this one to a head, which is a tree that no other renews.

        A chain has several if it was renewed while one of its trees was away.
        """
        paths = [[tree, *(leaf.tree for leaf in path)] for path in self._paths(tree).values()]
        renewed = {path[-2] for path in paths if path[1:]}
        return [path for path in paths if path[-1] not in renewed]

    def best_branch(self, tree: int) -> list[int]:
        """The one that the last review of the chain chose, with any renewals since."""
        branches = self.branches(tree)
        if branches[1:]:
            with self._repository.database.read() as connection:
                chosen = tree_index.chosen_head(connection, tree)
            branches = [branch for branch in branches if chosen in branch] or branches
        return branches[-1]

    def head_of(self, tree: int) -> int:
        return self.best_branch(tree)[-1]

    def continues_best_branch(self, leaf: LeafInfo) -> bool:
        """False for a hash-tree renewal that was made while a tree of that branch was away."""
        follows = self.file(leaf.tree).leaf(leaf.position).follows
        tree, _, head = _earlier_leaf(leaf.tree, follows)
        return head == max(number for number in self.best_branch(tree) if number < leaf.tree)

    def chain(self, tree: int, position: int, head: int) -> list[ArchiveTimestamp]:
        """A leaf's own chain, as far as `head` renews it. Its last token is as it was bought."""
        file, (token, *renewals) = self.file(tree), self._renewals(tree, head)
        lists = hash_tree.reduced([file.leaf(position).value], file.siblings(position))
        return [ArchiveTimestamp.of(file.hash, lists, token.token), *renewals]

    def chains(self, document_id: str, tree: int, position: int, head: int) -> Chains:
        """The same, after the chains that the leaf follows."""
        file = self.file(tree)
        chain, follows = self.chain(tree, position, head), file.leaf(position).follows
        if not follows:
            return [chain]
        if layout.imported_record(follows):
            earlier = syntax.parse(self.imported(document_id, follows)).chains
        else:
            earlier = self.chains(document_id, *_earlier_leaf(tree, follows))
        covered = file.covered(earlier[-1][-1].token, self._data)
        return [*with_last_token(earlier, covered), chain]

    def imported(self, document_id: str, name: str) -> bytes:
        key, named = f"{layout.folder_of(document_id)}/{name}", layout.imported_record(name)
        for store in self._repository.stores:
            if (data := read_bytes(store, key)) and named and fingerprint(data) == named[1]:
                return data
        raise UnreadableError(f"{key} is missing or damaged; {imported_remedy(document_id)}.")

    def _open(self, number: int) -> TreeFile:
        if (piece := self._repository.store.get(layout.tree_key(number))) is None:
            raise DamagedTreeError(number)
        return TreeFile(number, Content([_Buffered(piece.size, partial(self._block, piece))]))

    def _paths(self, tree: int) -> dict[int, list[LeafInfo]]:
        """By each tree that renews the chain, the leaves that lead there. Oldest first."""
        with self._repository.database.read() as connection:
            leaves = tree_index.leaves_for(connection, [chain_subject(tree)])
        paths: dict[int, list[LeafInfo]] = {tree: []}
        for leaf in leaves:
            if (before := paths.get(int(leaf.follows))) is not None:
                paths[leaf.tree] = [*before, leaf]
        return paths

    def _read_renewals(self, tree: int, head: int) -> list[ArchiveTimestamp]:
        """What all records of the chain share. Of the first time-stamp, that is only the token."""
        if (path := self._paths(tree).get(head)) is None:
            raise DamagedTreeError(head)
        chain = [ArchiveTimestamp((), self.file(tree).token)]
        for leaf in path:
            file = self.file(leaf.tree)
            chain[-1] = replace(chain[-1], token=file.covered(chain[-1].token, self._data))
            lists = hash_tree.reduced(first_list(file.hash, chain), file.siblings(leaf.position))
            chain.append(ArchiveTimestamp.of(file.hash, lists, file.token))
        return chain


def _earlier_leaf(tree: int, follows: str) -> tuple[int, int, int]:
    numbers = [int(each) for each in follows.split(".") if each.isdecimal()]
    if len(numbers) != 3 or numbers[0] >= tree:
        raise DamagedTreeError(tree)
    return numbers[0], numbers[1], numbers[2]


def _read_block(piece: Piece, index: int) -> bytes:
    return piece.read(index * CHUNK, CHUNK)


@dataclass(frozen=True)
class _Buffered:
    """Neighbouring leaves share most of their nodes, and a read from S3 is slow."""

    size: int
    block: Callable[[int], bytes]

    def read(self, start: int, length: int) -> bytes:
        end = min(start + length, self.size)
        blocks = range(start // CHUNK, (end - 1) // CHUNK + 1)
        return b"".join(self.block(i)[max(start - i * CHUNK, 0) : end - i * CHUNK] for i in blocks)
