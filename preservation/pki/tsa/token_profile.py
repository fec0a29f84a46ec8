"""What RFC 3161 asks of a token beyond what it takes to prove a time.

A token in a received file counts without these, since it cannot be had again. One that we buy must
also pass other people's validators for decades, and `openssl ts -verify` refuses each of them.
"""

import ssl
from functools import lru_cache

from asn1crypto import cms, core, tsp, x509

from preservation.formats.cms import token_info
from preservation.x509 import crypto, der
from preservation.x509.certificate import Certificate
from preservation.x509.encoding import NULL
from preservation.x509.names import comparable_name
from preservation.x509.revocation import read_crl

_DIRECTORY_NAME = 0xA4
_SIGNING_USAGES = {"digital_signature", "non_repudiation"}

# Real TSAs put names and attributes here that asn1crypto cannot decode, and that validators accept.
_LEFT_ALONE = {"tsa", "sid", "certificates", "crls", "signed_attrs", "unsigned_attrs"}
_ATTRIBUTE_CERTIFICATES = (0xA1, 0xA2)  # some HSMs add one, about their clock
_SEQUENCE, _SET, _INTEGER, _OID = 0x30, 0x31, 0x02, 0x06
_CONSTRUCTED = 0x20


def nonconformity(token: bytes, tsa: Certificate) -> str | None:
    """What is wrong with a token that is intact and signed by `tsa`, if anything is."""
    with der.reading("its token"):
        version, *members = der.children(token_info(token))
        if der.integer(version) != 1:
            return "its token is not of version 1 (RFC 3161, 2.4.2)"
        if not all(_is_named(name, tsa) for name in der.tagged(members, 0)):
            return f"its token names another TSA than {tsa}, which signed it (RFC 3161, 2.4.2)"
        return _flaw_in_certificate(tsa)


@lru_cache(maxsize=64)
def _flaw_in_certificate(tsa: Certificate) -> str | None:
    critical = x509.Certificate.load(tsa.der).critical_extensions if tsa.purposes else None
    if critical is not None and "extended_key_usage" not in critical:
        return f"the key purpose of {tsa} is not marked critical (RFC 3161, 2.3)"
    if tsa.key_usage and not tsa.key_usage <= _SIGNING_USAGES:
        return f"the key of {tsa} is not for signing alone (RFC 3161, 2.3)"
    return None


@lru_cache(maxsize=64)
def _is_named(name: bytes, tsa: Certificate) -> bool:
    if name[0] == _DIRECTORY_NAME and comparable_name(der.contents(name)) == tsa.subject:
        return True
    others = x509.Certificate.load(tsa.der).subject_alt_name_value
    return others is not None and name in der.children(others.dump())


def require_well_formed(token: bytes) -> None:
    """Raises UnreadableError unless it follows the ASN.1 of RFC 5652 and RFC 3161.

    Our reader skips what it does not need, and other validators do not.
    """
    with der.reading("The token"):
        outer = cms.ContentInfo.load(token)
        _parse(outer)
        content = bytes(outer["content"]["encap_content_info"]["content"])
        _parse(tsp.TSTInfo.load(content, strict=True))
        [signed_data] = der.tagged(der.children(token), 0)
        _check_unsigned_parts(signed_data)
        identifier, _hashed = der.children(der.children(content)[2])
        if der.children(identifier)[1:] not in ([], [NULL]):
            raise ValueError("its hash has parameters")


def _parse(value: core.Asn1Value) -> None:
    """asn1crypto parses a member when it is first asked for, and puts up with surplus ones."""
    if isinstance(value, core.Sequence):
        names = list(value)
        if len(value) > len(names) or any(name.isdigit() for name in names):
            raise ValueError("a sequence has too many members")
        for name in names:
            if name not in _LEFT_ALONE:
                _parse(value[name])
    elif isinstance(value, core.SequenceOf):
        for member in value:
            _parse(member)
    elif isinstance(value, core.Integer) and not value.contents:
        raise ValueError("a number is empty")
    elif not isinstance(value, core.ParsableOctetString):
        _ = value.native


def _check_unsigned_parts(signed_data: bytes) -> None:
    """No signature shows that these were damaged on the way."""
    _version, digests, encapsulated, *optional, signers = der.children(signed_data)
    [_content] = der.tagged(der.children(encapsulated), 0)
    [signer] = der.children(signers)
    _version, identity, digest, *rest = der.children(signer)
    if crypto.hash_name(digest) not in list(map(crypto.hash_name, der.children(digests))):
        raise ValueError("its signer's hash is not announced")
    for each in der.tagged(optional, 0):
        if each[0] not in _ATTRIBUTE_CERTIFICATES:
            _load_certificate(each)
    for each in der.tagged(optional, 1):
        if each[0] != 0xA1:  # an OCSP response (RFC 5940)
            read_crl(each)
    if identity[0] & _CONSTRUCTED:
        name, _serial = _members(identity, _SEQUENCE, _INTEGER)
        for part in der.children(name):
            _members(part, *[_SEQUENCE] * len(der.children(part)))
    for attribute in der.tagged(rest, 1):
        _members(attribute, _OID, _SET)


def _members(value: bytes, *tags: int) -> list[bytes]:
    members = der.children(value)
    if not value[0] & _CONSTRUCTED or tuple(each[0] for each in members) != tags:
        raise ValueError("a member is of the wrong type")
    return members


@lru_cache(maxsize=64)
def _load_certificate(encoded: bytes) -> None:
    """With OpenSSL's own parser, which is neither stricter nor laxer than `openssl ts`."""
    ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=encoded)
