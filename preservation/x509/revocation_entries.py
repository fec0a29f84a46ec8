"""A revocation as a CRL entry or an OCSP response states it. No oddity in it undoes it."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from asn1crypto import crl, x509

from preservation.basics.errors import UnreadableError
from preservation.x509 import der
from preservation.x509.certificate import Certificate
from preservation.x509.distribution import HOLD
from preservation.x509.encoding import integer, sequence
from preservation.x509.extensions import Extension, read_extensions
from preservation.x509.names import comparable_names

REMOVED = "remove_from_crl"

_REASON = "2.5.29.21"
_INVALIDITY_DATE = "2.5.29.24"
_CERTIFICATE_ISSUER = "2.5.29.29"
_TIME_TAGS = (b"\x17", b"\x18")


class Revocation(NamedTuple):
    at: datetime
    reason: str  # empty if none is given, which is not the same as "unspecified"


def read_revocation(
    date: bytes, reason: bytes | None, extensions: Iterable[Extension], about: Certificate
) -> Revocation:
    """It counts from its invalidity date, if that is earlier."""
    dates = [date, *(each.value for each in extensions if each.kind == _INVALIDITY_DATE)]
    try:
        with der.reading("The date"):
            at = min(map(der.time, dates))
    except UnreadableError:
        return Revocation(about.not_before, "assumed, since its date cannot be read")
    with suppress(UnreadableError), der.reading("The reason"):
        if reason:
            return Revocation(at, str(crl.CRLReason(der.integer(reason)).native))
    return Revocation(at, "")


def sound_extensions(encoded: bytes) -> list[Extension]:
    """All that can be read, where one that cannot must not hide a revocation."""
    found: list[Extension] = []
    with suppress(ValueError):
        for extension in der.children(encoded):
            with suppress(ValueError):
                found += read_extensions(sequence(extension))
    return found


def listed_in(data: bytes, issuer: str, about: Certificate, *, indirect: bool) -> Revocation | None:
    """The gravest entry for the certificate in the CRL with these bytes and this issuer."""
    serial = der.contents(integer(about.serial))
    # A list can have millions of entries, so it is taken apart only if the number is in it.
    if serial not in data or not any(serial + tag in data for tag in _TIME_TAGS):
        return None
    found = []
    issuers = frozenset([issuer])
    for entry in _entries(data):
        if not indirect and serial not in entry:
            continue
        number, date, *optional = der.children(entry)
        extensions = sound_extensions(optional[0]) if optional else []
        values = {each.kind: each.value for each in extensions}
        # RFC 5280, 5.3.3: an entry belongs to the issuer that was last named before it.
        if indirect and _CERTIFICATE_ISSUER in values:
            issuers = _issuers(values[_CERTIFICATE_ISSUER]) or frozenset([about.issuer])
        if der.integer(number) == about.serial and about.issuer in issuers:
            found.append(read_revocation(date, values.get(_REASON), extensions, about))
    return min(found, key=lambda e: (e.reason == REMOVED, e.reason == HOLD, e.at), default=None)


def _entries(data: bytes) -> Iterator[bytes]:
    members = der.children(der.children(data)[0])
    _algorithm, _issuer, *lists = (each for each in members if each[0] == 0x30)
    for entries in lists:
        yield from der.children(entries)


def _issuers(value: bytes) -> frozenset[str]:
    with suppress(ValueError, TypeError):
        return comparable_names(x509.GeneralNames.load(value))
    return frozenset()
