"""The namespaces and algorithm identifiers of XML signatures (RFC 9231)."""

from preservation.basics.errors import UnreadableError
from preservation.text import printable
from preservation.x509.crypto import Mechanism

DSIG = "http://www.w3.org/2000/09/xmldsig#"

# As lxml writes them before a local name.
DS = f"{{{DSIG}}}"
XADES = "{http://uri.etsi.org/01903/v1.3.2#}"
XADES_141 = "{http://uri.etsi.org/01903/v1.4.1#}"
XML = "{http://www.w3.org/XML/1998/namespace}"
ANY_XADES = "{http://uri.etsi.org/01903/"

_MORE = "http://www.w3.org/2001/04/xmldsig-more#"
_MORE_2007 = "http://www.w3.org/2007/05/xmldsig-more#"
_MORE_2021 = "http://www.w3.org/2021/04/xmldsig-more#"
_ENCRYPTION = "http://www.w3.org/2001/04/xmlenc#"

_SHA2 = {f"sha{bits}": bits // 8 for bits in (224, 256, 384, 512)}
_SHA3 = {f"sha3_{bits}": bits // 8 for bits in (224, 256, 384, 512)}


def _spelt(name: str) -> str:
    return name.replace("_", "-")


_HASHES = {
    f"{DSIG}sha1": "sha1",
    **{_MORE + name: name for name in ("md5", "sha224", "sha384")},
    **{_ENCRYPTION + name: name for name in ("sha256", "sha384", "sha512", "ripemd160")},
    **{_MORE_2007 + _spelt(name): name for name in _SHA3},
}

_MECHANISMS = {
    f"{DSIG}rsa-sha1": Mechanism("rsa", "sha1"),
    f"{DSIG}dsa-sha1": Mechanism("dsa", "sha1"),
    "http://www.w3.org/2009/xmldsig11#dsa-sha256": Mechanism("dsa", "sha256"),
    **{f"{_MORE}rsa-{name}": Mechanism("rsa", name) for name in ("md5", "ripemd160", *_SHA2)},
    **{f"{_MORE}ecdsa-{name}": Mechanism("ecdsa", name, plain=True) for name in ("sha1", *_SHA2)},
    **{f"{_MORE_2021}ecdsa-{_spelt(name)}": Mechanism("ecdsa", name, plain=True) for name in _SHA3},
    **{f"{_MORE_2021}eddsa-{name}": Mechanism(name, "") for name in ("ed25519", "ed448")},
    **{
        f"{_MORE_2007}{_spelt(name)}-rsa-MGF1": Mechanism(
            "rsa-pss", name, mask_hash=name, salt_length=size
        )
        for name, size in {"sha1": 20, **_SHA2, **_SHA3}.items()
    },
}


def hash_named(identifier: str) -> str:
    if identifier not in _HASHES:
        raise unsupported("hash algorithm", identifier)
    return _HASHES[identifier]


def mechanism_named(identifier: str) -> Mechanism:
    if identifier not in _MECHANISMS:
        raise unsupported("signature algorithm", identifier)
    return _MECHANISMS[identifier]


def unsupported(what: str, identifier: str) -> UnreadableError:
    return UnreadableError(f'The {what} "{printable(identifier[:200])}" is not supported')
