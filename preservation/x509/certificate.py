"""X.509 certificates and attribute certificates, read once into plain facts.

asn1crypto does the parsing, because archives are full of certificates that stricter parsers refuse.
"""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from asn1crypto import cms, x509

from preservation.basics.errors import UnreadableError
from preservation.text import as_clause
from preservation.x509 import crypto, der
from preservation.x509.algorithms import Algorithm
from preservation.x509.distribution import DistributionPoint, read_points, urls_of
from preservation.x509.encoding import oid
from preservation.x509.extensions import (
    AUTHORITY_ACCESS,
    FRESHEST_CRL,
    Extension,
    access_urls,
    read_extensions,
)
from preservation.x509.names import comparable_name, display_name, name_parts

TIME_STAMPING = "1.3.6.1.5.5.7.3.8"
OCSP_SIGNING = "1.3.6.1.5.5.7.3.9"

_KEY_ID = "2.5.29.14"
_KEY_USAGE = "2.5.29.15"
_CRL_POINTS = "2.5.29.31"
_PURPOSES = "2.5.29.37"
_BASIC_CONSTRAINTS = "2.5.29.19"
_OCSP_NO_CHECK = "1.3.6.1.5.5.7.48.1.5"
_NO_REVOCATION_AVAILABLE = "2.5.29.56"
_VALIDITY_ASSURED = "0.4.0.194121.2.1"  # ETSI EN 319 412-1, 5.2
_OCSP_METHOD = oid("1.3.6.1.5.5.7.48.1")
_CONSTRAINTS = {"2.5.29.30", "2.5.29.33", "2.5.29.36", "2.5.29.54"}
POLICIES = "2.5.29.32"
# Beside constraints, path validation reads these. The last is the subject's other names.
PATH_EXTENSIONS = {_KEY_USAGE, _BASIC_CONSTRAINTS, *_CONSTRAINTS, POLICIES, "2.5.29.17"}
UNDERSTOOD = {
    *PATH_EXTENSIONS,
    *(_PURPOSES, _KEY_ID, "2.5.29.35", AUTHORITY_ACCESS, _CRL_POINTS, FRESHEST_CRL),
    *(_OCSP_NO_CHECK, _NO_REVOCATION_AVAILABLE, _VALIDITY_ASSURED),
    "1.3.6.1.5.5.7.1.3",  # qcStatements, which some CAs mark critical
}


@dataclass(frozen=True, eq=False)
class Encoded:
    """Something that a DSS can hold.

    The same bytes always give the same object: readers go through `unique`, and a copy or a pickle
    goes through the reader.
    """

    der: bytes = field(repr=False)
    fingerprint: str


_Item = TypeVar("_Item", bound=Encoded)
_IN_USE: WeakValueDictionary[str, Any] = WeakValueDictionary()


def unique(item: _Item) -> _Item:
    """A judgement compares items thousands of times, and comparing by identity is much faster."""
    with der.ONE_AT_A_TIME:
        first: _Item = _IN_USE.setdefault(item.fingerprint, item)
    return first


def in_use(wanted: str) -> Encoded | None:
    """The item with this fingerprint, if this process has it in memory."""
    with der.ONE_AT_A_TIME:
        return _IN_USE.get(wanted)


