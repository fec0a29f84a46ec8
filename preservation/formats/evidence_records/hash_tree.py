"""The binary hash tree that we build, and the way from a leaf to the root (RFC 4998, 4.2 and 4.3)."""

from collections.abc import Iterable, Iterator, Sequence

from preservation.basics import hashing
from preservation.formats.evidence_records.syntax import Chains, HashLists, encode_sequence


def node(hash_name: str, children: Sequence[bytes]) -> bytes:
    """A lone child goes up as it is."""
    if len(children) == 1:
        return children[0]
    return hashing.digest(hash_name, b"".join(sorted(children)))


def levels_above(hash_name: str, leaves: Sequence[bytes]) -> Iterator[list[bytes]]:
    """Up to the one that holds only the root. A tree of one leaf has none."""
    level = leaves
    while len(level) > 1:
        level = [node(hash_name, level[at : at + 2]) for at in range(0, len(level), 2)]
        yield level


def sibling_positions(leaves: int, position: int) -> Iterator[int]:
    """Of the nodes beside a leaf's way up. Nodes are counted level by level, leaves first."""
    start, width = 0, leaves
    while width > 1:
        if position ^ 1 < width:
            yield start + (position ^ 1)
        start, width, position = start + width, (width + 1) // 2, position // 2


def reduced(first_list: Sequence[bytes], siblings: Iterable[bytes]) -> HashLists:
    return [first_list, *([each] for each in siblings)]


def roots(hash_name: str, lists: HashLists) -> set[bytes]:
    """Some producers hash a lone first value again, and the RFC can be read either way."""
    first, *others = lists
    found = {node(hash_name, first), hashing.digest(hash_name, b"".join(sorted(first)))}
    for siblings in others:
        found = {node(hash_name, [each, *siblings]) for each in found}
    return found


def renewed_leaf(hash_name: str, digest: bytes, earlier: Chains) -> bytes:
    """For a hash-tree renewal (5.2, step 4). `digest` is the data's, under the new hash."""
    return hashing.digest(hash_name, digest + hashing.digest(hash_name, encode_sequence(earlier)))
