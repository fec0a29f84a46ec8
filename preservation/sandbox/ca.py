"""The sandbox's CRLs and OCSP responses: as the standards say, or as real CAs write them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum, auto

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.x509 import ocsp

from preservation.sandbox import tokens
from preservation.sandbox.certificates import Identity
from preservation.x509 import der
from preservation.x509.encoding import octets, oid, primitive, sequence, tagged

Entry = tuple[datetime, str]  # when it was revoked, and why; the reason may be empty

_DER = serialization.Encoding.DER
_FALSE = b"\x01\x01\x00"
_ARCHIVE_CUTOFF = "1.3.6.1.5.5.7.48.1.6"
_LONG_AGO = primitive(24, b"20000101000000Z")


class Quirk(StrEnum):
    FALSE_SPELLED_OUT = auto()  # as `critical FALSE`, in each extension of a CRL and its entries
    CUTOFF_IN_RESPONSE = auto()  # `archiveCutoff` once, and not with each certificate
    UNREADABLE_CERTIFICATE = auto()  # beside the responder's own


@dataclass
class CaBehaviour:
    ocsp_down: bool = False
    crl_down: bool = False
    delta_down: bool = False
    issuer_down: bool = False
    delegates_ocsp: bool = True
    responder_exempt: bool = True  # by ocsp-nocheck
    responder: Identity | None = None  # answers for each of the provider's CAs
    ocsp_repeats: bool = False  # its first answer about each certificate, for ever
    crl_signers: dict[Identity, Identity] = field(default_factory=dict)  # by the CA they sign for
    deltas: bool = False  # each base CRL stands until it is stale, and changes go into a delta
    issuer_bundles: dict[Identity, Sequence[bytes]] = field(default_factory=dict)  # as PKCS#7
    publishes_every: timedelta = timedelta(seconds=1)
    data_lasts: timedelta = timedelta(days=7)
    ocsp_lasts: timedelta | None = None  # if not as long as a CRL
    crl_filler: int = 0  # entries for certificates that never existed
    crl_extensions: Sequence[tuple[x509.ExtensionType, bool]] = ()
    entry_extensions: Sequence[bytes] = ()  # as DER, with each revocation in a CRL or a response
    quirks: frozenset[Quirk] = frozenset()


def make_crl(
    signer: Identity,
    published: datetime,
    revoked: Mapping[int, Entry],
    behaviour: CaBehaviour,
    *extensions: tuple[x509.ExtensionType, bool],
) -> bytes:
    start = published.replace(tzinfo=None)
    entries = []
    for serial, (at, reason) in revoked.items():
        entry = x509.RevokedCertificateBuilder(serial, at.replace(tzinfo=None))
        if reason:
            entry = entry.add_extension(x509.CRLReason(x509.ReasonFlags[reason]), critical=False)
        entries.append(entry.build())
    entries += [
        x509.RevokedCertificateBuilder(serial, start).build()
        for serial in range(1, behaviour.crl_filler + 1)
    ]
    builder = x509.CertificateRevocationListBuilder(
        signer.certificate.subject, start, start + behaviour.data_lasts, [], entries
    )
    number = x509.CRLNumber(crl_number(published)), False
    for extension, critical in (number, *extensions, *behaviour.crl_extensions):
        builder = builder.add_extension(extension, critical)
    suite = signer.suite
    crl = builder.sign(signer.key, suite.signing_hash, rsa_padding=suite.rsa_padding)
    data = crl.public_bytes(_DER)
    is_odd = behaviour.quirks or behaviour.entry_extensions
    return _odd_crl(data, signer, behaviour) if is_odd else data


def crl_number(published: datetime) -> int:
    return int(published.timestamp())


def _odd_crl(crl: bytes, signer: Identity, behaviour: CaBehaviour) -> bytes:
    def written(extensions: list[bytes]) -> bytes:
        if Quirk.FALSE_SPELLED_OUT in behaviour.quirks:
            parts = map(der.children, extensions)
            extensions = [
                sequence(kind, *(flag or [_FALSE]), value) for kind, *flag, value in parts
            ]
        return sequence(*extensions) if extensions else b""

    def odd_entry(entry: bytes) -> bytes:
        serial, date, *optional = der.children(entry)
        own = der.children(optional[0]) if optional else []
        return sequence(serial, date, written([*own, *behaviour.entry_extensions]))

    body, algorithm, _signature = der.children(crl)
    *head, extensions = der.children(body)
    if head[-1][0] == 0x30:
        head[-1] = sequence(*map(odd_entry, der.children(head[-1])))
    body = sequence(*head, tagged(0, written(der.children(der.contents(extensions)))))
    return sequence(body, algorithm, primitive(3, b"\0" + tokens.raw_signature(signer, body)))


def make_ocsp(
    query: bytes,
    signer: Identity,
    published: datetime,
    revoked: Mapping[int, Entry],
    behaviour: CaBehaviour,
    *,
    is_delegate: bool,
) -> bytes:
    """It still needs `tokens.ocsp_produced_at`, which signs it as it then stands."""
    asked = ocsp.load_der_ocsp_request(query)
    revoked_at, reason = revoked.get(asked.serial_number, (None, ""))
    builder = ocsp.OCSPResponseBuilder().add_response_by_hash(
        asked.issuer_name_hash,
        asked.issuer_key_hash,
        asked.serial_number,
        asked.hash_algorithm,
        ocsp.OCSPCertStatus.REVOKED if revoked_at else ocsp.OCSPCertStatus.GOOD,
        published,
        published + (behaviour.ocsp_lasts or behaviour.data_lasts),
        revoked_at,
        x509.ReasonFlags[reason] if reason else None,
    )
    builder = builder.responder_id(ocsp.OCSPResponderEncoding.HASH, signer.certificate)
    if is_delegate:
        builder = builder.certificates([signer.certificate])
    response = builder.sign(signer.key, signer.suite.signing_hash).public_bytes(_DER)

    def odd(basic: bytes) -> bytes:
        body, algorithm, signature, *bag = der.children(basic)
        responder, produced_at, singles = der.children(body)
        single = der.children(der.contents(singles))
        if revoked_at and behaviour.entry_extensions:
            single.append(tagged(1, sequence(*behaviour.entry_extensions)))
        members = [responder, produced_at, sequence(sequence(*single))]
        if Quirk.CUTOFF_IN_RESPONSE in behaviour.quirks:
            members.append(tagged(1, sequence(sequence(oid(_ARCHIVE_CUTOFF), octets(_LONG_AGO)))))
        if Quirk.UNREADABLE_CERTIFICATE in behaviour.quirks:
            bag = [tagged(0, sequence(sequence(sequence()), signer.der))]
        return sequence(sequence(*members), algorithm, signature, *bag)

    return _with_basic(response, odd)


def _with_basic(response: bytes, change: Callable[[bytes], bytes]) -> bytes:
    status, wrapper = der.children(response)
    kind, basic = der.children(der.contents(wrapper))
    return sequence(status, tagged(0, sequence(kind, octets(change(der.contents(basic))))))


def make_bundle(certificates: Sequence[bytes]) -> bytes:
    """A `.p7c`: signed data with no content and no signer (RFC 5280, 4.2.2.1)."""
    nothing, version = b"\x31\x00", b"\x02\x01\x01"
    content, bag = sequence(oid(tokens.DATA)), tagged(0, b"".join(certificates))
    body = sequence(version, nothing, content, bag, nothing)
    return sequence(oid("1.2.840.113549.1.7.2"), tagged(0, body))
