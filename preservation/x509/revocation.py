"""OCSP responses and CRLs, and what each of them says about a certificate.

Whether its signer may say so, and whether it says so in time, is the business of `answers` and
`status`.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import accumulate
from typing import Any, cast
from weakref import ReferenceType, ref

from asn1crypto import ocsp

from preservation.basics import hashing
from preservation.basics.errors import UnreadableError
from preservation.x509 import crypto, der
from preservation.x509.algorithms import Algorithm
from preservation.x509.certificate import (
    Certificate,
    Encoded,
    fingerprint,
    readable_certificates,
    signed_by,
    unique,
)
from preservation.x509.distribution import (
    ALL_REASONS,
    HOLD,
    DistributionPoint,
    Scope,
    read_points,
    read_scope,
    urls_of,
)
from preservation.x509.encoding import octets, oid, sequence, tagged
from preservation.x509.extensions import (
    AUTHORITY_ACCESS,
    FRESHEST_CRL,
    access_urls,
    read_extensions,
)
from preservation.x509.names import comparable_name
from preservation.x509.revocation_entries import (
    REMOVED,
    listed_in,
    read_revocation,
    sound_extensions,
)

# How long data counts as current when it names no next update.
ASSUMED_LIFE = timedelta(hours=24)

ROOM_FOR_CRLS = 128 << 20  # bytes, for those that are remembered between documents
_FEWEST_CRLS = 4  # that one document may need, however large they are

_BASIC_RESPONSE = "1.3.6.1.5.5.7.48.1.1"
_ARCHIVE_CUTOFF = "1.3.6.1.5.5.7.48.1.6"
_CERT_HASH = "1.3.36.8.3.13"
_NUMBER = "2.5.29.20"
_DELTA = "2.5.29.27"
_SCOPE = "2.5.29.28"
_EXPIRED_CERTS_ON_CRL = "2.5.29.60"
_UNDERSTOOD = {
    *(_NUMBER, _DELTA, _SCOPE, _EXPIRED_CERTS_ON_CRL, FRESHEST_CRL, AUTHORITY_ACCESS),
    *("2.5.29.18", "2.5.29.35"),  # the issuer's other names, and its key identifier
}
_GOOD, _REVOKED = 0x80, 0xA1


@dataclass(frozen=True)
class Statement:
    """What one response or CRL says about one certificate."""

    this_update: datetime
    next_update: datetime | None
    revoked_at: datetime | None = None
    reason: str = ""
    # CAs drop expired certificates, so silence after expiry means nothing unless they say so.
    remembers_expired: bool = False
    covers: frozenset[str] = ALL_REASONS  # the reasons that it rules out; a CRL may be for a few
    lifts_hold: bool = False  # a delta CRL takes the certificate off its base

    @property
    def stale_at(self) -> datetime:
        return self.next_update or self.this_update + ASSUMED_LIFE

    @property
    def on_hold(self) -> bool:
        return self.reason == HOLD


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
    archive_cutoff: datetime | None  # it belongs with each certificate, but some write it once

    def __str__(self) -> str:
        return "OCSP response"

    def __reduce__(self) -> tuple[Any, ...]:
        return read_ocsp, (self.der,)

    @property
    def signed_part(self) -> bytes:
        return self.basic

    def names_as_signer(self, candidate: Certificate) -> bool:
        if self.responder_name is not None:
            return self.responder_name == candidate.subject
        return self.responder_key_hash in (candidate.key_id, _key_hash(candidate, "sha1"))


@dataclass(frozen=True, eq=False)
class Crl(Encoded):
    issuer: str
    this_update: datetime
    next_update: datetime | None
    scope: Scope = field(repr=False)
    number: int | None
    base_number: int | None  # only in a delta
    unknown_extension: str | None  # a critical one, with which it can revoke but cannot clear
    keeps_expired_since: datetime | None
    issuer_urls: tuple[str, ...]  # where its signer's certificate is published
    delta_urls: tuple[str, ...]

    def __str__(self) -> str:
        return "CRL"

    def __reduce__(self) -> tuple[Any, ...]:
        return read_crl, (self.der,)

    @property
    def signed_part(self) -> bytes:
        return self.der

    def updates(self, base: "Crl") -> bool:
        """Whether this is a delta that may be applied to that list (RFC 5280, 5.2.4)."""
        if self.base_number is None or self.number is None or base.number is None:
            return False
        alike = (self.issuer, self.scope) == (base.issuer, base.scope)
        understood = self.unknown_extension is None and base.base_number is None
        return alike and understood and self.base_number <= base.number <= self.number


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
        certificates = [each for bag in der.tagged(optional, 0) for each in der.children(bag)]
        responder, _produced_at, singles, *rest = (e for e in der.children(body) if e[0] != 0xA0)
        values = {e.kind: e.value for e in sound_extensions(b"".join(der.tagged(rest, 1)))}
        by_name, identity = responder[0] == 0xA1, der.contents(responder)
        response = OcspResponse(
            der=_wrap(encoded),  # nobody signs the wrapping, and documents share this object
            fingerprint=fingerprint(encoded),
            basic=encoded,
            certificates=tuple(readable_certificates(certificates)),
            responder_name=comparable_name(identity) if by_name else None,
            responder_key_hash=None if by_name else der.contents(identity),
            singles=tuple(filter(None, map(_single, der.children(singles)))),
            archive_cutoff=_date_extension(values, _ARCHIVE_CUTOFF),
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
    """All but the entries, which are searched when they are asked for."""
    with der.reading("The CRL"):
        data = der.first(data)
        body, _algorithm, _signature = der.children(data)
        members = der.children(body)
        _algorithm, name, this_update, *optional = members[1:] if members[0][0] == 0x02 else members
        next_update = [each for each in optional if each[0] in (0x17, 0x18)]
        extensions = list(read_extensions(b"".join(der.tagged(optional, 0))))
        values = {each.kind: each.value for each in extensions}
        unknown = {each.kind for each in extensions if each.critical} - _UNDERSTOOD
        issuer = comparable_name(name)
        parsed = Crl(
            der=data,
            fingerprint=fingerprint(data),
            issuer=issuer,
            this_update=der.time(this_update),
            next_update=der.time(next_update[0]) if next_update else None,
            scope=read_scope(values[_SCOPE], issuer) if _SCOPE in values else Scope(),
            number=der.integer(values[_NUMBER]) if _NUMBER in values else None,
            base_number=der.integer(values[_DELTA]) if _DELTA in values else None,
            unknown_extension=min(unknown, default=None),
            keeps_expired_since=_date_extension(values, _EXPIRED_CERTS_ON_CRL),
            issuer_urls=access_urls(values.get(AUTHORITY_ACCESS), "ca_issuers"),
            delta_urls=urls_of(read_points(values.get(FRESHEST_CRL), issuer)),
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


def is_meant_for(source: RevocationData, about: Certificate, issuer: Certificate) -> bool:
    """It names this certificate, or is a list of its CA, whatever it says and whoever signed it."""
    if isinstance(source, OcspResponse):
        return bool(_singles_about(source, about, issuer))
    return bool(_points_served(source, about))


# These two take weak references, or they would keep a thousand CRLs in memory.
@lru_cache(maxsize=1024)
def _signature_of(held: ReferenceType[RevocationData], signer: Certificate) -> Algorithm | None:
    source = cast(RevocationData, held())
    return signed_by(source.signed_part, signer)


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


def _single(encoded: bytes) -> _Single | None:
    """None if it names its certificate by a hash that this version lacks."""
    identifier, name_hash, key_hash, serial = der.children(der.children(encoded)[0])
    try:
        name = crypto.hash_name(identifier)
    except UnreadableError:
        return None
    return _Single(
        name, der.contents(name_hash), der.contents(key_hash), der.integer(serial), encoded
    )


@lru_cache(maxsize=4096)
def _key_hash(certificate: Certificate, name: str) -> bytes:
    return hashing.digest(name, certificate.key_bits)


def _ocsp_statement(
    response: OcspResponse, about: Certificate, issuer: Certificate
) -> Statement | None:
    statements = (
        _single_statement(single.der, about, response.archive_cutoff)
        for single in _singles_about(response, about, issuer)
    )
    return min(filter(None, statements), key=lambda said: not said.revoked_at, default=None)


def _singles_about(
    response: OcspResponse, about: Certificate, issuer: Certificate
) -> list[_Single]:
    names = about.issuer_der, issuer.subject_der  # one name, which may be encoded in two ways
    return [
        single
        for single in response.singles
        if single.serial == about.serial
        and single.key_hash == _key_hash(issuer, single.hash)
        and any(single.name_hash == hashing.digest(single.hash, name) for name in names)
    ]


def _single_statement(
    single: bytes, about: Certificate, cutoff: datetime | None
) -> Statement | None:
    _identity, status, this_update, *optional = der.children(single)
    next_update = next(map(der.time, der.tagged(optional, 0)), None)
    said = Statement(der.time(this_update), next_update)
    extensions = sound_extensions(b"".join(der.tagged(optional, 1)))
    values = {each.kind: each.value for each in extensions}
    is_about_it = _has_hash(about, values[_CERT_HASH]) if _CERT_HASH in values else None
    if is_about_it is False or status[0] not in (_GOOD, _REVOKED):
        return None
    if status[0] == _REVOKED:
        date, *rest = der.children(status)
        reason = next(iter(der.tagged(rest, 0)), None)
        revocation = read_revocation(date, reason, extensions, about)
        return replace(said, revoked_at=revocation.at, reason=revocation.reason)
    cutoff = _date_extension(values, _ARCHIVE_CUTOFF) or cutoff
    return replace(said, remembers_expired=bool(is_about_it) or _reaches(cutoff, about))


def _has_hash(certificate: Certificate, cert_hash: bytes) -> bool | None:
    """None if that cannot be told."""
    with suppress(UnreadableError, ValueError):
        identifier, expected = der.children(cert_hash)
        actual = hashing.digest(crypto.hash_name(identifier), certificate.der)
        return actual == der.contents(expected)
    return None


def _crl_statement(crl: Crl, about: Certificate) -> Statement | None:
    """A listed certificate is revoked, even by a list that could not have cleared it."""
    points = _points_served(crl, about)
    if not points:
        return None
    covers = _reasons_covered(crl, about, points)
    is_delta = crl.base_number is not None
    said = Statement(
        crl.this_update,
        crl.next_update,
        remembers_expired=_reaches(crl.keeps_expired_since, about),
        covers=frozenset() if is_delta else covers,  # a delta clears only together with its base
    )
    entry = listed_in(crl.der, crl.issuer, about, indirect=crl.scope.indirect)
    if entry and entry.reason != REMOVED:
        # A certificate is revoked for good only once, so until then it was not, for any reason.
        is_final = covers and entry.reason != HOLD
        said = replace(said, covers=ALL_REASONS) if is_final else said
        return replace(said, revoked_at=entry.at, reason=entry.reason)
    return replace(said, lifts_hold=entry is not None) if covers else None


def _points_served(crl: Crl, about: Certificate) -> list[DistributionPoint]:
    """RFC 5280, 6.3.3 b 1. Every certificate also has a point that is named as its issuer is."""
    if about.key_info and "attribute" in crl.scope.only:
        return []  # those are numbered apart
    if crl.issuer != about.issuer and not crl.scope.indirect:
        return []
    points = [*about.crl_points, DistributionPoint(frozenset([about.issuer]))]
    return [each for each in points if crl.issuer in (each.crl_issuers or [about.issuer])]


def _reasons_covered(
    crl: Crl, about: Certificate, points: list[DistributionPoint]
) -> frozenset[str]:
    """A list for other certificates must not clear this one."""
    if crl.unknown_extension or ("user" if about.is_ca else "ca") in crl.scope.only:
        return frozenset()
    return frozenset().union(*map(crl.scope.reasons_at, points))


def _reaches(cutoff: datetime | None, about: Certificate) -> bool:
    return cutoff is not None and cutoff <= about.not_after


def _date_extension(values: dict[str, bytes], kind: str) -> datetime | None:
    """These dates only ever extend what the data says, so one that cannot be read is absent."""
    with suppress(UnreadableError), der.reading("The date"):
        return der.time(values[kind]) if kind in values else None
    return None
