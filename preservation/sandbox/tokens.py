"""Makes CMS signatures, and signs OCSP responses."""

import hashlib
from collections.abc import Callable, Mapping
from datetime import datetime
from enum import StrEnum, auto
from functools import lru_cache

from asn1crypto import algos
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from preservation.sandbox.certificates import Identity, Suite
from preservation.x509 import der
from preservation.x509.algorithms import SIGNATURES
from preservation.x509.encoding import (
    hash_identifier,
    integer,
    octets,
    oid,
    primitive,
    sequence,
    set_of,
    tagged,
)

DATA = "1.2.840.113549.1.7.1"
SIGNATURE_STAMP = "1.2.840.113549.1.9.16.2.14"

_SIGNATURE_OIDS = {pair: oid for oid, pair in reversed(SIGNATURES.items())}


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
    REFUSES_ODDLY = auto()  # with two failure bits, one of which has no name
    WRONG_HASH = auto()  # an empty imprint, under another hash than was asked for
    WRONG_VERSION = auto()
    WRONG_NAME = auto()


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
    if suite.is_ml_dsa:
        return bytes(signer.key.sign(message))
    return bytes(signer.key.sign(message, ec.ECDSA(suite.hash_type)))


@lru_cache
def _signature_identifier(suite: Suite) -> bytes:
    if suite.is_ml_dsa:
        return sequence(oid(_SIGNATURE_OIDS[suite.key, ""]))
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
    body = sequence(responder, generalized_time(now), *rest)
    value = primitive(3, b"\0" + raw_signature(signer, body))
    basic = sequence(body, _signature_identifier(signer.suite), value, *certificates)
    return sequence(status, tagged(0, sequence(kind, octets(basic))))


def generalized_time(moment: datetime) -> bytes:
    return primitive(24, moment.strftime("%Y%m%d%H%M%SZ").encode())
