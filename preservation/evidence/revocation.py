"""OCSP responses and CRLs, and what each of them says about a certificate.

Whether its signer may say so, and whether it says so in time, is the business of `answers` and
`status`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import accumulate
from typing import Any, cast
from weakref import ReferenceType, ref

from asn1crypto import core, ocsp
from asn1crypto.crl import CertificateList, IssuingDistributionPoint
from cryptography import x509

from preservation.errors import UnreadableError
from preservation.evidence import crypto, der, hashing
from preservation.evidence.algorithms import Algorithm
from preservation.evidence.certificate import (
    Certificate,
    Encoded,
    access_urls,
    comparable_name,
    extension_values,
    fingerprint,
    general_names,
    read_certificate,
    signed_by,
    unique,
)
from preservation.evidence.encoding import octets, oid, sequence, tagged

# How long data counts as current when it names no next update.
ASSUMED_LIFE = timedelta(hours=24)

ROOM_FOR_CRLS = 128 << 20  # bytes, for those that are remembered between documents
_FEWEST_CRLS = 4  # that one document may need, however large they are

_BASIC_RESPONSE = "1.3.6.1.5.5.7.48.1.1"
_ARCHIVE_CUTOFF = "1.3.6.1.5.5.7.48.1.6"
_CERT_HASH = "1.3.36.8.3.13"
_INVALIDITY_DATE = "2.5.29.24"
_DELTA = "2.5.29.27"
_SCOPE = "2.5.29.28"
_EXPIRED_CERTS_ON_CRL = "2.5.29.60"
_HARMLESS_IF_CRITICAL = {"2.5.29.18", "2.5.29.20", "2.5.29.35", _EXPIRED_CERTS_ON_CRL}


@dataclass(frozen=True)
class Statement:
    """What one response or CRL says about one certificate."""

    this_update: datetime
    next_update: datetime | None
    revoked_at: datetime | None = None
    reason: str = ""
    # CAs drop expired certificates, so silence after expiry means nothing unless they say so.
    remembers_expired: bool = False

    @property
    def stale_at(self) -> datetime:
        return self.next_update or self.this_update + ASSUMED_LIFE

    @property
    def on_hold(self) -> bool:
        return self.reason == "certificate_hold"


@dataclass(frozen=True)
class _Single:
    """The part of a response that is about one certificate."""

    hash: str
    name_hash: bytes
    key_hash: bytes
    serial: int
    der: bytes


@dataclass(frozen=True, eq=False)
class OcspResponse(Encoded):
    basic: bytes = field(repr=False)
    certificates: tuple[Certificate, ...] = field(repr=False)
    responder_name: str | None
    responder_key_hash: bytes | None
    singles: tuple[_Single, ...] = field(repr=False)

    def __str__(self) -> str:
        return "OCSP response"

    def __reduce__(self) -> tuple[Any, ...]:
        return read_ocsp, (self.der,)

    def names_as_signer(self, candidate: Certificate) -> bool:
        if self.responder_name is not None:
            return self.responder_name == candidate.subject
        return self.responder_key_hash in (candidate.key_id, _key_hash(candidate, "sha1"))


@dataclass(frozen=True, eq=False)
class Crl(Encoded):
    issuer: str
    this_update: datetime
    next_update: datetime | None
    entries: x509.CertificateRevocationList = field(repr=False)
    scope: IssuingDistributionPoint | None = field(repr=False)
    complete: bool  # a delta, or a list for some reasons only, can revoke but cannot clear
    keeps_expired_since: datetime | None
    issuer_urls: tuple[str, ...]  # where its signer's certificate is published

    def __str__(self) -> str:
        return "CRL"

    def __reduce__(self) -> tuple[Any, ...]:
        return read_crl, (self.der,)


RevocationData = OcspResponse | Crl

_RECENT_CRLS: dict[bytes, Crl] = {}  # most recent last
_MOST_RECENT = 64


@lru_cache(maxsize=2048)
def read_ocsp(data: bytes) -> OcspResponse:
    """Takes an OCSPResponse, or the bare BasicOCSPResponse that some writers embed."""
    with der.reading("The OCSP response"):
        data = der.first(data)
        if der.contents(data)[:1] == b"\x30":
            data = _wrap(data)
        status, *answer = der.children(data)
        if der.integer(status) != 0:
            raise UnreadableError(
                f"The OCSP responder answered: {ocsp.OCSPResponseStatus.load(status).native}"
            )
        _kind, wrapped = der.children(der.contents(answer[0]))
        encoded = der.contents(wrapped)
        body, _algorithm, _signature, *optional = der.children(encoded)
        carried = [each for bag in der.tagged(optional, 0) for each in der.children(bag)]
        responder, _produced_at, singles, *_ = (e for e in der.children(body) if e[0] != 0xA0)
        by_name, identity = responder[0] == 0xA1, der.contents(responder)
        response = OcspResponse(
            der=_wrap(encoded),  # nobody signs the wrapping, and documents share this object
            fingerprint=fingerprint(encoded),
            basic=encoded,
            certificates=tuple(map(read_certificate, carried)),
            responder_name=comparable_name(identity) if by_name else None,
            responder_key_hash=None if by_name else der.contents(identity),
            singles=tuple(map(_single, der.children(singles))),
        )
    return unique(response)


def read_crl(data: bytes) -> Crl:
    with der.ONE_AT_A_TIME:
        crl = _RECENT_CRLS.pop(data, None) or _parse_crl(data)
        _RECENT_CRLS[crl.der] = crl
        recent = list(_RECENT_CRLS.values())
        for each in {*recent[:-_MOST_RECENT], *surplus_crls(recent)}:
            del _RECENT_CRLS[each.der]
    return crl


def surplus_crls(oldest_first: Sequence[Crl]) -> set[Crl]:
    """Those to forget, so that the rest fit their room."""
    crls = list(dict.fromkeys(reversed(oldest_first)))
    sizes = accumulate(len(each.der) for each in crls)
    beyond = {each for each, size in zip(crls, sizes, strict=True) if size > ROOM_FOR_CRLS}
    return beyond.difference(crls[:_FEWEST_CRLS])


def _parse_crl(data: bytes) -> Crl:
    """`cryptography` searches the entries, which can be millions; asn1crypto reads the rest."""
    with der.reading("The CRL"):
        data = der.first(data)
        body = CertificateList.load(data)["tbs_cert_list"]
        values = extension_values(body["crl_extensions"])
        critical = {e["extn_id"].dotted for e in body["crl_extensions"] if e["critical"].native}
        if unknown := critical - _HARMLESS_IF_CRITICAL - {_DELTA, _SCOPE}:
            raise UnreadableError(f"The CRL has the unknown critical extension {min(unknown)}")
        scope = IssuingDistributionPoint.load(values[_SCOPE]) if _SCOPE in values else None
        some_reasons = scope is not None and scope["only_some_reasons"].native is not None
        parsed = Crl(
            der=data,
            fingerprint=fingerprint(data),
            issuer=comparable_name(body["issuer"].dump()),
            this_update=der.moment(body["this_update"]),
            next_update=_optional_moment(body["next_update"]),
            entries=x509.load_der_x509_crl(data),
            scope=scope,
            complete=_DELTA not in values and not some_reasons,
            keeps_expired_since=_date_extension(values, _EXPIRED_CERTS_ON_CRL),
            issuer_urls=access_urls(values)["issuer_urls"],
        )
    return unique(parsed)


def read_revocation_data(data: bytes) -> RevocationData:
    """Either kind, told apart by how it starts: a status code, or a list's body."""
    with der.reading("The revocation data"):
        is_ocsp = der.contents(data)[:1] == b"\x0a"
    return read_ocsp(data) if is_ocsp else read_crl(data)


