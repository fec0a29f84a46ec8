"""X.509 certificates and attribute certificates, read once into plain facts.

asn1crypto does the parsing, because archives are full of certificates that stricter parsers refuse.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from asn1crypto import cms, core, x509

from preservation.errors import UnreadableError
from preservation.evidence import crypto, der
from preservation.evidence.algorithms import Algorithm
from preservation.text import printable

TIME_STAMPING = "1.3.6.1.5.5.7.3.8"
OCSP_SIGNING = "1.3.6.1.5.5.7.3.9"

_KEY_ID = "2.5.29.14"
_KEY_USAGE = "2.5.29.15"
_CRL_POINTS = "2.5.29.31"
_PURPOSES = "2.5.29.37"
_BASIC_CONSTRAINTS = "2.5.29.19"
_AUTHORITY_ACCESS = "1.3.6.1.5.5.7.1.1"
_OCSP_NO_CHECK = "1.3.6.1.5.5.7.48.1.5"
_NO_REVOCATION_AVAILABLE = "2.5.29.56"
_VALIDITY_ASSURED = "0.4.0.194121.2.1"  # ETSI EN 319 412-1, 5.2
_CONSTRAINTS = {"2.5.29.30", "2.5.29.33", "2.5.29.36", "2.5.29.54"}
_UNDERSTOOD = {_KEY_USAGE, _BASIC_CONSTRAINTS, _PURPOSES}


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
    key_info: bytes = field(default=b"", repr=False)  # empty in an attribute certificate
    key_bits: bytes = field(default=b"", repr=False)  # the key alone, as OCSP hashes it
    key_id: bytes | None = None
    is_ca: bool | None = None  # None if it does not say
    path_length: int | None = None
    has_constraints: bool = False  # on names or policies, or an uncommon critical extension
    key_usage: frozenset[str] | None = None
    purposes: frozenset[str] | None = None
    ocsp_urls: tuple[str, ...] = ()
    issuer_urls: tuple[str, ...] = ()
    crl_urls: tuple[str, ...] = ()
    crl_points: frozenset[str] = frozenset()
    crl_issuers: frozenset[str] = frozenset()
    ocsp_no_check: bool = False
    never_revoked: bool = False

    def __str__(self) -> str:
        return f'"{self.name}"'

    def __reduce__(self) -> tuple[Any, ...]:
        return read_certificate if self.key_info else read_attribute_certificate, (self.der,)

    def may(self, *usages: str) -> bool:
        return self.key_usage is None or not self.key_usage.isdisjoint(usages)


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
            name=_display_name(subject),
            subject=comparable_name(subject),
            organisation=_name_parts(subject).get("2.5.4.10", ""),
            serial=der.integer(serial),
            not_before=not_before,
            not_after=not_after,
            key_info=key_info,
            key_bits=der.contents(der.children(key_info)[1])[1:],
            **_issuer_facts(issuer),
            **_extension_facts(b"".join(der.tagged(optional, 3))),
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
            **_extension_facts(body["extensions"].dump()),
        )
    return unique(certificate)


def read_certificates(data: bytes) -> list[Certificate]:
    """Every certificate in a file or download: PEM or DER, alone, in a bundle or in PKCS#7."""
    found: list[Certificate] = []
    with der.reading("The certificate"):
        for value in der.unarmour(data):
            members = der.children(value)
            if members[0][0] == 0x06:  # a ContentInfo starts with its type
                bundle = der.tagged(der.children(der.children(members[1])[0]), 0)
                found += map(read_certificate, bundle)
            else:
                found.append(read_certificate(value))
    return found


@lru_cache(maxsize=8192)
def issued_by(certificate: Certificate, issuer: Certificate) -> Algorithm | None:
    """The algorithm, if the issuer's name and key both fit the certificate."""
    if certificate.issuer != issuer.subject:
        return None
    return signed_by(certificate.der, issuer)


def signed_by(structure: bytes, signer: Certificate) -> Algorithm | None:
    """Check a certificate, CRL or OCSP response: each is a body, an algorithm and a signature."""
    try:
        with der.reading("The signature"):
            body, identifier, signature, *_ = der.children(structure)
            how = crypto.mechanism(identifier)
            return crypto.verify(signer.key_info, how, der.contents(signature)[1:], body)
    except UnreadableError:
        return None


@lru_cache(maxsize=4096)
def comparable_name(name: bytes) -> str:
    return "\x1e".join(map(_comparable_part, der.children(name)))


@lru_cache(maxsize=4096)
def _comparable_part(part: bytes) -> str:
    try:
        return str(x509.RelativeDistinguishedName.load(part).hashable)
    except (ValueError, TypeError, AttributeError):
        return part.hex()  # it can still match itself byte for byte


