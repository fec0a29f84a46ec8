"""Checks one raw signature with `cryptography`, and says which algorithm it used."""

import hmac
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from asn1crypto import algos, keys
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import (
    dsa,
    ec,
    ed448,
    ed25519,
    mldsa,
    padding,
    rsa,
    utils,
)

from preservation.basics.errors import UnreadableError
from preservation.basics.hashing import digest
from preservation.x509 import der
from preservation.x509.algorithms import HASHES, PLAIN_ECDSA, SIGNATURES, Algorithm
from preservation.x509.encoding import NULL, hash_identifier, octets, sequence

# No news to those who keep old signatures, and nothing that they could act on.
warnings.filterwarnings("ignore", message="DSA is deprecated")

_DSA_KEY = "1.2.840.10040.4.1"
_RSA_KEYS = ("1.2.840.113549.1.1.1", "1.2.840.113549.1.1.10")
_HASH_TYPES: dict[str, type[hashes.HashAlgorithm]] = {
    "md5": hashes.MD5,
    "sha1": hashes.SHA1,
    "sha224": hashes.SHA224,
    "sha256": hashes.SHA256,
    "sha384": hashes.SHA384,
    "sha512": hashes.SHA512,
    "sha3_224": hashes.SHA3_224,
    "sha3_256": hashes.SHA3_256,
    "sha3_384": hashes.SHA3_384,
    "sha3_512": hashes.SHA3_512,
}
# These sign the message itself, not a hash of it.
_PURE_KEYS: dict[str, type[Any]] = {
    "ed25519": ed25519.Ed25519PublicKey,
    "ed448": ed448.Ed448PublicKey,
    "ml-dsa-44": mldsa.MLDSA44PublicKey,
    "ml-dsa-65": mldsa.MLDSA65PublicKey,
    "ml-dsa-87": mldsa.MLDSA87PublicKey,
}


def hash_name(identifier: bytes) -> str:
    """The hash that an AlgorithmIdentifier names."""
    oid = der.oid(der.children(identifier)[0])
    if oid not in HASHES:
        raise UnreadableError(f"{oid} is not a hash algorithm that this version knows")
    return HASHES[oid]


@dataclass(frozen=True)
class Mechanism:
    """How a signature was made, as its AlgorithmIdentifier says."""

    scheme: str
    hash: str
    plain: bool = False
    mask_hash: str = ""
    salt_length: int = 0

    @property
    def is_pure(self) -> bool:
        return self.scheme in _PURE_KEYS


@lru_cache(maxsize=256)
def mechanism(identifier: bytes, default_hash: str = "") -> Mechanism:
    members = der.children(identifier)
    oid = der.oid(members[0])
    if oid not in SIGNATURES:
        raise UnreadableError(f"{oid} is not a signature algorithm that this version knows")
    scheme, fixed_hash = SIGNATURES[oid]
    if scheme in _PURE_KEYS:
        return Mechanism(scheme, "")
    if scheme != "rsa-pss":
        return Mechanism(scheme, fixed_hash or default_hash, plain=oid.startswith(PLAIN_ECDSA))
    options = algos.RSASSAPSSParams.load(members[1])
    return Mechanism(
        scheme,
        hash_name(options["hash_algorithm"].untag().dump()),
        mask_hash=hash_name(options["mask_gen_algorithm"]["parameters"].dump()),
        salt_length=options["salt_length"].native,
    )


def verify(key_info: bytes, how: Mechanism, signature: bytes, message: bytes) -> Algorithm | None:
    """The algorithm, if the key made this signature over `message`; else None.

    Raises UnreadableError where the key or the algorithm is not supported, which proves nothing.
    """
    if not how.is_pure:
        with der.reading("The signature's algorithm"):
            return verify_digest(key_info, how, signature, digest(how.hash, message))
    key = _public_key(key_info)
    if not isinstance(key, _PURE_KEYS[how.scheme]):
        return None
    try:
        key.verify(signature, message)
    except InvalidSignature:
        return None
    return Algorithm(scheme=how.scheme)


