"""Changes one value deep in some DER, and mends the lengths around it."""

from contextlib import suppress
from dataclasses import dataclass
from random import Random

from fuzzing.harness import ByteMutator
from preservation.x509 import der, encoding

_CONSTRUCTED, _OCTET_STRING = 0x20, 0x04
_DEEPEST = 40
_TAGS = b"\x01\x02\x03\x04\x05\x06\x0a\x0c\x13\x16\x17\x18\x1e\x24\x30\x31\x80\x86\xa0\xa1\xa2\xa4"
_EDGES = [b"", b"\0", b"\xff", b"\x7f" * 9, b"\x7f" * 2000]
_EDGE_TIMES = [b"00000101000000Z", b"10000101000000Z", b"99981231235959-2359", b"99991231235959Z"]


@dataclass
class _Value:
    tag: int
    inside: "bytes | list[_Value]"
    is_open: bool = False  # BER's length

    def contents(self) -> bytes:
        if isinstance(self.inside, bytes):
            return self.inside
        return b"".join(each.encode() for each in self.inside)

    def encode(self) -> bytes:
        if self.is_open:
            return bytes([self.tag, 0x80]) + self.contents() + b"\0\0"
        return bytes([self.tag]) + encoding.octets(self.contents())[1:]


def mutate_der(data: bytes, chance: Random, mutate_bytes: ByteMutator) -> bytes:
    whole = _Value(0, _parse(data, 0))
    places = _places(whole)
    if not places or chance.random() < 0.1:
        return mutate_bytes(data)
    siblings, index = chance.choice(places)
    value = siblings[index]
    others, other = chance.choice(places)
    donor = _Value(others[other].tag, others[other].contents())
    match chance.randrange(12):
        case 0:
            del siblings[index]
        case 1:
            siblings.insert(index, chance.choice([value, donor]))
        case 2:
            siblings[index] = donor
        case 3:
            value.tag = chance.choice(_TAGS)
        case 4:
            value.inside = chance.choice(_EDGES)
        case 5:
            value.is_open = True
        case 6:
            siblings[index] = _Value(chance.choice(_TAGS), [value])
        case 7 if value.tag in (0x17, 0x18):
            siblings[index] = _Value(0x18, chance.choice(_EDGE_TIMES))
        case _:
            value.inside = mutate_bytes(value.contents())
    return whole.contents()


def _parse(data: bytes, depth: int) -> bytes | list[_Value]:
    """Bytes that are no DER stay as they are."""
    with suppress(ValueError):
        if depth < _DEEPEST:
            return [_value(each, depth) for each in der.split(data)]
    return data


def _value(encoded: bytes, depth: int) -> _Value:
    tag, inside = encoded[0], der.contents(encoded)
    may_hold_der = tag & _CONSTRUCTED or tag == _OCTET_STRING
    return _Value(tag, _parse(inside, depth + 1) if may_hold_der else inside, encoded[1] == 0x80)


def _places(value: _Value) -> list[tuple[list[_Value], int]]:
    if isinstance(value.inside, bytes):
        return []
    own = [(value.inside, index) for index in range(len(value.inside))]
    return own + [place for each in value.inside for place in _places(each)]
