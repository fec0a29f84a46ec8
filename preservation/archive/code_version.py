"""A hash of all the code that reads and judges a document.

When it changes, cached facts no longer hold and every document is judged again.
"""

import hashlib
from pathlib import Path

import asn1crypto
import cryptography
import lxml
import pikepdf

_PACKAGES = ("evidence", "pdf", "xades")


def _code_version() -> str:
    libraries = [each.__version__ for each in (asn1crypto, cryptography, lxml, pikepdf)]
    state = hashlib.sha256(repr(libraries).encode())
    root = Path(__file__).parent.parent
    for package in _PACKAGES:
        for source in sorted((root / package).rglob("*.py")):
            state.update(source.read_bytes())
    return state.hexdigest()[:32]


CODE_VERSION = _code_version()  # now, since an upgrade may replace the files under a daemon