def fingerprint(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@dataclass(frozen=True, eq=False)
class Certificate(Encoded):
    """Names are held in a form that compares as RFC 5280, 7.1 says; `name` is for people."""

    name: str
    subject: str
    issuer: str
    issuer_name: str
    issuer_der: bytes = field(repr=False)
    serial: int
    not_before: datetime
    not_after: datetime
    organisation: str = ""
    subject_der: bytes = field(default=b"", repr=False)
    key_info: bytes = field(default=b"", repr=False)  # empty in an attribute certificate
    key_bits: bytes = field(default=b"", repr=False)  # the key alone, as OCSP hashes it
    key_id: bytes | None = None
    is_ca: bool | None = None  # None if it does not say
    path_length: int | None = None
    has_constraints: bool = False  # on names or policies, or an unknown critical extension
    key_usage: frozenset[str] | None = None
    purposes: frozenset[str] | None = None
    purposes_are_critical: bool = False
    ocsp_urls: tuple[str, ...] = ()
    issuer_urls: tuple[str, ...] = ()
    crl_points: tuple[DistributionPoint, ...] = ()
    delta_urls: tuple[str, ...] = ()
    names_status_source: bool = False  # a responder or a CRL, whether or not we can reach it
    ocsp_no_check: bool = False
    never_revoked: bool = False  # its issuer says that it needs no revocation data

    def __str__(self) -> str:
        return f'"{self.name}"'

    def __reduce__(self) -> tuple[Any, ...]:
        return read_certificate if self.key_info else read_attribute_certificate, (self.der,)

    def may(self, *usages: str) -> bool:
        return self.key_usage is None or not self.key_usage.isdisjoint(usages)

    def has_key_of(self, other: "Certificate") -> bool:
        """One name and key may have several certificates: re-issued, or from several issuers."""
        return self.subject == other.subject and self.key_info == other.key_info

    @property
    def extensions(self) -> list[Extension]:
        """Of a public-key certificate, for the few that need more than the facts above."""
        body = der.children(der.children(self.der)[0])
        return list(read_extensions(b"".join(der.tagged(body, 3))))

    @property
    def crl_urls(self) -> tuple[str, ...]:
        return urls_of(self.crl_points)

    @property
    def crl_issuers(self) -> set[str]:
        """Those that it names beside its own issuer."""
        return {name for point in self.crl_points for name in point.crl_issuers}


@lru_cache(maxsize=4096)
def read_certificate(data: bytes) -> Certificate:
    with der.reading("The certificate"):
        data = der.first(data)
        body, _algorithm, _signature = der.children(data)
        members = der.children(body)
        required = members[1:] if members[0][0] == 0xA0 else members
        serial, _algorithm, issuer, validity, subject, key_info, *optional = required
        not_before, not_after = map(der.time, der.children(validity))
        certificate = Certificate(
            der=data,
            fingerprint=fingerprint(data),
            name=display_name(subject),
            subject=comparable_name(subject),
            subject_der=subject,
            organisation=name_parts(subject).get("2.5.4.10", ""),
            serial=der.integer(serial),
            not_before=not_before,
            not_after=not_after,
            key_info=key_info,
            key_bits=der.contents(der.children(key_info)[1])[1:],
            **_issuer_facts(issuer),
            **_extension_facts(b"".join(der.tagged(optional, 3)), issuer),
        )
    return unique(certificate)


def read_attribute_certificate(data: bytes) -> Certificate:
    with der.reading("The attribute certificate"):
        data = b"\x30" + data[1:]  # it comes under an implicit tag
        body = cms.AttributeCertificateV2.load(data)["ac_info"]
        issuer = body["issuer"].chosen["issuer_name"][0].chosen.untag().dump()
        validity = body["att_cert_validity_period"]
        certificate = Certificate(
            der=data,
            fingerprint=fingerprint(data),
            name=f"attribute certificate {body['serial_number'].native}",
            subject="",
            serial=body["serial_number"].native,
            not_before=der.moment(validity["not_before_time"]),
            not_after=der.moment(validity["not_after_time"]),
            **_issuer_facts(issuer),
            **_extension_facts(body["extensions"].dump(), issuer),
        )
    return unique(certificate)


def read_certificates(data: bytes) -> list[Certificate]:
    """Every certificate in a file: PEM or DER, alone, in a bundle or in PKCS#7."""
    return list(map(read_certificate, unbundle(data)))


def unbundle(data: bytes) -> list[bytes]:
    found = []
    with der.reading("The certificate"):
        for value in der.unarmour(data):
            members = der.children(value)
            if members[0][0] == 0x06:  # a ContentInfo starts with its type
                found += der.tagged(der.children(der.children(members[1])[0]), 0)
            else:
                found.append(value)
    return found


def readable_certificates(values: list[bytes]) -> list[Certificate]:
    """One that cannot be read must not spoil the others. If it was needed, it will be missed."""
    found = []
    for value in values:
        with suppress(UnreadableError):
            found.append(read_certificate(value))
    return found


@lru_cache(maxsize=8192)
def issued_by(certificate: Certificate, issuer: Certificate) -> Algorithm | None:
    """The algorithm, if the issuer's name and key both fit the certificate."""
    if certificate.issuer != issuer.subject:
        return None
    return signed_by(certificate.der, issuer)


def signed_by(structure: bytes, signer: Certificate) -> Algorithm | None:
    try:
        return _verify(structure, signer)
    except UnreadableError:
        return None


def why_uncheckable(structure: bytes, signers: Iterable[Certificate]) -> str | None:
    """Tells a key or algorithm that this version lacks from a signature that is wrong."""
    try:
        for signer in signers:
            _verify(structure, signer)
    except UnreadableError as error:
        return as_clause(str(error))
    return None


def _verify(structure: bytes, signer: Certificate) -> Algorithm | None:
    """A certificate, CRL or OCSP response: each is a body, an algorithm and a signature."""
    with der.reading("The signature"):
        body, identifier, signature, *_ = der.children(structure)
        how = crypto.mechanism(identifier)
        return crypto.verify(signer.key_info, how, der.contents(signature)[1:], body)


def _issuer_facts(name: bytes) -> dict[str, Any]:
    return {"issuer": comparable_name(name), "issuer_name": display_name(name), "issuer_der": name}


def _extension_facts(extensions: bytes, issuer: bytes) -> dict[str, Any]:
    values: dict[str, bytes] = {}
    critical = set()
    for kind, is_critical, value in read_extensions(extensions):
        if values.setdefault(kind, value) != value:
            raise UnreadableError(f"The certificate has the extension {kind} twice")
        if is_critical:
            critical.add(kind)
    facts: dict[str, Any] = {
        "has_constraints": bool(values.keys() & _CONSTRAINTS or critical - UNDERSTOOD),
        "issuer_urls": access_urls(values.get(AUTHORITY_ACCESS), "ca_issuers"),
    }
    if _KEY_ID in values:
        facts["key_id"] = der.contents(values[_KEY_ID])
    if _BASIC_CONSTRAINTS in values:
        facts |= _ca_facts(values[_BASIC_CONSTRAINTS])
    if _KEY_USAGE in values:
        facts["key_usage"] = _key_usage(values[_KEY_USAGE])
    if _PURPOSES in values:
        facts["purposes"] = frozenset(map(der.oid, der.children(values[_PURPOSES])))
        facts["purposes_are_critical"] = _PURPOSES in critical
    return facts | _status_facts(values, comparable_name(issuer), is_ca=bool(facts.get("is_ca")))


def _status_facts(values: dict[str, bytes], issuer: str, *, is_ca: bool) -> dict[str, Any]:
    access = values.get(AUTHORITY_ACCESS, b"")
    names_source = _CRL_POINTS in values or FRESHEST_CRL in values or _OCSP_METHOD in access
    # RFC 9608, 3 forbids `noRevAvail` to a CA, and to a certificate that names a source.
    no_revocation = _NO_REVOCATION_AVAILABLE in values and not names_source
    return {
        "ocsp_urls": access_urls(access, "ocsp"),
        "crl_points": read_points(values.get(_CRL_POINTS), issuer),
        "delta_urls": urls_of(read_points(values.get(FRESHEST_CRL), issuer)),
        "names_status_source": names_source,
        "ocsp_no_check": _OCSP_NO_CHECK in values,
        "never_revoked": not is_ca and (no_revocation or _VALIDITY_ASSURED in values),
    }


@lru_cache(maxsize=64)
def _ca_facts(value: bytes) -> dict[str, Any]:
    constraints = x509.BasicConstraints.load(value).native
    return {"is_ca": bool(constraints["ca"]), "path_length": constraints["path_len_constraint"]}


@lru_cache(maxsize=64)
def _key_usage(value: bytes) -> frozenset[str]:
    return frozenset(x509.KeyUsage.load(value).native)
