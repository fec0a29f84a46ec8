"""Reads the certificates and CRLs that an operator keeps in files and folders."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from preservation import text
from preservation.basics.errors import UnreadableError, UsageError
from preservation.evidence.model import ValidationItem
from preservation.x509 import der
from preservation.x509.certificate import Certificate, read_certificates
from preservation.x509.revocation import read_revocation_data

SANDBOX_ORGANISATION = "Preservation sandbox (no legal value)"

# In a folder, a file with one of these endings must be readable. Others may be notes.
_ENDINGS = {".pem", ".crt", ".cer", ".der", ".p7b", ".p7c", ".crl", ".ocsp"}
_BEGIN = re.compile(rb"-----BEGIN (?:[A-Z0-9 ]*CERTIFICATE|PKCS7)-----")
_BODY = re.compile(rb"[A-Za-z0-9+/=\s]+-----END")


def is_sandbox(certificate: Certificate) -> bool:
    return certificate.organisation == SANDBOX_ORGANISATION


def read_anchors(paths: Iterable[Path]) -> list[Certificate]:
    """PEM, DER or PKCS#7. One that is silently missed would change verdicts, so it is an error."""
    anchors = []
    for path in paths:
        if not path.exists():  # it may come from the command line, and not from the settings
            raise UsageError(f"{path} does not exist; check the path.")
        found = [item for item in read_supplied([path]) if isinstance(item, Certificate)]
        if not found and not path.is_dir():
            raise UsageError(f"{path} holds no certificate; give one as PEM, DER or PKCS#7.")
        anchors += found
    return anchors


def require_whole(paths: Iterable[Path]) -> None:
    """A bundle that was cut short or garbled would otherwise yield just its other certificates."""
    for file in (file for path in paths for file in _files(path)):
        data = _narrowed(file.read_bytes())
        for number, block in enumerate(_BEGIN.split(data)[1:], 1):
            if not _BODY.match(block):
                raise UsageError(
                    f"{file}: Its certificate {number} is cut short or garbled; get a sound copy."
                )


def read_supplied(paths: Iterable[Path]) -> list[ValidationItem]:
    items = []
    for path in paths:
        if not path.exists():
            raise UsageError(f"{path} does not exist; restore it, or correct the settings.")
        for file in _files(path):
            try:
                items += read_validation_data(file.read_bytes())
            except OSError as error:
                raise UsageError(f"{file} cannot be read ({error.strerror}).") from error
            except UnreadableError as error:
                if file == path or file.suffix.lower() in _ENDINGS:
                    raise UsageError(
                        f"{file}: {error}; give certificates as PEM, DER or PKCS#7."
                    ) from error
    return items


def _files(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    for file in sorted(path.rglob("*")):
        hidden = any(part.startswith(".") for part in file.relative_to(path).parts)
        if file.is_file() and not hidden:
            yield file


def _narrowed(data: bytes) -> bytes:
    """PEM that was saved as UTF-16 becomes ASCII."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or data[1:2] == b"\0":
        with suppress(UnicodeError):
            return text.decode(data).encode()
    return data


def read_validation_data(data: bytes) -> list[ValidationItem]:
    items: list[ValidationItem] = []
    with der.reading("The file"):
        for value in der.unarmour(_narrowed(data)):
            try:
                items += read_certificates(value)
            except UnreadableError as error:
                try:
                    items.append(read_revocation_data(value))
                except UnreadableError:
                    raise error from None
    return items
