"""Reads CMS signatures (RFC 5652) and time-stamp tokens (RFC 3161), and checks their integrity.

Nothing here raises on bad input: what cannot be read comes back with a fault that says so.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import TypeVar

from preservation.basics import hashing
from preservation.basics.errors import UnreadableError
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.model import Signed, Token, ValidationItem
from preservation.x509 import crypto, der
from preservation.x509.algorithms import SIGNATURES, Algorithm, label
from preservation.x509.certificate import Certificate, read_attribute_certificate, read_certificate
from preservation.x509.encoding import set_of, with_definite_lengths
from preservation.x509.names import comparable_name
from preservation.x509.revocation import read_crl, read_ocsp

# Gives the hash of the signed data under a named algorithm.
Digester = Callable[[str], bytes]
_Item = TypeVar("_Item")

_SIGNED_DATA = "1.2.840.113549.1.7.2"
_DATA = "1.2.840.113549.1.7.1"
_TST_INFO = "1.2.840.113549.1.9.16.1.4"

_ATTRIBUTES = {
    "1.2.840.113549.1.9.3": "content-type",
    "1.2.840.113549.1.9.4": "message-digest",
    "1.2.840.113549.1.9.5": "signing-time",
    "1.2.840.113549.1.9.6": "countersignature",
    "1.2.840.113549.1.9.16.2.4": "content-hints",
    "1.2.840.113549.1.9.16.2.7": "content-identifier",
    "1.2.840.113549.1.9.16.2.10": "content-reference",
    "1.2.840.113549.1.9.16.2.12": "signing-certificate",
    "1.2.840.113549.1.9.16.2.14": "signature-time-stamp",
    "1.2.840.113549.1.9.16.2.15": "signature-policy-identifier",
    "1.2.840.113549.1.9.16.2.16": "commitment-type-indication",
    "1.2.840.113549.1.9.16.2.17": "signer-location",
    "1.2.840.113549.1.9.16.2.18": "signer-attributes",
    "1.2.840.113549.1.9.16.2.20": "content-time-stamp",
    "1.2.840.113549.1.9.16.2.21": "complete-certificate-references",
    "1.2.840.113549.1.9.16.2.22": "complete-revocation-references",
    "1.2.840.113549.1.9.16.2.23": "certificate-values",
    "1.2.840.113549.1.9.16.2.24": "revocation-values",
    "1.2.840.113549.1.9.16.2.47": "signing-certificate-v2",
    "1.2.840.113583.1.1.8": "adobe-revocation",
    "0.4.0.1733.2.1": "mime-type",
    "0.4.0.1733.2.4": "archive-time-stamp-v3",
    "0.4.0.19122.1.1": "signer-attributes-v2",
}

ALTERED = Fault(
    Indication.HASH_FAILURE,
    "The signed bytes were altered after signing; get an unaltered copy from its source.",
)
FORGED = Fault(
    Indication.SIG_CRYPTO_FAILURE,
    "The signature value does not fit the signer's key; get a sound copy from its source.",
)


@dataclass(frozen=True)
class CmsSignature:
    signed: Signed
    traits: frozenset[str] = frozenset()
    signature_stamps: tuple[Token, ...] = ()
    content_stamps: tuple[Token, ...] = ()
    attribute_certificates: tuple[Certificate, ...] = ()


def unreadable(error: UnreadableError) -> Signed:
    sentence = f"{error}; check it with the software that made it."
    return Signed(None, Fault(Indication.GENERIC, sentence))


def read_signature(
    data: bytes, digester: Digester, known: Sequence[Certificate], *, cades: bool
) -> CmsSignature:
    """`known` are the file's other certificates, in case the signer's is among them."""
    try:
        with der.reading("The signature"):
            cms = _SignedData(data)
            # EN 319 142-2, 4.2.3 c: only CAdES signatures are held to their certificate reference.
            signed = cms.check_detached(digester, known, check_reference=cades)
            stamps = partial(_read_tokens, known=[*cms.certificates, *known])
            return CmsSignature(
                signed,
                cms.traits(),
                stamps(cms.unsigned.get("signature-time-stamp", []), _digester_of(cms.value)),
                stamps(cms.signed.get("content-time-stamp", []), digester),
                tuple(_each(read_attribute_certificate, cms.attribute_certificates())),
            )
    except UnreadableError as error:
        return CmsSignature(unreadable(error))


def read_token(data: bytes, digester: Digester, known: Sequence[Certificate] = ()) -> Token:
    try:
        with der.reading("The time-stamp token"):
            token = _read_token(_SignedData(data), digester, known)
    except UnreadableError as error:
        return Token(unreadable(error))
    return (
        replace(token, unverified=BareToken(der.first(data))) if token.lacks_certificate else token
    )


@dataclass(frozen=True)
class BareToken:
    der: bytes = field(repr=False)

    def verified_with(self, certificates: Sequence[Certificate]) -> Signed:
        return read_stored_token(self.der, certificates).signed


def read_stored_token(data: bytes, known: Sequence[Certificate] = ()) -> Token:
    """A token without the data that it stamps, for what it tells about its TSA."""
    return read_token(data, lambda _name: imprint_of(data)[1], known)


def token_info(token: bytes) -> bytes:
    """Its TSTInfo. Call it within `der.reading`."""
    [signed_data] = der.tagged(der.children(token), 0)
    [content] = der.tagged(der.children(der.children(signed_data)[2]), 0)
    return _octets(content)


@lru_cache(maxsize=256)
def imprint_of(token: bytes) -> tuple[bytes, bytes]:
    """Its AlgorithmIdentifier, and the hash. Call it within `der.reading`."""
    info = der.children(_SignedData(token).content or b"")
    identifier, hashed = der.children(info[2])
    return identifier, der.contents(hashed)


def items_in_attributes(attributes: Iterable[bytes]) -> Iterator[ValidationItem]:
    return _items_in(_attributes(set_of(*attributes)))


def read_pkcs1(data: bytes, digester: Digester, certificates: Iterable[bytes]) -> Signed:
    """`adbe.x509.rsa_sha1`: a bare RSA signature, with the certificates beside it."""
    chain = tuple(_each(read_certificate, certificates))
    try:
        with der.reading("The signature"):
            signer, value = chain[0], der.contents(data)
            signed = Signed(False, FORGED, signer, validation_data=chain)
            name = crypto.rsa_hash(signer.key_info, value)
            if name is None:
                return signed
            how = crypto.Mechanism("rsa", name)
            algorithm = crypto.verify_digest(signer.key_info, how, value, digester(name))
    except UnreadableError as error:
        return unreadable(error)
    if algorithm is None:
        return replace(signed, fault=ALTERED)
    return replace(signed, intact=True, fault=None, algorithm=algorithm, digests=(Algorithm(name),))


def _read_tokens(
    values: list[bytes], digester: Digester, known: Sequence[Certificate]
) -> tuple[Token, ...]:
    return tuple(read_token(value, digester, known) for value in values)


def _read_token(cms: "_SignedData", digester: Digester, known: Sequence[Certificate]) -> Token:
    if cms.content_type != _TST_INFO or cms.content is None:
        raise UnreadableError("The time-stamp token holds no TSTInfo")
    _version, policy, imprint, serial, time, *optional = der.children(cms.content)
    identifier, hashed = der.children(imprint)
    name = crypto.hash_name(identifier)
    signed = cms.check(_digester_of(cms.content), known, check_reference=True)
    signed = replace(signed, digests=(Algorithm(name), *signed.digests))
    if der.contents(hashed) != digester(name):
        sentence = "The time-stamp's imprint is not that of these bytes; get an unaltered copy."
        signed = replace(signed, intact=False, fault=Fault(Indication.HASH_FAILURE, sentence))
    elif signed.signer is None:
        sentence = "The TSA's certificate is not in the file; get it from the TSA, and supply it."
        signed = replace(signed, fault=Fault(Indication.NO_SIGNING_CERTIFICATE_FOUND, sentence))
    elif signed.fault is None and cms.certificate_reference() is None:
        sentence = "The token lacks the signing-certificate attribute of RFC 3161; ask its TSA."
        signed = replace(signed, fault=Fault(Indication.SIG_CONSTRAINTS_FAILURE, sentence))
    return Token(
        signed,
        der.time(time),
        der.integer(serial),
        der.oid(policy),
        next((der.integer(member) for member in optional if member[0] == 0x02), None),
    )


class _SignedData:
    """The parts of a SignedData with one signer, each kept as it was encoded."""

    def __init__(self, data: bytes) -> None:
        if not data.strip(b"\0"):
            raise der.MalformedError("it is empty")
        content_type, body = der.children(data)
        if data[0] != 0x30 or der.oid(content_type) != _SIGNED_DATA:
            raise UnreadableError("The signature is not CMS signed data")
        _version, _digests, encapsulated, *optional, signers = der.children(der.children(body)[0])
        kind, *content = der.children(encapsulated)
        self.content_type = der.oid(kind)
        self.content = _octets(der.children(content[0])[0]) if content else None
        self._bag = der.tagged(optional, 0)
        self._revocations = der.tagged(optional, 1)
        self.certificates = list(_each(read_certificate, _starting(0x30, self._bag)))

        signer, *others = der.children(signers)
        if others:
            raise UnreadableError("The signature has several signers, where PDF allows one")
        _version, self._signer_id, self._digest_algorithm, *rest = der.children(signer)
        self._signed_bytes = rest.pop(0) if rest[0][0] == 0xA0 else None
        self._signature_algorithm, value, *unsigned = rest
        self.value = _octets(value)
        self.signed = _attributes(self._signed_bytes)
        self.unsigned = _attributes(unsigned[0] if unsigned else None)

    def check_detached(
        self, digester: Digester, known: Sequence[Certificate], *, check_reference: bool
    ) -> Signed:
        """As `check`; content inside the CMS must be the document's bytes or their SHA-1."""
        if not self.content:
            return self.check(digester, known, check_reference=check_reference)
        signed = self.check(_digester_of(self.content), known, check_reference=check_reference)
        if len(self.content) == 20:
            signed = replace(signed, digests=(Algorithm("sha1"), *signed.digests))
            same = self.content == digester("sha1")
        else:
            same = hashing.digest("sha512", self.content) == digester("sha512")
        return signed if same else replace(signed, intact=False, fault=ALTERED)

    def check(
        self, digester: Digester, known: Sequence[Certificate], *, check_reference: bool
    ) -> Signed:
        vouched = tuple(_revocation_values(self.signed.get("adobe-revocation", [])))
        candidates = [each for each in (*self.certificates, *known) if self._names(each)]
        signer = next(filter(self._fits_reference, candidates), next(iter(candidates), None))
        signed = Signed(
            None,
            None,
            signer,
            validation_data=(*self._validation_data(), *vouched),
            vouched=vouched,
        )
        if signer is None:
            sentence = "The signer's certificate is not in the file; ask for a complete copy."
            return replace(signed, fault=Fault(Indication.NO_SIGNING_CERTIFICATE_FOUND, sentence))
        try:
            name = self._implied_hash() or crypto.hash_name(self._digest_algorithm)
        except UnreadableError as error:
            return replace(signed, fault=unreadable(error).fault)
        signed = replace(signed, digests=(Algorithm(name),))
        if self._signed_bytes is not None and not self._digest_matches(digester(name)):
            return replace(signed, intact=False, fault=ALTERED)
        try:
            algorithm = self._verify(signer, name, digester)
        except UnreadableError as error:
            return replace(signed, fault=unreadable(error).fault)
        if algorithm is None:
            return replace(signed, intact=False, fault=FORGED)
        warnings = (*self._hash_warnings(name, algorithm), *self._encoding_warnings())
        signed = replace(signed, intact=True, algorithm=algorithm, warnings=warnings)
        if check_reference and not self._fits_reference(signer):
            sentence = (
                f"The signing-certificate attribute names another certificate than {signer}; "
                "ask for a sound copy."
            )
            return replace(signed, fault=Fault(Indication.NO_SIGNING_CERTIFICATE_FOUND, sentence))
        if self._signed_content_type() not in (None, self.content_type):
            sentence = "The signed content type is not that of the content; ask for a sound copy."
            return replace(signed, fault=Fault(Indication.FORMAT_FAILURE, sentence))
        return signed

    def traits(self) -> frozenset[str]:
        traits = {*self.signed, *self.unsigned}
        if self._signed_content_type() == _DATA:
            traits.add("id-data")
        if self.content is not None:
            traits.add("encapsulated")
        if any(map(self._names, self.certificates)):
            traits.add("certificates")
        return frozenset(traits)

    def certificate_reference(self) -> tuple[str, bytes] | None:
        """The hash by which the ESS attribute names the signer's certificate (RFC 5035)."""
        for name, default in (
            ("signing-certificate-v2", "sha256"),
            ("signing-certificate", "sha1"),
        ):
            for value in self.signed.get(name, []):
                members = der.children(der.children(der.children(value)[0])[0])
                if members[0][0] == 0x30:
                    return crypto.hash_name(members[0]), der.contents(members[1])
                return default, der.contents(members[0])
        return None

    def attribute_certificates(self) -> Iterator[bytes]:
        yield from _starting(0xA2, self._bag)
        for value in self.signed.get("signer-attributes", []):
            yield from der.tagged(der.children(value), 1)
        for value in self.signed.get("signer-attributes-v2", []):
            for listing in der.tagged(der.children(value), 1):
                for choice in _starting(0xA0, der.children(listing)):
                    yield der.contents(choice)

    def _names(self, certificate: Certificate) -> bool:
        if self._signer_id[0] != 0x30:
            key_id = certificate.key_id or hashing.digest("sha1", certificate.key_bits)
            return der.contents(self._signer_id) == key_id
        issuer, serial = der.children(self._signer_id)
        same_serial = der.integer(serial) == certificate.serial
        return same_serial and comparable_name(issuer) == certificate.issuer

    def _fits_reference(self, certificate: Certificate) -> bool:
        reference = self.certificate_reference()
        return reference is None or hashing.digest(reference[0], certificate.der) == reference[1]

    def _implied_hash(self) -> str:
        """The hash of a signature algorithm that stands as `digestAlgorithm`, as in Nitro 11."""
        _scheme, name = SIGNATURES.get(der.oid(der.children(self._digest_algorithm)[0]), ("", ""))
        return name

    def _hash_warnings(self, name: str, algorithm: Algorithm) -> Iterator[str]:
        if self._implied_hash():
            yield (
                f"The {self._noun} names a signature algorithm where its hash, {label(name)}, "
                "belongs. Some validators reject that."
            )
        if (named := crypto.mechanism(self._signature_algorithm, name).hash) != algorithm.hash:
            yield (
                f"The {self._noun} names {label(named)} as its hash, but was made with "
                f"{label(algorithm.hash)}. Some validators reject that."
            )

    def _encoding_warnings(self) -> Iterator[str]:
        attributes = der.children(self._signed_bytes) if self._signed_bytes else []
        if attributes != sorted(attributes):
            yield (
                f"The {self._noun}'s signed attributes are not in DER order. "
                "Some validators reject that."
            )
        if self.content == b"":
            yield (
                f"The {self._noun} holds empty content, where it should hold none. "
                "Some validators reject that."
            )

    @property
    def _noun(self) -> str:
        return "time-stamp" if self.content_type == _TST_INFO else "signature"

    def _digest_matches(self, expected: bytes) -> bool:
        return [der.contents(each) for each in self.signed.get("message-digest", [])] == [expected]

    def _signed_content_type(self) -> str | None:
        return next(map(der.oid, self.signed.get("content-type", [])), None)

    def _verify(self, signer: Certificate, name: str, digester: Digester) -> Algorithm | None:
        named = crypto.mechanism(self._signature_algorithm, name)
        algorithm = self._verify_by(named, signer, digester)
        # RFC 5652, 5.4 hashes with `digestAlgorithm`. Adobe Reader 9 does, and names another hash.
        if algorithm is None and named.hash != name and named.scheme in ("rsa", "ecdsa", "dsa"):
            return self._verify_by(replace(named, hash=name), signer, digester)
        return algorithm

    def _verify_by(
        self, how: crypto.Mechanism, signer: Certificate, digester: Digester
    ) -> Algorithm | None:
        if self._signed_bytes is None:
            if how.is_pure:
                raise UnreadableError(f"{how.scheme} without signed attributes is not supported")
            return crypto.verify_digest(signer.key_info, how, self.value, digester(how.hash))
        verify = partial(crypto.verify, signer.key_info, how, self.value)
        # RFC 5652, 5.4 signs the DER order. Some sign the order they wrote, and some write another.
        as_written = b"\x31" + self._signed_bytes[1:]
        return verify(as_written) or verify(set_of(*der.children(as_written)))

    def _validation_data(self) -> Iterator[ValidationItem]:
        yield from self.certificates
        yield from _each(read_crl, _starting(0x30, self._revocations))
        others = (der.children(each)[-1] for each in _starting(0xA1, self._revocations))
        yield from _each(read_ocsp, others)
        yield from _items_in(self.unsigned)


