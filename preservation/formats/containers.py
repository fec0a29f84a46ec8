"""Tells containers by their first bytes. One that holds a PDF is not a PDF with junk in front."""

import re
from functools import lru_cache
from typing import NamedTuple


class Container(NamedTuple):
    name: str
    is_signed: bool

    @property
    def sentence(self) -> str:
        if self.is_signed:
            return (
                f"It is {self.name}, not a PDF, and the signature around its content cannot be "
                "judged or renewed here. Keep it with a tool for that format; if the PDF inside has "
                "a signature of its own, take that PDF out and add it."
            )
        return f"It is {self.name}, not a PDF; unpack it and add the PDFs inside."


_CMS = Container("a CMS container (.p7m)", is_signed=True)
ZIP = Container("a ZIP archive", is_signed=False)

_SIGNS = [
    (rb"PK\x03\x04.{26}mimetype.{0,64}etsi\.asic", Container("an ASiC container", True)),
    (rb"PK\x03\x04", ZIP),
    # A ContentInfo of signed data, or of time-stamped data (RFC 5544).
    (rb"\x30.{1,5}\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02", _CMS),
    (rb"\x30.{1,5}\x06[\x09\x0b]\x2a\x86\x48\x86\xf7\x0d\x01", Container("a CMS envelope", True)),
    (rb"\s*-----BEGIN (?:PKCS7|CMS)|MI[\w+/]{1,5}(?:CSqGSIb3DQEH|KoZIhvcNAQc|qhkiG9w0BBw)", _CMS),
    (rb"\s*-----BEGIN PGP SIG", Container("an OpenPGP signature", True)),
    (
        rb"[\w-]+: (?:(?!%PDF).)*(?:multipart/signed|pkcs7-mime)",
        Container("an S/MIME message", True),
    ),
    (rb"\x1f\x8b\x08", Container("a gzip file", False)),
    (rb"7z\xbc\xaf\x27\x1c", Container("a 7z archive", False)),
    (rb"Rar!\x1a\x07", Container("a RAR archive", False)),
    (rb"(?!%PDF).{257}ustar", Container("a tar archive", False)),
    (rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", Container("an Office or Outlook file", False)),
]


@lru_cache(maxsize=64)  # each step of a renewal asks for the document's format
def container_of(head: bytes) -> Container | None:
    return next((kind for sign, kind in _SIGNS if re.match(sign, head, re.DOTALL)), None)
