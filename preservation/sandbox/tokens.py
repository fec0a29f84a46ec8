"""Makes CMS signatures and RFC 3161 replies, sound or spoilt on purpose."""

import hashlib
import secrets
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from enum import StrEnum, auto
from functools import lru_cache

from asn1crypto import algos, core
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from preservation.evidence import der
from preservation.evidence.algorithms import SIGNATURES
from preservation.evidence.encoding import (
    hash_identifier,
    integer,
    octets,
    oid,
    primitive,
    sequence,
    set_of,
    tagged,
)
from preservation.sandbox.certificates import Identity, Suite

POLICY = "2.999.1"  # 2.999 is the arc for examples
DATA = "1.2.840.113549.1.7.1"
SIGNATURE_STAMP = "1.2.840.113549.1.9.16.2.14"

_SIGNATURE_OIDS = {pair: oid for oid, pair in reversed(SIGNATURES.items())}
_TST_INFO = "1.2.840.113549.1.9.16.1.4"


class TsaFault(StrEnum):
    DOWN = auto()
    HTML = auto()
    BUSY = auto()  # HTTP 429 with Retry-After
    REFUSES = auto()
    WRONG_IMPRINT = auto()
    WRONG_NONCE = auto()
    WRONG_SIGNATURE = auto()
    WRONG_POLICY = auto()
    WRONG_TIME = auto()
    WRONG_CERTIFICATE_REFERENCE = auto()
    NO_CERTIFICATE_REFERENCE = auto()
    UNTRUSTED = auto()


def attribute_set(attributes: Mapping[str, bytes]) -> bytes:
    return set_of(*(sequence(oid(kind), set_of(value)) for kind, value in attributes.items()))


def certificate_reference(certificate: bytes) -> dict[str, bytes]:
    """The signing-certificate-v2 attribute."""
    identifier = sequence(octets(hashlib.sha256(certificate).digest()))
    return {"1.2.840.113549.1.9.16.2.47": sequence(sequence(identifier))}


def signed_data(
    signer: Identity,
    content_type: str,
    content: bytes,
    attributes: Mapping[str, bytes],
    unsigned: Callable[[bytes], Mapping[str, bytes]] = lambda value: {},
    *,
    detached: bool = False,
) -> bytes:
    """`unsigned` makes attributes from the signature value. With none, that value comes last."""
    suite = signer.suite
    signed = attribute_set(
        {
            "1.2.840.113549.1.9.3": oid(content_type),
            "1.2.840.113549.1.9.4": octets(hashlib.new(suite.hash, content).digest()),
            **attributes,
        }
    )
    value = raw_signature(signer, signed)
    extra = unsigned(value)
    signer_info = sequence(
        integer(1),
        sequence(signer.certificate.issuer.public_bytes(), integer(signer.serial)),
        hash_identifier(suite.hash),
        b"\xa0" + signed[1:],
        _signature_identifier(suite),
        octets(value),
        b"\xa1" + attribute_set(extra)[1:] if extra else b"",
    )
    body = sequence(
        integer(3),
        set_of(hash_identifier(suite.hash)),
        sequence(oid(content_type), b"" if detached else tagged(0, octets(content))),
        tagged(0, b"".join(each.der for each in signer.chain[:-1] or [signer])),
        set_of(signer_info),
    )
    return sequence(oid("1.2.840.113549.1.7.2"), tagged(0, body))


def raw_signature(signer: Identity, message: bytes) -> bytes:
    suite = signer.suite
    if isinstance(signer.key, rsa.RSAPrivateKey):
        return signer.key.sign(message, suite.rsa_padding or padding.PKCS1v15(), suite.hash_type)
    return bytes(signer.key.sign(message, ec.ECDSA(suite.hash_type)))


def make_token(tsa: Identity, query: bytes, now: datetime, fault: TsaFault | None = None) -> bytes:
    _version, imprint, *optional = der.children(query)
    policy = next((each for each in optional if each[0] == 0x06), oid(POLICY))
    nonce = next((each for each in optional if each[0] == 0x02), b"")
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
    info = sequence(
        integer(1), policy, imprint, integer(secrets.randbits(63) + 1), _time(now), nonce
    )
    token = signed_data(tsa, _TST_INFO, info, reference)
    return _spoilt(token) if fault is TsaFault.WRONG_SIGNATURE else token


def granted(token: bytes) -> bytes:
    return sequence(sequence(integer(0)), token)


def refused(why: str) -> bytes:
    return sequence(sequence(integer(2), sequence(core.UTF8String(why).dump())))


def _spoilt(data: bytes) -> bytes:
    return data[:-1] + bytes([data[-1] ^ 1])


@lru_cache
def _signature_identifier(suite: Suite) -> bytes:
    if not suite.pss:
        scheme = "rsa" if suite.key.startswith("rsa") else "ecdsa"
        return sequence(oid(_SIGNATURE_OIDS[scheme, suite.hash]))
    hashed = {"algorithm": suite.hash}
    options = {
        "hash_algorithm": hashed,
        "mask_gen_algorithm": {"algorithm": "mgf1", "parameters": hashed},
        "salt_length": suite.hash_type.digest_size,
    }
    return sequence(oid("1.2.840.113549.1.1.10"), algos.RSASSAPSSParams(options).dump())


def ocsp_produced_at(response: bytes, now: datetime, signer: Identity) -> bytes:
    """Sign a response again with the sandbox's time: `cryptography` always puts in the real one."""
    status, wrapper = der.children(response)
    kind, basic = der.children(der.children(wrapper)[0])
    body, _, _, *certificates = der.children(der.contents(basic))
    responder, _, *rest = der.children(body)
    body = sequence(responder, _time(now), *rest)
    value = primitive(3, b"\0" + raw_signature(signer, body))
    basic = sequence(body, _signature_identifier(signer.suite), value, *certificates)
    return sequence(status, tagged(0, sequence(kind, octets(basic))))


def _time(moment: datetime) -> bytes:
    return primitive(24, moment.strftime("%Y%m%d%H%M%SZ").encode())
