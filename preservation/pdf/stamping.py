"""Prepares a revision: validation data, and room for one document time-stamp that covers it all."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import Any

import pikepdf
from pikepdf import Dictionary, String

from preservation.evidence import crypto
from preservation.evidence.certificate import Certificate
from preservation.evidence.model import ValidationItem
from preservation.evidence.revocation import Crl, OcspResponse
from preservation.pdf.content import Content
from preservation.pdf.increment import Increment
from preservation.pdf.revision import Revision, dictionary, members
from preservation.pdf.syntax import NewStream, Reference

_DSS_KEYS = {Certificate: "/Certs", OcspResponse: "/OCSPs", Crl: "/CRLs"}
_RANGE_PLACEHOLDER = b"[" + b" " * 40 + b"]"
_PRINT_AND_LOCKED = 132  # PDF/A wants annotations printable and not hidden
_SIGNED_AND_APPEND_ONLY = 3


@dataclass(frozen=True)
class Draft:
    """The update, around the gap that its token goes into."""

    base: Content
    head: bytes
    room: int
    tail: bytes

    def imprint(self, name: str) -> bytes:
        state = self.base.hash_state(name, self.base.size)
        state.update(self.head + self.tail)
        return crypto.finish(state)

    def complete(self, token: bytes) -> bytes:
        assert len(token) <= self.room
        return b"%b<%b>%b" % (self.head, token.ljust(self.room, b"\0").hex().encode(), self.tail)


def draft_revision(base: Revision, data: Sequence[ValidationItem], room: int) -> Draft:
    increment = Increment(base)
    gap = b"<" + b"0" * (2 * room) + b">"
    stamp = increment.add(
        {
            "/Type": "/DocTimeStamp",
            "/Filter": "/Adobe.PPKLite",
            "/SubFilter": "/ETSI.RFC3161",
            "/ByteRange": _RANGE_PLACEHOLDER,
            "/Contents": gap,
        }
    )
    catalog = _Edit(increment, base.root)
    _add_field(increment, catalog, base, stamp)
    _add_validation_data(increment, catalog, data)
    _declare_extension(catalog)
    catalog.save()

    update, starts = increment.write()
    gap_start = update.index(b"<0", starts[stamp])
    head, tail = update[:gap_start], update[gap_start + len(gap) :]
    first_length = base.content.size + len(head)
    byte_range = b"[0 %d %d %d]" % (first_length, first_length + len(gap), len(tail))
    head = head.replace(_RANGE_PLACEHOLDER, byte_range.ljust(len(_RANGE_PLACEHOLDER)), 1)
    return Draft(base.content, head, room, tail)


class _Edit:
    """Changes to one dictionary. It is rewritten where it lives, and only if it changed."""

    def __init__(self, increment: Increment, old: Dictionary) -> None:
        self._increment = increment
        self.old = old
        self._changes: dict[str, Any] = {}

    def set(self, key: str, value: Any) -> None:
        self._changes[key] = value

    def append(self, key: str, additions: list[Reference]) -> None:
        old = self.old.get(key)
        if isinstance(old, pikepdf.Stream):  # a lone entry where an array belongs
            self.set(key, [old, *additions])
        else:
            # Always a direct array: an indirect one may be shared, between pages or with a VRI.
            self.set(key, [*members(old), *additions])

    def child(self, key: str) -> "_Edit":
        return _Edit(self._increment, dictionary(self.old.get(key)))

    def save_child(self, key: str, child: "_Edit") -> None:
        if child.old.is_indirect:
            child.save()
        elif child._changes and key in self.old:
            self.set(key, child._entries())
        elif child._changes:
            self.set(key, self._increment.add(child._entries()))

    def save(self) -> None:
        if self._changes:
            self._increment.replace(self.old, self._entries())

    def _entries(self) -> dict[str, Any]:
        return dict(self.old.items()) | self._changes


def _add_field(increment: Increment, catalog: _Edit, base: Revision, stamp: Reference) -> None:
    taken = {field.name.partition(".")[0] for field in base.fields}
    name = next(name for n in count(1) if (name := f"Timestamp{n}") not in taken)
    # TechNote 0006, 2.4: in PDF/A even an invisible signature has an appearance.
    blank = {"/Type": "/XObject", "/Subtype": "/Form", "/BBox": [0, 0, 0, 0], "/Resources": {}}
    widget: dict[str, Any] = {
        "/Type": "/Annot",
        "/Subtype": "/Widget",
        "/FT": "/Sig",
        "/T": String(name),
        "/V": stamp,
        "/F": _PRINT_AND_LOCKED,
        "/Rect": [0, 0, 0, 0],
        "/AP": {"/N": increment.add(NewStream(blank, b""))},
    }
    field = increment.add(widget)
    page = next((page for page, _ in base.pages()), None)
    if page is not None and page.is_indirect:
        widget["/P"] = page
        first_page = _Edit(increment, page)
        first_page.append("/Annots", [field])
        first_page.save()

    form = catalog.child("/AcroForm")
    form.append("/Fields", [field])
    flags = form.old.get("/SigFlags")
    form.set("/SigFlags", _SIGNED_AND_APPEND_ONLY | (flags if isinstance(flags, int) else 0))
    catalog.save_child("/AcroForm", form)


def _add_validation_data(
    increment: Increment, catalog: _Edit, data: Sequence[ValidationItem]
) -> None:
    dss = catalog.child("/DSS")
    for kind, key in _DSS_KEYS.items():
        streams = [
            increment.add(NewStream({"/Filter": "/FlateDecode"}, _compressed(item)))
            for item in data
            if isinstance(item, kind)
        ]
        if streams:
            dss.append(key, streams)
    catalog.save_child("/DSS", dss)


@lru_cache(maxsize=64)
def _compressed(item: ValidationItem) -> bytes:
    """A large CRL goes into many documents."""
    return zlib.compress(item.der)


def _declare_extension(catalog: _Edit) -> None:
    """EN 319 142-1, 5.6. Its entries must be direct objects."""
    extensions = dictionary(catalog.old.get("/Extensions"))
    if "/ESIC" not in extensions:
        declaration = {"/BaseVersion": "/1.7", "/ExtensionLevel": 1}
        catalog.set("/Extensions", dict(extensions.items()) | {"/ESIC": declaration})