def general_names(names: Iterable[x509.GeneralName]) -> list[str]:
    """URLs as they are written, directory names in comparable form."""
    found = []
    for name in names:
        if name.name == "uniform_resource_identifier":
            found.append(printable(name.chosen.contents.decode("utf-8", "replace").strip()))
        elif name.name == "directory_name":
            found.append(comparable_name(name.chosen.untag().dump()))
    return found


def extension_values(extensions: Iterable[core.Sequence]) -> dict[str, bytes]:
    return {each["extn_id"].dotted: each["extn_value"].contents for each in extensions}


def access_urls(values: dict[str, bytes]) -> dict[str, Any]:
    return _access_facts(values.get(_AUTHORITY_ACCESS, b"\x30\x00"))


def _issuer_facts(name: bytes) -> dict[str, Any]:
    return {"issuer": comparable_name(name), "issuer_name": _display_name(name), "issuer_der": name}


def _display_name(name: bytes) -> str:
    parts = _name_parts(name)
    return parts.get("2.5.4.3") or ", ".join(parts.values()) or "unnamed"


@lru_cache(maxsize=1024)
def _name_parts(name: bytes) -> dict[str, str]:
    parts = {}
    for group in der.children(name):
        for pair in der.children(group):
            kind, value = der.children(pair)
            try:
                text = str(core.load(value).native)
            except ValueError:
                text = der.contents(value).decode("utf-8", "replace")
            parts[der.oid(kind)] = printable(text[:200])
    return parts


def _extension_facts(extensions: bytes) -> dict[str, Any]:
    values: dict[str, bytes] = {}
    critical = set()
    for extension in der.children(extensions) if extensions else ():
        oid, *flag, value = der.children(extension)
        if values.setdefault(der.oid(oid), der.contents(value)) != der.contents(value):
            raise UnreadableError(f"The certificate has the extension {der.oid(oid)} twice")
        if flag and any(der.contents(flag[0])):
            critical.add(der.oid(oid))
    facts: dict[str, Any] = {
        "ocsp_no_check": _OCSP_NO_CHECK in values,
        "never_revoked": _NO_REVOCATION_AVAILABLE in values or _VALIDITY_ASSURED in values,
        "has_constraints": bool(values.keys() & _CONSTRAINTS or critical - _UNDERSTOOD),
    }
    if _KEY_ID in values:
        facts["key_id"] = der.contents(values[_KEY_ID])
    if _BASIC_CONSTRAINTS in values:
        facts |= _ca_facts(values[_BASIC_CONSTRAINTS])
    if _KEY_USAGE in values:
        facts["key_usage"] = _key_usage(values[_KEY_USAGE])
    if _PURPOSES in values:
        facts["purposes"] = frozenset(map(der.oid, der.children(values[_PURPOSES])))
    facts |= access_urls(values)
    if _CRL_POINTS in values:
        facts |= _crl_facts(values[_CRL_POINTS])
    return facts


@lru_cache(maxsize=1024)
def _access_facts(value: bytes) -> dict[str, Any]:
    urls: dict[str, list[str]] = {"ocsp": [], "ca_issuers": []}
    for entry in x509.AuthorityInfoAccessSyntax.load(value):
        found = filter(_is_url, general_names([entry["access_location"]]))
        urls.setdefault(entry["access_method"].native, []).extend(found)
    return {"ocsp_urls": tuple(urls["ocsp"]), "issuer_urls": tuple(urls["ca_issuers"])}


@lru_cache(maxsize=1024)
def _crl_facts(value: bytes) -> dict[str, Any]:
    points: list[str] = []
    issuers: list[str] = []
    for point in x509.CRLDistributionPoints.load(value):
        name = point["distribution_point"]
        if not isinstance(name, core.Void) and name.name == "full_name":
            points += general_names(name.chosen)
        issuers += general_names(point["crl_issuer"])
    return {
        "crl_urls": tuple(filter(_is_url, points)),
        "crl_points": frozenset(points),
        "crl_issuers": frozenset(issuers),
    }


@lru_cache(maxsize=64)
def _ca_facts(value: bytes) -> dict[str, Any]:
    constraints = x509.BasicConstraints.load(value).native
    return {"is_ca": bool(constraints["ca"]), "path_length": constraints["path_len_constraint"]}


@lru_cache(maxsize=64)
def _key_usage(value: bytes) -> frozenset[str]:
    return frozenset(x509.KeyUsage.load(value).native)


def _is_url(name: str) -> bool:
    return "://" in name[:12]