def signature_of(source: RevocationData, signer: Certificate) -> Algorithm | None:
    return _signature_of(ref(source), signer)


def statement(source: RevocationData, about: Certificate, issuer: Certificate) -> Statement | None:
    """None if the source does not speak of this certificate, or does not know it."""
    return _statement(ref(source), about, issuer)


# These two take weak references, or they would keep a thousand CRLs in memory.
@lru_cache(maxsize=1024)
def _signature_of(held: ReferenceType[RevocationData], signer: Certificate) -> Algorithm | None:
    source = cast(RevocationData, held())
    return signed_by(source.basic if isinstance(source, OcspResponse) else source.der, signer)


@lru_cache(maxsize=1024)
def _statement(
    held: ReferenceType[RevocationData], about: Certificate, issuer: Certificate
) -> Statement | None:
    source = cast(RevocationData, held())
    try:
        with der.reading("The revocation data"):
            if isinstance(source, OcspResponse):
                return _ocsp_statement(source, about, issuer)
            return _crl_statement(source, about)
    except UnreadableError:
        return None


def _wrap(basic: bytes) -> bytes:
    successful = b"\x0a\x01\x00"
    return sequence(successful, tagged(0, sequence(oid(_BASIC_RESPONSE), octets(basic))))


def _single(encoded: bytes) -> _Single:
    identifier, name_hash, key_hash, serial = der.children(der.children(encoded)[0])
    return _Single(
        crypto.hash_name(identifier),
        der.contents(name_hash),
        der.contents(key_hash),
        der.integer(serial),
        encoded,
    )


