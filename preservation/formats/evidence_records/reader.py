"""Follows a record's hashes from a file to each of its tokens (RFC 4998, 5.3)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

from preservation.basics import hashing
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import EvidenceRecord, Token, ValidationItem
from preservation.formats import cms
from preservation.formats.evidence_records import hash_tree, syntax
from preservation.formats.evidence_records.syntax import ArchiveTimestamp, Chains
from preservation.x509 import crypto, der, encoding

_OTHER_BYTES = Fault(
    Indication.HASH_FAILURE,
    "The evidence record is not for these bytes; get the file that it was made for.",
)
_UNLINKED = Fault(
    Indication.HASH_FAILURE,
    "A hash in the evidence record does not lead to its time-stamp; get a sound copy.",
)

_read_token = lru_cache(maxsize=256)(cms.read_stored_token)  # many records share each token


def read_record(data: bytes, digester: cms.Digester, size: int) -> EvidenceRecord:
    """`digester` hashes the `size` bytes that it is to prove. Raises UnreadableError."""
    parsed = syntax.parse(data)
    return replace(
        read_chains(parsed.chains, digester, size), validation_data=_validation_data(parsed)
    )


def read_unlinked(data: bytes) -> EvidenceRecord:
    """A record without its file, for what its tokens need."""
    parsed = syntax.parse(data)
    chains = tuple(tuple(_read_token(each.token) for each in chain) for chain in parsed.chains)
    return EvidenceRecord(0, chains, _validation_data(parsed))


def _validation_data(parsed: syntax.ParsedRecord) -> tuple[ValidationItem, ...]:
    with der.reading("The evidence record"):
        return tuple(cms.items_in_attributes(parsed.crypto_infos))


def read_chains(chains: Chains, digester: cms.Digester, size: int) -> EvidenceRecord:
    with der.reading("The evidence record"):
        firsts = _first_leaves(chains, digester)
        read = [tuple(_read_chain(chains[at], leaves, at == 0)) for at, leaves in enumerate(firsts)]
    return EvidenceRecord(size, tuple(read))


def _first_leaves(chains: Chains, digester: cms.Digester) -> Iterator[set[bytes]]:
    """For each chain, the hashes that it may start from. A later one covers all before it."""
    yield {digester(_hash_of(chains[0][0]))}
    as_written: list[bytes] = []
    in_der: list[bytes] = []
    for before, chain in pairwise(chains):
        as_written.append(syntax.encode_chain(before))
        in_der.append(encoding.with_definite_lengths(as_written[-1]))
        forms = [as_written] if in_der == as_written else [as_written, in_der]
        name = _hash_of(chain[0])
        hashes = [hashing.digest(name, encoding.sequence(*each)) for each in forms]
        yield _renewed_leaves(name, digester(name), hashes)


def _read_chain(
    chain: Sequence[ArchiveTimestamp], leaves: set[bytes], is_oldest: bool
) -> Iterator[Token]:
    name = _hash_of(chain[0])
    for number, stamp in enumerate(chain):
        token = _read_token(stamp.token)
        if not _leads_to_token(stamp, name, leaves):
            is_listed = stamp.lists and not leaves.isdisjoint(stamp.lists[0])
            fault = _OTHER_BYTES if is_oldest and number == 0 and not is_listed else _UNLINKED
            token = replace(token, signed=replace(token.signed, intact=False, fault=fault))
        yield token
        leaves = _hashes_of(name, stamp.token)


def _renewed_leaves(name: str, digest: bytes, earlier: list[bytes]) -> set[bytes]:
    """The RFC's text joins the two hashes in this order, and its figure sorts them."""
    pairs = [pair for each in earlier for pair in ([digest, each], sorted([digest, each]))]
    return {hashing.digest(name, b"".join(pair)) for pair in pairs}


@lru_cache(maxsize=64)
def _hashes_of(name: str, value: bytes) -> set[bytes]:
    """What is kept in BER may have been hashed as it stands, or in DER."""
    forms = {value, encoding.with_definite_lengths(value)}
    return {hashing.digest(name, each) for each in forms}


def _leads_to_token(stamp: ArchiveTimestamp, name: str, leaves: set[bytes]) -> bool:
    algorithm, imprint = cms.imprint_of(stamp.token)
    if not _hash_of(stamp) == crypto.hash_name(algorithm) == name:
        return False
    if not (lists := stamp.lists):
        return imprint in leaves
    return not leaves.isdisjoint(lists[0]) and imprint in hash_tree.roots(name, lists)


def _hash_of(stamp: ArchiveTimestamp) -> str:
    return crypto.hash_name(stamp.algorithm or cms.imprint_of(stamp.token)[0])