def _items_in(attributes: dict[str, list[bytes]]) -> Iterator[ValidationItem]:
    for value in attributes.get("certificate-values", []):
        yield from _each(read_certificate, der.children(value))
    for name in ("revocation-values", "adobe-revocation"):
        yield from _revocation_values(attributes.get(name, []))


def _revocation_values(values: list[bytes]) -> Iterator[ValidationItem]:
    """Adobe's attribute and CAdES's have one shape: CRLs under [0], OCSP responses under [1]."""
    for value in values:
        with suppress(ValueError):
            members = der.children(value)
            for listing in der.tagged(members, 0):
                yield from _each(read_crl, der.children(listing))
            for listing in der.tagged(members, 1):
                yield from _each(read_ocsp, der.children(listing))


def _attributes(encoded: bytes | None) -> dict[str, list[bytes]]:
    found: dict[str, list[bytes]] = {}
    for attribute in der.children(encoded) if encoded else []:
        kind, values = der.children(attribute)
        if name := _ATTRIBUTES.get(der.oid(kind)):
            found.setdefault(name, []).extend(der.children(values))
    return found


def _each(read: Callable[[bytes], _Item], values: Iterable[bytes]) -> Iterator[_Item]:
    """One bad entry must not spoil the others. If it was needed, the judgement will miss it."""
    for value in values:
        with suppress(UnreadableError):
            yield read(value)


def _starting(tag: int, values: Iterable[bytes]) -> list[bytes]:
    return [value for value in values if value[0] == tag]


def _octets(value: bytes) -> bytes:
    if value[0] == 0x24:  # BER, in pieces
        value = with_definite_lengths(value)
    return der.contents(value)


def _digester_of(data: bytes) -> Digester:
    return lambda name: hashing.digest(name, data)
