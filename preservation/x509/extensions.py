"""The extensions of certificates, CRLs, CRL entries and OCSP responses (RFC 5280, 4.1)."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from asn1crypto import x509

from preservation.x509 import der
from preservation.x509.names import urls_among

AUTHORITY_ACCESS = "1.3.6.1.5.5.7.1.1"
FRESHEST_CRL = "2.5.29.46"


class Extension(NamedTuple):
    kind: str
    critical: bool
    value: bytes


def read_extensions(encoded: bytes) -> Iterator[Extension]:
    """`critical FALSE` may be spelled out, though DER leaves it out."""
    for extension in der.children(encoded) if encoded else ():
        kind, *flag, value = der.children(extension)
        critical = bool(flag) and any(der.contents(flag[0]))
        yield Extension(der.oid(kind), critical, der.contents(value))


@lru_cache(maxsize=1024)
def access_urls(value: bytes | None, method: str) -> tuple[str, ...]:
    """The addresses for "ocsp" or "ca_issuers". They are only hints, so bad ones spoil nothing."""
    try:
        entries = x509.AuthorityInfoAccessSyntax.load(value) if value else ()
        chosen = (each for each in entries if each["access_method"].native == method)
        return urls_among(each["access_location"] for each in chosen)
    except (ValueError, TypeError):
        return ()