@lru_cache(maxsize=128)  # a new token is verified when it comes, and again when it is read back
def verify_digest(
    key_info: bytes, how: Mechanism, signature: bytes, hashed: bytes
) -> Algorithm | None:
    key = _public_key(key_info)
    try:
        if isinstance(key, rsa.RSAPublicKey) and how.scheme in ("rsa", "rsa-pss"):
            _verify_rsa(key, how, signature, hashed)
            return Algorithm(how.hash, how.scheme, key.key_size)
        if isinstance(key, ec.EllipticCurvePublicKey) and how.scheme == "ecdsa":
            _verify_ecdsa(key, how, signature, hashed)
            return Algorithm(how.hash, how.scheme, key.curve.key_size, key.curve.name)
        if isinstance(key, dsa.DSAPublicKey) and how.scheme == "dsa":
            key.verify(signature, hashed, _prehashed(how))
            return Algorithm(how.hash, how.scheme, _dsa_strength(key))
    except (InvalidSignature, ValueError):
        pass
    return None


def rsa_hash(key_info: bytes, signature: bytes) -> str | None:
    """The hash that a bare PKCS#1 signature names inside its padding."""
    key = _public_key(key_info)
    if not isinstance(key, rsa.RSAPublicKey):
        return None
    try:
        return hash_name(der.children(_digest_info(key, signature))[0])
    except (InvalidSignature, ValueError):
        return None


def _verify_rsa(key: rsa.RSAPublicKey, how: Mechanism, signature: bytes, hashed: bytes) -> None:
    # Some signers drop a leading zero.
    signature = signature.rjust((key.key_size + 7) // 8, b"\0")
    if how.scheme == "rsa-pss":
        scheme = padding.PSS(padding.MGF1(_hash_type(how.mask_hash)), how.salt_length)
        key.verify(signature, hashed, scheme, _prehashed(how))
        return
    # RFC 8017, B.1: the hash's NULL parameter may be left out, so both encodings are compared.
    found = _digest_info(key, signature)
    forms = (sequence(hash_identifier(how.hash, each), octets(hashed)) for each in (NULL, b""))
    if not any(hmac.compare_digest(found, each) for each in forms):
        raise InvalidSignature


def _digest_info(key: rsa.RSAPublicKey, signature: bytes) -> bytes:
    return key.recover_data_from_signature(signature, padding.PKCS1v15(), None)


def _verify_ecdsa(
    key: ec.EllipticCurvePublicKey, how: Mechanism, signature: bytes, hashed: bytes
) -> None:
    scheme = ec.ECDSA(_prehashed(how))
    half = (key.curve.key_size + 7) // 8
    try:
        key.verify(signature, hashed, scheme)
    except InvalidSignature:
        # Smart cards also give the plain form under the ordinary identifier.
        if not how.plain and len(signature) != 2 * half:
            raise
        half = len(signature) // 2
        r, s = int.from_bytes(signature[:half]), int.from_bytes(signature[half:])
        key.verify(utils.encode_dss_signature(r, s), hashed, scheme)


def _dsa_strength(key: dsa.DSAPublicKey) -> int:
    """A key is only as strong as the modulus size that goes with its subgroup (FIPS 186-4, 4.2)."""
    subgroup = key.parameters().parameter_numbers().q.bit_length()
    if subgroup >= 256:
        return key.key_size
    return min(key.key_size, 2048 if subgroup >= 224 else 1024)


def _prehashed(how: Mechanism) -> utils.Prehashed:
    return utils.Prehashed(_hash_type(how.hash))


def _hash_type(name: str) -> hashes.HashAlgorithm:
    if name not in _HASH_TYPES:
        raise UnreadableError(f"{name} is not supported with this signature scheme")
    return _HASH_TYPES[name]()


@lru_cache(maxsize=1024)
def _public_key(key_info: bytes) -> Any:
    with der.reading("The public key"):
        try:
            return serialization.load_der_public_key(key_info)
        except (ValueError, UnsupportedAlgorithm):
            kind, *parameters = der.children(der.children(key_info)[0])
            if der.oid(kind) == _DSA_KEY and parameters in ([], [NULL]):
                raise UnreadableError(
                    "A DSA key that inherits its parameters is not supported"
                ) from None
            if der.oid(kind) not in _RSA_KEYS:
                raise UnreadableError(
                    f"This public key, of type {der.oid(kind)}, is not supported"
                ) from None
            # Old RSA keys come with a negative modulus or odd parameters.
            info = keys.PublicKeyInfo.load(key_info)
            numbers = der.children(info["public_key"].contents[1:])
            modulus, exponent = (int.from_bytes(der.contents(number)) for number in numbers)
            return rsa.RSAPublicNumbers(exponent, modulus).public_key()
