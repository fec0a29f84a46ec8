"""Reads the certificates and CRLs that an operator keeps in files and folders."""

import codecs
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from preservation import text
from preservation.errors import UnreadableError, UsageError
from preservation.evidence import der
from preservation.evidence.certificate import Certificate, read_certificates
from preservation.evidence.model import ValidationItem
from preservation.evidence.revocation import read_revocation_data

SANDBOX_ORGANISATION = "Preservation sandbox (no legal value)"

# In a folder, a file with one of these endings must be readable. Others may be notes.
_ENDINGS = {".pem", ".crt", ".cer", ".der", ".p7b", ".p7c", ".crl", ".ocsp"}


def is_sandbox(certificate: Certificate) -> bool:
    return certificate.organisation == SANDBOX_ORGANISATION


def read_anchors(paths: Iterable[Path]) -> list[Certificate]:
    """PEM, DER or PKCS#7. One that is silently missed would change verdicts, so it is an error."""
    anchors = []
    for path in paths:
        found = [item for item in read_supplied([path]) if isinstance(item, Certificate)]
        if not found and not path.is_dir():
            raise UsageError(f"{path} holds no certificate; give one as PEM, DER or PKCS#7.")
        anchors += found
    return anchors


def read_supplied(paths: Iterable[Path]) -> list[ValidationItem]:
    items = []
    for path in paths:
        if not path.exists():
            raise UsageError(f"{path} does not exist; restore it, or correct the settings.")
        for file in _files(path):
            try:
                items += _read(file.read_bytes())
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


def _read(data: bytes) -> list[ValidationItem]:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or data[1:2] == b"\0":
        with suppress(UnicodeError):
            data = text.decode(data).encode()
    items: list[ValidationItem] = []
    with der.reading("The file"):
        for value in der.unarmour(data):
            try:
                items += read_certificates(value)
            except UnreadableError as error:
                try:
                    items.append(read_revocation_data(value))
                except UnreadableError:
                    raise error from None
    return items
