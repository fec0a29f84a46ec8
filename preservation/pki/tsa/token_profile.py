"""What RFC 3161 asks of a token beyond what it takes to prove a time.

A token in a received file counts without these, since it cannot be had again. One that we buy must
also pass other people's validators for decades, and `openssl ts -verify` refuses each of them.
"""

from functools import lru_cache

from asn1crypto import x509

from preservation.formats.cms import token_info
from preservation.x509 import der
from preservation.x509.certificate import Certificate
from preservation.x509.names import comparable_name

_DIRECTORY_NAME = 0xA4
_SIGNING_USAGES = {"digital_signature", "non_repudiation"}


def nonconformity(token: bytes, tsa: Certificate) -> str | None:
    """What is wrong with a token that is intact and signed by `tsa`, if anything is."""
    with der.reading("its token"):
        version, *members = der.children(token_info(token))
        if der.integer(version) != 1:
            return "its token is not of version 1 (RFC 3161, 2.4.2)"
        if not all(_is_named(name, tsa) for name in der.tagged(members, 0)):
            return f"its token names another TSA than {tsa}, which signed it (RFC 3161, 2.4.2)"
        return _flaw_in_certificate(tsa)


@lru_cache(maxsize=64)
def _flaw_in_certificate(tsa: Certificate) -> str | None:
    critical = x509.Certificate.load(tsa.der).critical_extensions if tsa.purposes else None
    if critical is not None and "extended_key_usage" not in critical:
        return f"the key purpose of {tsa} is not marked critical (RFC 3161, 2.3)"
    if tsa.key_usage and not tsa.key_usage <= _SIGNING_USAGES:
        return f"the key of {tsa} is not for signing alone (RFC 3161, 2.3)"
    return None


@lru_cache(maxsize=64)
def _is_named(name: bytes, tsa: Certificate) -> bool:
    if name[0] == _DIRECTORY_NAME and comparable_name(der.contents(name)) == tsa.subject:
        return True
    others = x509.Certificate.load(tsa.der).subject_alt_name_value
    return others is not None and name in der.children(others.dump())
