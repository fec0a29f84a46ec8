"""Distinguished names and addresses: for people, and in a form that compares (RFC 5280, 7)."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from posixpath import normpath
from urllib.parse import quote, unquote_to_bytes, urlsplit

from asn1crypto import core, x509

from preservation.text import printable
from preservation.x509 import der

_BETWEEN_PARTS = "\x1e"
_COMMON_NAME = b"\x06\x03\x55\x04\x03"
_ASCII_TEXT = re.compile(rb"[\x0c\x13][\x01-\x7f]([ -~]+)")  # a short UTF8String or PrintableString
_DEFAULT_PORTS = {"http": 80, "https": 443, "ldap": 389, "ldaps": 636, "ftp": 21}
_RESERVED = re.compile(r"([:/?#\[\]@!$&'()*+,;=])")


@lru_cache(maxsize=4096)
def comparable_name(name: bytes) -> str:
    return _BETWEEN_PARTS.join(map(_comparable_part, der.children(name)))


def name_below(parent: str, part: x509.RelativeDistinguishedName) -> str:
    """The full name of a distribution point that is named relative to its CRL's issuer."""
    return parent + _BETWEEN_PARTS + _comparable_part(part.untag().dump())


@lru_cache(maxsize=4096)
def _comparable_part(part: bytes) -> str:
    """Archives have stored hashes of this form, so it must not change where asn1crypto gives one."""
    pairs = [der.children(pair) for pair in der.children(part)]
    if len(pairs) == 1 and (plain := _plain_common_name(*pairs[0])):
        return plain
    if len({kind for kind, _ in pairs}) == len(pairs):  # of two with one type, it keeps only one
        with suppress(ValueError, TypeError, AttributeError):
            return str(x509.RelativeDistinguishedName.load(part).hashable)
    # It also refuses right-to-left text beside digits or Latin letters, and newer characters.
    return repr(sorted((der.oid(kind), _prepared(value)) for kind, value in pairs))


def _plain_common_name(kind: bytes = b"", value: bytes = b"", *surplus: bytes) -> str | None:
    """What asn1crypto gives for one in ASCII, much sooner. Each signer has another."""
    if kind != _COMMON_NAME or surplus or not (text := _ascii_text(value)) or text.isspace():
        return None
    return f"common_name:  {'  '.join(text.lower().split())} "


def _ascii_text(value: bytes) -> str | None:
    found = _ASCII_TEXT.fullmatch(value)
    return found[1].decode() if found and value[1] == len(found[1]) else None


def _prepared(value: bytes) -> str:
    """RFC 4518, in short. What is not text can still match itself byte for byte."""
    text = _text(value)
    if text is None:
        return f"#{value.hex()}"
    return " " + " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _text(value: bytes) -> str | None:
    if plain := _ascii_text(value):
        return plain
    with suppress(ValueError, TypeError):
        if isinstance(text := core.load(value).native, str):
            return text
    return None


def comparable_uri(uri: str) -> str:
    """RFC 5280, 7.4: the case of scheme and host, escapes, dot segments and default ports."""
    try:
        parts = urlsplit(unicodedata.normalize("NFC", uri))
        host = (parts.hostname or "").encode("idna").decode()
        port = parts.port or _DEFAULT_PORTS.get(parts.scheme)
    except ValueError:
        return uri
    path = _same_escapes(parts.path or "/")
    path = normpath(path) + "/" * path.endswith("/")
    user = parts.netloc.rpartition("@")[0]
    return f"{parts.scheme}://{user}@{host}:{port}{path}?{_same_escapes(parts.query)}"


def _same_escapes(text: str) -> str:
    """A reserved character means something else when it is escaped. Any other does not."""
    pieces = _RESERVED.split(text)
    pieces[::2] = [quote(unquote_to_bytes(each), safe="") for each in pieces[::2]]
    return "".join(pieces)


def comparable_names(names: Iterable[x509.GeneralName]) -> frozenset[str]:
    def comparable(name: x509.GeneralName) -> str:
        if name.name == "directory_name":
            return comparable_name(name.chosen.untag().dump())
        if name.name == "uniform_resource_identifier":
            return comparable_uri(_uri(name))
        written = name.chosen.contents
        return f"{name.name} {(written.lower() if name.name == 'dns_name' else written).hex()}"

    return frozenset(map(comparable, names))


def urls_among(names: Iterable[x509.GeneralName]) -> tuple[str, ...]:
    """As they are written."""
    uris = (_uri(name) for name in names if name.name == "uniform_resource_identifier")
    return tuple(uri for uri in uris if "://" in uri[:12])


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def _uri(name: x509.GeneralName) -> str:
    return printable(name.chosen.contents.decode("utf-8", "replace").strip())


def display_name(name: bytes) -> str:
    parts = name_parts(name)
    return parts.get("2.5.4.3") or ", ".join(parts.values()) or "unnamed"


@lru_cache(maxsize=1024)
def name_parts(name: bytes) -> dict[str, str]:
    parts = {}
    for group in der.children(name):
        for pair in der.children(group):
            kind, value = der.children(pair)
            text = _text(value) or der.contents(value).decode("utf-8", "replace")
            parts[der.oid(kind)] = printable(text[:200])
    return parts
