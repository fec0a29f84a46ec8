"""Writes the few DER values that we make ourselves. `der` reads them."""

from functools import lru_cache

from asn1crypto import core, parser

from preservation.x509 import der
from preservation.x509.algorithms import HASHES

NULL = b"\x05\x00"
TRUE = b"\x01\x01\xff"

_UNIVERSAL, _CONTEXT = 0, 2
_HASH_OIDS = {name: dotted for dotted, name in HASHES.items()}


def sequence(*members: bytes) -> bytes:
    return bytes(parser.emit(_UNIVERSAL, 1, 16, b"".join(members)))


def set_of(*members: bytes) -> bytes:
    return bytes(parser.emit(_UNIVERSAL, 1, 17, b"".join(sorted(members))))


def tagged(number: int, inside: bytes) -> bytes:
    return bytes(parser.emit(_CONTEXT, 1, number, inside))


def primitive(tag: int, data: bytes) -> bytes:
    return bytes(parser.emit(_UNIVERSAL, 0, tag, data))


def octets(data: bytes) -> bytes:
    return primitive(4, data)


def integer(value: int) -> bytes:
    return bytes(core.Integer(value).dump())


@lru_cache
def oid(dotted: str) -> bytes:
    return bytes(core.ObjectIdentifier(dotted).dump())


def with_definite_lengths(value: bytes) -> bytes:
    """BER's open lengths and strings in pieces, written as DER writes them. Nothing is reordered."""
    return _definite(memoryview(value), 0) if value[0] & 0x20 else value


def _definite(value: memoryview, depth: int) -> bytes:
    der.require_shallow(depth)
    if value[0] & 0x1F == 0x1F:  # a long tag
        return bytes(value)
    members = (
        _definite(member, depth + 1) if is_container else bytes(member)
        for member, is_container in der.parts(value)
    )
    if value[0] == 0x24:
        return octets(b"".join(map(der.contents, members)))
    return bytes(parser.emit(value[0] >> 6, 1, value[0] & 0x1F, b"".join(members)))


def hash_identifier(name: str, parameters: bytes = b"") -> bytes:
    """An AlgorithmIdentifier."""
    return sequence(oid(_HASH_OIDS[name]), parameters)
