"""Takes an evidence record apart and puts one together (RFC 4998, 3.1, 4.1 and 5.1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

from preservation.basics.errors import UnreadableError
from preservation.formats.cms import imprint_of
from preservation.x509 import crypto, der, encoding

MAX_SIZE = 128 << 20  # its tokens may hold large CRLs
MAX_STAMPS = 500
MAX_DEPTH = 256  # lists in one reduced hash tree
MAX_VALUES = 1_000_000  # of ASN.1, apart from the entries of CRLs
MAX_REHASHED = 1 << 30  # bytes under all hash-tree renewals together

HashLists = Sequence[Sequence[bytes]]  # a reduced hash tree, from the leaf upwards

_ALGORITHM, _TREE = 0, 2  # context tags of an ArchiveTimeStamp
_CRYPTO_INFOS, _ENCRYPTION_INFO = 0, 1  # and of an EvidenceRecord


@dataclass(frozen=True)
class ArchiveTimestamp:
    """Its members stay as they were encoded, since a later hash-tree renewal covers those bytes."""

    members: tuple[bytes, ...]  # all but the token
    token: bytes

    @classmethod
    def of(cls, hash_name: str, lists: HashLists, token: bytes) -> Self:
        algorithm = der.contents(encoding.hash_identifier(hash_name))
        tree = b"".join(encoding.sequence(*map(encoding.octets, sorted(each))) for each in lists)
        return cls((encoding.tagged(_ALGORITHM, algorithm), encoding.tagged(_TREE, tree)), token)

    @property
    def algorithm(self) -> bytes | None:
        """Its AlgorithmIdentifier. Without one, the token's applies."""
        inside = der.tagged(self.members, _ALGORITHM)
        return encoding.sequence(*inside) if inside else None

    @property
    def lists(self) -> HashLists:
        lists = der.tagged(self.members, _TREE)
        if len(lists) > MAX_DEPTH:
            raise UnreadableError(f"The evidence record has a tree deeper than {MAX_DEPTH} levels")
        return [list(map(der.contents, der.children(each))) for each in lists]

    def encode(self) -> bytes:
        return encoding.sequence(*self.members, self.token)


Chains = Sequence[Sequence[ArchiveTimestamp]]  # oldest first; each chain has one hash


@dataclass(frozen=True)
class ParsedRecord:
    chains: Chains
    crypto_infos: Sequence[bytes]  # attributes that no time-stamp covers


def parse(data: bytes) -> ParsedRecord:
    if len(data) > MAX_SIZE:
        raise UnreadableError(f"The evidence record is larger than {MAX_SIZE >> 20} MB, the limit")
    if data.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<"):
        raise UnreadableError("The evidence record is in XML (RFC 6283); only RFC 4998 is read")
    with der.reading("The evidence record"):
        if data[len(der.first(data)) :].strip(b"\0\r\n"):
            raise der.MalformedError("other bytes follow it")
        if der.has_more_values(data, MAX_VALUES):
            raise UnreadableError(
                f"The evidence record has more than {MAX_VALUES:,} ASN.1 values, the limit"
            )
        version, _algorithms, *optional, sequence = der.children(data)
        if der.integer(version) != 1:
            raise der.MalformedError("it is not of version 1")
        if der.tagged(optional, _ENCRYPTION_INFO):
            raise UnreadableError("The evidence record is for encrypted data, which is not read")
        encoded = [der.children(chain) for chain in der.children(sequence)]
        if not encoded or not all(encoded):
            raise der.MalformedError("a chain has no time-stamp")
        if sum(map(len, encoded)) > MAX_STAMPS:
            raise UnreadableError(f"The evidence record has more than {MAX_STAMPS} time-stamps")
        _limit_rehashing(encoded)
        chains = [list(map(_archive_timestamp, chain)) for chain in encoded]
        return ParsedRecord(chains, der.tagged(optional, _CRYPTO_INFOS))


def encode_chain(chain: Sequence[ArchiveTimestamp]) -> bytes:
    return encoding.sequence(*(each.encode() for each in chain))


def encode_sequence(chains: Chains) -> bytes:
    """The ArchiveTimeStampSequence, which a hash-tree renewal covers."""
    return encoding.sequence(*map(encode_chain, chains))


def encode(chains: Chains) -> bytes:
    stamps = (each for chain in chains for each in chain)
    algorithms = dict.fromkeys(each.algorithm or imprint_of(each.token)[0] for each in stamps)
    by_name = {crypto.hash_name(each): each for each in algorithms}
    return encoding.sequence(
        encoding.integer(1), encoding.sequence(*by_name.values()), encode_sequence(chains)
    )


def _limit_rehashing(chains: list[list[bytes]]) -> None:
    """Each chain covers all before it, behind a length of its own, so no hash can be carried on."""
    sizes = (sum(map(len, chain)) for chain in chains[:-1])
    if sum(accumulate(sizes)) > MAX_REHASHED:
        raise UnreadableError(
            f"The evidence record's {len(chains)} chains take more than {MAX_REHASHED >> 30} GB of "
            "hashing to check, the limit"
        )


def _archive_timestamp(encoded: bytes) -> ArchiveTimestamp:
    *members, token = der.children(encoded)
    return ArchiveTimestamp(tuple(members), token)
