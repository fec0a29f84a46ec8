"""Keys, and the certificates that the sandbox issues for them."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, Literal

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, mldsa, padding, rsa
from cryptography.x509.oid import AuthorityInformationAccessOID, ExtendedKeyUsageOID, NameOID

from preservation.pki.anchors import SANDBOX_ORGANISATION

Role = Literal["root", "ca", "tsa", "responder", "signer"]


@dataclass(frozen=True)
class Suite:
    """The algorithms that a key is made for and signs with."""

    key: str = "secp256r1"  # a curve, "rsa" and a size, or "ml-dsa-" and a parameter set
    hash: str = "sha256"
    pss: bool = False

    def new_key(self) -> Any:
        if self.key.startswith("rsa"):
            return rsa.generate_private_key(65537, int(self.key.removeprefix("rsa")))
        if self.is_ml_dsa:
            return getattr(mldsa, f"MLDSA{self.key.removeprefix('ml-dsa-')}PrivateKey").generate()
        return ec.generate_private_key(getattr(ec, self.key.upper())())

    @property
    def is_ml_dsa(self) -> bool:
        return self.key.startswith("ml-dsa-")

    @property
    def signing_hash(self) -> Any:
        """None for ML-DSA, which signs the message itself."""
        return None if self.is_ml_dsa else self.hash_type

    @property
    def hash_type(self) -> Any:
        return getattr(hashes, self.hash.upper())()

    @property
    def rsa_padding(self) -> padding.PSS | None:
        size = self.hash_type.digest_size
        return padding.PSS(padding.MGF1(self.hash_type), size) if self.pss else None


ML_DSA = Suite("ml-dsa-65", "sha512")  # RFC 9882 pairs it with this hash in CMS


@dataclass(frozen=True, eq=False)
class Identity:
    """A certificate with its key. A root has no issuer."""

    certificate: x509.Certificate
    key: Any
    suite: Suite
    issuer: "Identity | None"

    @cached_property
    def der(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.DER)

    @property
    def pem(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    @property
    def serial(self) -> int:
        return self.certificate.serial_number

    @property
    def not_after(self) -> datetime:
        return self.certificate.not_valid_after_utc

    @property
    def chain(self) -> list["Identity"]:
        """From this one up to its root."""
        return [self, *(self.issuer.chain if self.issuer else [])]


@dataclass(frozen=True)
class Profile:
    name: str
    role: Role
    not_before: datetime
    not_after: datetime
    suite: Suite = Suite()
    ocsp_url: str | None = None
    crl_url: str | None = None
    issuer_url: str | None = None
    key: Any = None  # instead of a new one from the suite
    # In place of the role's own extensions of the same kind.
    extensions: Sequence[tuple[x509.ExtensionType, bool]] = ()


def issue(profile: Profile, issuer: Identity | None) -> Identity:
    key = profile.key or profile.suite.new_key()
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, SANDBOX_ORGANISATION),
            x509.NameAttribute(NameOID.COMMON_NAME, profile.name),
        ]
    )
    signing_key, suite = (issuer.key, issuer.suite) if issuer else (key, profile.suite)
    builder = x509.CertificateBuilder(
        issuer.certificate.subject if issuer else subject,
        subject,
        key.public_key(),
        secrets.randbits(63) + 1,
        profile.not_before.replace(tzinfo=None),
        profile.not_after.replace(tzinfo=None),
    )
    extensions = [
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key()), False),
        *_role_extensions(profile.role),
        *_addresses(profile),
        *profile.extensions,
    ]
    for extension, critical in {each[0].oid: each for each in extensions}.values():
        builder = builder.add_extension(extension, critical)
    certificate = builder.sign(signing_key, suite.signing_hash, rsa_padding=suite.rsa_padding)
    return Identity(certificate, key, profile.suite, issuer)


def _role_extensions(role: Role) -> list[tuple[x509.ExtensionType, bool]]:
    is_ca = role in ("root", "ca")
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=not is_ca,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        encipher_only=False,
        decipher_only=False,
    )
    extensions: list[tuple[x509.ExtensionType, bool]] = [
        (x509.BasicConstraints(is_ca, None), True),
        (usage, True),
    ]
    if role == "tsa":
        extensions.append((x509.ExtendedKeyUsage([ExtendedKeyUsageOID.TIME_STAMPING]), True))
    if role == "responder":
        extensions.append((x509.ExtendedKeyUsage([ExtendedKeyUsageOID.OCSP_SIGNING]), False))
    return extensions


def _addresses(profile: Profile) -> list[tuple[x509.ExtensionType, bool]]:
    extensions: list[tuple[x509.ExtensionType, bool]] = []
    access = [
        x509.AccessDescription(method, x509.UniformResourceIdentifier(url))
        for method, url in (
            (AuthorityInformationAccessOID.OCSP, profile.ocsp_url),
            (AuthorityInformationAccessOID.CA_ISSUERS, profile.issuer_url),
        )
        if url
    ]
    if access:
        extensions.append((x509.AuthorityInformationAccess(access), False))
    if profile.crl_url:
        point = x509.DistributionPoint(
            [x509.UniformResourceIdentifier(profile.crl_url)], None, None, None
        )
        extensions.append((x509.CRLDistributionPoints([point]), False))
    return extensions
