"""The sandbox's TSA: RFC 3161 replies, sound or spoilt on purpose."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from asn1crypto import core

from preservation.sandbox.certificates import Identity, Profile, issue
from preservation.sandbox.tokens import (
    TsaFault,
    certificate_reference,
    generalized_time,
    signed_data,
)
from preservation.x509 import der
from preservation.x509.encoding import (
    hash_identifier,
    integer,
    octets,
    oid,
    primitive,
    sequence,
    tagged,
)

POLICY = "2.999.1"  # 2.999 is the arc for examples
_TST_INFO = "1.2.840.113549.1.9.16.1.4"


@dataclass
class TsaBehaviour:
    tsa_fault: TsaFault | None = None
    tsa_delay: float = 0
    tsa_headers: dict[str, str] = field(default_factory=dict)  # that a request must carry
    tsa_name: bytes | None = None  # a GeneralName for its tokens to give
    tsa_rewrites: Callable[[bytes], bytes] | None = None  # each reply, on its way out
    tsa_rewrites_info: Callable[[bytes], bytes] | None = None  # each TSTInfo, before it is signed


def make_token(tsa: Identity, query: bytes, now: datetime, behaviour: TsaBehaviour) -> bytes:
    fault = behaviour.tsa_fault
    version, imprint, *optional = der.children(query)
    name = behaviour.tsa_name
    policy = next((each for each in optional if each[0] == 0x06), oid(POLICY))
    nonce = next((each for each in optional if each[0] == 0x02), b"")
    if fault is TsaFault.UNTRUSTED:
        tsa = _impostor(tsa)
    reference = certificate_reference(tsa.der)
    match fault:
        case TsaFault.WRONG_IMPRINT:
            imprint = _spoilt(imprint)
        case TsaFault.WRONG_NONCE:
            nonce = integer(1)
        case TsaFault.WRONG_POLICY:
            policy = oid("2.999.666")
        case TsaFault.WRONG_TIME:
            now -= timedelta(hours=1)
        case TsaFault.WRONG_CERTIFICATE_REFERENCE:
            reference = certificate_reference(b"another certificate")
        case TsaFault.NO_CERTIFICATE_REFERENCE:
            reference = {}
        case TsaFault.WRONG_HASH:
            imprint = sequence(hash_identifier("sha3_224"), octets(b""))
        case TsaFault.WRONG_VERSION:
            version = integer(2)
        case TsaFault.WRONG_NAME:
            name = tagged(4, tsa.certificate.issuer.public_bytes())
    serial, hint = integer(secrets.randbits(63) + 1), tagged(0, name) if name else b""
    info = sequence(version, policy, imprint, serial, generalized_time(now), nonce, hint)
    if behaviour.tsa_rewrites_info:
        info = behaviour.tsa_rewrites_info(info)
    token = signed_data(tsa, _TST_INFO, info, reference)
    return _spoilt(token) if fault is TsaFault.WRONG_SIGNATURE else token


def granted(token: bytes) -> bytes:
    return sequence(sequence(integer(0)), token)


def refused(why: str, *failures: int) -> bytes:
    """`failures` are the numbers of failInfo's bits."""
    bits = sum(1 << (31 - number) for number in failures).to_bytes(4)
    fail_info = primitive(3, b"\0" + bits) if failures else b""
    return sequence(sequence(integer(2), sequence(core.UTF8String(why).dump()), fail_info))


def _spoilt(data: bytes) -> bytes:
    return data[:-1] + bytes([data[-1] ^ 1])


def _impostor(tsa: Identity) -> Identity:
    """A TSA under a root that nobody was told of."""
    life = tsa.certificate.not_valid_before_utc, tsa.not_after
    root = issue(Profile("impostor root", "root", *life), None)
    return issue(Profile("impostor TSA", "tsa", *life), root)
