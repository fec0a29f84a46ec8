"""The certificates and revocation data that stand inside a signature's elements."""

from collections.abc import Callable, Iterable
from contextlib import suppress

from preservation.basics.errors import UnreadableError
from preservation.evidence.model import ValidationItem
from preservation.formats.xades.tree import Element, decoded
from preservation.x509.certificate import Certificate, read_certificate
from preservation.x509.revocation import read_crl, read_ocsp

READERS: dict[str, Callable[[bytes], ValidationItem]] = {
    "X509Certificate": read_certificate,
    "X509CRL": read_crl,
    "EncapsulatedX509Certificate": read_certificate,
    "EncapsulatedCRLValue": read_crl,
    "EncapsulatedOCSPValue": read_ocsp,
}


def items_in(elements: Iterable[Element]) -> list[ValidationItem]:
    """One bad entry must not spoil the others. If it was needed, the judgement will miss it."""
    found = []
    for element in elements:
        for holder in element.iter(*(f"{{*}}{name}" for name in READERS)):
            with suppress(UnreadableError):
                found.append(READERS[holder.tag.rpartition("}")[2]](decoded(holder)))
    return found


def certificates_in(elements: Iterable[Element]) -> list[Certificate]:
    return [item for item in items_in(elements) if isinstance(item, Certificate)]
