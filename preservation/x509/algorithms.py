"""Names for hash and signature algorithms, as the policy and the reports use them."""

from typing import NamedTuple, Self

HASHES = {
    "1.2.840.113549.2.5": "md5",
    "1.3.14.3.2.26": "sha1",
    "1.3.36.3.2.1": "ripemd160",
    "2.16.840.1.101.3.4.2.4": "sha224",
    "2.16.840.1.101.3.4.2.1": "sha256",
    "2.16.840.1.101.3.4.2.2": "sha384",
    "2.16.840.1.101.3.4.2.3": "sha512",
    "2.16.840.1.101.3.4.2.7": "sha3_224",
    "2.16.840.1.101.3.4.2.8": "sha3_256",
    "2.16.840.1.101.3.4.2.9": "sha3_384",
    "2.16.840.1.101.3.4.2.10": "sha3_512",
    "2.16.840.1.101.3.4.2.12": "shake256",
    "2.16.840.1.101.3.4.2.18": "shake256",
}

_SHA2 = ("sha224", "sha256", "sha384", "sha512")
_SHA3 = ("sha3_224", "sha3_256", "sha3_384", "sha3_512")

PLAIN_ECDSA = "0.4.0.127.0.7.1.1.4.1"  # BSI TR-03111: r and s side by side, not in a SEQUENCE


def _family(
    scheme: str, arc: str, start: int, hashes: tuple[str, ...]
) -> dict[str, tuple[str, str]]:
    return {f"{arc}.{number}": (scheme, name) for number, name in enumerate(hashes, start)}


# The scheme, and the hash if the identifier fixes one.
SIGNATURES = {
    "1.2.840.113549.1.1.1": ("rsa", ""),
    "1.2.840.113549.1.1.4": ("rsa", "md5"),
    "1.2.840.113549.1.1.5": ("rsa", "sha1"),
    "1.3.14.3.2.29": ("rsa", "sha1"),
    "1.3.36.3.3.1.2": ("rsa", "ripemd160"),
    **_family("rsa", "1.2.840.113549.1.1", 11, ("sha256", "sha384", "sha512", "sha224")),
    **_family("rsa", "2.16.840.1.101.3.4.3", 13, _SHA3),
    "1.2.840.113549.1.1.10": ("rsa-pss", ""),
    "1.2.840.10040.4.1": ("dsa", ""),
    "1.2.840.10040.4.3": ("dsa", "sha1"),
    **_family("dsa", "2.16.840.1.101.3.4.3", 1, _SHA2 + _SHA3),
    "1.2.840.10045.2.1": ("ecdsa", ""),
    "1.2.840.10045.4.1": ("ecdsa", "sha1"),
    **_family("ecdsa", "1.2.840.10045.4.3", 1, _SHA2),
    **_family("ecdsa", "2.16.840.1.101.3.4.3", 9, _SHA3),
    PLAIN_ECDSA: ("ecdsa", ""),
    **_family("ecdsa", PLAIN_ECDSA, 1, ("sha1", *_SHA2, "ripemd160")),
    **_family("ecdsa", PLAIN_ECDSA, 8, _SHA3),
    "1.3.101.112": ("ed25519", ""),
    "1.3.101.113": ("ed448", ""),
    "2.16.840.1.101.3.4.3.17": ("ml-dsa-44", ""),
    "2.16.840.1.101.3.4.3.18": ("ml-dsa-65", ""),
    "2.16.840.1.101.3.4.3.19": ("ml-dsa-87", ""),
}

CURVES = {
    "1.2.840.10045.3.1.7": "secp256r1",
    "1.3.132.0.34": "secp384r1",
    "1.3.132.0.35": "secp521r1",
    "1.3.36.3.3.2.8.1.1.7": "brainpoolP256r1",
    "1.3.36.3.3.2.8.1.1.11": "brainpoolP384r1",
    "1.3.36.3.3.2.8.1.1.13": "brainpoolP512r1",
    "1.2.250.1.223.101.256.1": "FRP256v1",
}

_LABELS = {
    "ed25519": "Ed25519",
    "ed448": "Ed448",
    "shake256": "SHAKE256",
    **{name: f"SHA-{name[3:]}" for name in ("sha1", *_SHA2)},
    **{name: name for name in CURVES.values()},
}


def label(name: str) -> str:
    """A hash, scheme or curve as people write it."""
    return _LABELS.get(name, name.upper().replace("_", "-"))


class Algorithm(NamedTuple):
    """One use of cryptography: a hash alone, or a signature scheme with its key and hash."""

    hash: str = ""
    scheme: str = ""
    bits: int = 0
    curve: str = ""

    @property
    def key(self) -> str:
        """A stable spelling, for the database."""
        return f"{self.hash}/{self.scheme}/{self.bits}/{self.curve}"

    @classmethod
    def from_key(cls, key: str) -> Self:
        hash_name, scheme, bits, curve = key.split("/")
        return cls(hash_name, scheme, int(bits), curve)

    def __str__(self) -> str:
        signature = f"{label(self.scheme)}-{self.bits}" if self.bits else label(self.scheme)
        return " with ".join(filter(None, [signature, label(self.hash)]))
