"""A hash of all the code that reads and judges a document, without its comments.

When it changes, cached facts no longer hold and every document is judged again.
"""

import hashlib
import re
from importlib.metadata import version
from pathlib import Path

_SOURCES = ("basics/hashing.py", "basics/content.py", "x509", "evidence", "formats")
_LIBRARIES = ("asn1crypto", "cryptography", "lxml", "pikepdf", "pyHanko", "pyhanko-certvalidator")

# Parsing all that code would slow each start. A test holds this against Python's own parser.
_COMMENT_OR_STRING = re.compile(
    r"""
    ^[ ]* "{3} .*? "{3} $    # a docstring
    | \# [^\n]*              # a comment
    | ( "{3} .*? "{3} | " (?:[^"\\]|\\.)* " | ' (?:[^'\\]|\\.)* ' )
    """,
    re.VERBOSE | re.MULTILINE | re.DOTALL,
)


def without_comments(source: str) -> str:
    lines = _COMMENT_OR_STRING.sub(r"\1", source).splitlines()
    return "\n".join(filter(None, map(str.rstrip, lines)))


def code_files() -> list[Path]:
    places = map(Path(__file__).parents[2].joinpath, _SOURCES)
    return [file for place in places for file in sorted(place.rglob("*.py")) or [place]]


def _code_version() -> str:
    state = hashlib.sha256(repr(list(map(version, _LIBRARIES))).encode())
    for file in code_files():
        state.update(without_comments(file.read_text("utf-8")).encode())
    return state.hexdigest()[:32]


CODE_VERSION = _code_version()  # now, since an upgrade may replace the files under a daemon
