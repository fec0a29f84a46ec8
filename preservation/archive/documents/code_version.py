"""A hash of all the code that reads and judges a document.

When it changes, cached facts no longer hold and every document is judged again.
"""

import hashlib
from pathlib import Path

import asn1crypto
import cryptography
import lxml
import pikepdf

_SOURCES = ("basics/hashing.py", "basics/content.py", "x509", "evidence", "formats")


def _code_version() -> str:
    libraries = [each.__version__ for each in (asn1crypto, cryptography, lxml, pikepdf)]
    state = hashlib.sha256(repr(libraries).encode())
    root = Path(__file__).parents[2]
    for place in map(root.joinpath, _SOURCES):
        for source in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
            state.update(source.read_bytes())
    return state.hexdigest()[:32]


CODE_VERSION = _code_version()  # now, since an upgrade may replace the files under a daemon