@lru_cache(maxsize=4096)
def _key_hash(certificate: Certificate, name: str) -> bytes:
    return hashing.digest(name, certificate.key_bits)


def _ocsp_statement(
    response: OcspResponse, about: Certificate, issuer: Certificate
) -> Statement | None:
    for single in response.singles:
        if (
            single.serial == about.serial
            and single.key_hash == _key_hash(issuer, single.hash)
            and single.name_hash == hashing.digest(single.hash, about.issuer_der)
        ):
            return _single_statement(ocsp.SingleResponse.load(single.der), about)
    return None


def _single_statement(single: ocsp.SingleResponse, about: Certificate) -> Statement | None:
    status = single["cert_status"]
    values = extension_values(single["single_extensions"])
    if status.name == "unknown":
        return None
    if _CERT_HASH in values:
        identifier, expected = der.children(values[_CERT_HASH])
        if hashing.digest(crypto.hash_name(identifier), about.der) != der.contents(expected):
            return None
    this_update = der.moment(single["this_update"])
    next_update = _optional_moment(single["next_update"])
    if status.name == "revoked":
        revoked_at = der.moment(status.chosen["revocation_time"])
        revoked_at = min(revoked_at, _date_extension(values, _INVALIDITY_DATE) or revoked_at)
        reason = status.chosen["revocation_reason"].native or ""
        return Statement(this_update, next_update, revoked_at, reason)
    cutoff = _date_extension(values, _ARCHIVE_CUTOFF)
    remembers = _CERT_HASH in values or (cutoff is not None and cutoff <= about.not_after)
    return Statement(this_update, next_update, remembers_expired=remembers)


def _crl_statement(crl: Crl, about: Certificate) -> Statement | None:
    if not _in_scope(crl, about):
        return None
    entry = _entry(crl, about)
    if entry is not None:
        revoked_at, reason = entry.revocation_date_utc, ""
        for extension in entry.extensions:
            if isinstance(extension.value, x509.CRLReason):
                reason = extension.value.reason.name
            elif isinstance(extension.value, x509.InvalidityDate):
                revoked_at = min(revoked_at, extension.value.invalidity_date_utc)
        if reason != "remove_from_crl":
            return Statement(crl.this_update, crl.next_update, revoked_at, reason)
    if not crl.complete:
        return None
    since = crl.keeps_expired_since
    remembers = since is not None and since <= about.not_after
    return Statement(crl.this_update, crl.next_update, remembers_expired=remembers)


def _is_indirect(crl: Crl) -> bool:
    return crl.scope is not None and bool(crl.scope["indirect_crl"].native)


def _in_scope(crl: Crl, about: Certificate) -> bool:
    """RFC 5280, 6.3.3 b: a list for other certificates must not clear this one."""
    delegated = _is_indirect(crl) and crl.issuer in about.crl_issuers
    if crl.issuer != about.issuer and not delegated:
        return False
    scope = crl.scope
    if scope is None:
        return True
    if scope["only_contains_user_certs" if about.is_ca else "only_contains_ca_certs"].native:
        return False
    if scope["only_contains_attribute_certs"].native and about.key_info:
        return False
    point = scope["distribution_point"]
    if isinstance(point, core.Void):
        return True
    names = general_names(point.chosen) if point.name == "full_name" else []
    return not (about.crl_points | about.crl_issuers | {about.issuer}).isdisjoint(names)


def _entry(crl: Crl, about: Certificate) -> x509.RevokedCertificate | None:
    if not _is_indirect(crl) and about.serial > 0:
        return crl.entries.get_revoked_certificate_by_serial_number(about.serial)
    # RFC 5280, 5.3.3: an entry belongs to the issuer that was last named before it.
    issuers = [crl.issuer]
    for entry in crl.entries:
        for extension in entry.extensions:
            if isinstance(extension.value, x509.CertificateIssuer):
                names = extension.value.get_values_for_type(x509.DirectoryName)
                issuers = [comparable_name(name.public_bytes()) for name in names]
        if entry.serial_number == about.serial and about.issuer in issuers:
            return entry
    return None


def _optional_moment(value: core.Asn1Value) -> datetime | None:
    return None if isinstance(value, core.Void) else der.moment(value)


def _date_extension(values: dict[str, bytes], kind: str) -> datetime | None:
    return der.moment(core.load(values[kind])) if kind in values else None
