"""Prepares a revision: validation data, alone or with room for a document time-stamp over it all."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

from preservation.basics import hashing
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.evidence.model import ValidationItem
from preservation.formats.pdf.dss import stored_items
from preservation.formats.pdf.embedded.reembedding import replacement
from preservation.formats.pdf.revision import PdfRevision
from preservation.formats.pdf.syntax.objects import NewStream, Reference, Stream
from preservation.formats.pdf.syntax.writer import Verbatim
from preservation.formats.pdf.update_writer import Increment
from preservation.x509.certificate import Certificate
from preservation.x509.revocation import Crl, OcspResponse

_DSS_KEYS = {Certificate: "/Certs", OcspResponse: "/OCSPs", Crl: "/CRLs"}
_RANGE_PLACEHOLDER = b"[" + b" " * 40 + b"]"
_PRINT_AND_LOCKED = 132  # PDF/A wants annotations printable and not hidden
_SIGNED_AND_APPEND_ONLY = 3
_COMPRESSED: WeakKeyDictionary[ValidationItem, bytes] = WeakKeyDictionary()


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
        return hashing.finish(state)

    def complete(self, token: bytes) -> bytes:
        assert len(token) <= self.room
        return b"%b<%b>%b" % (self.head, token.ljust(self.room, b"\0").hex().encode(), self.tail)


@dataclass(frozen=True)
class XmlUpkeep:
    """What a revision holds for XML signatures."""

    files: Sequence[tuple[Stream, bytes]] = ()  # each embedded file with its new data
    vri: Mapping[str, Sequence[ValidationItem]] = field(default_factory=dict)  # by VRI key
    has_signed_form: bool = False


def draft_revision(
    base: PdfRevision, data: Sequence[ValidationItem], room: int, xml: XmlUpkeep | None = None
) -> Draft:
    xml = xml or XmlUpkeep()
    increment = Increment(base)
    gap = b"<" + b"0" * (2 * room) + b">"
    stamp = increment.add(
        {
            "/Type": "/DocTimeStamp",
            "/Filter": "/Adobe.PPKLite",
            "/SubFilter": "/ETSI.RFC3161",
            "/ByteRange": Verbatim(_RANGE_PLACEHOLDER),
            "/Contents": Verbatim(gap),
        }
    )
    catalog = _Edit(increment, base, base.trailer["/Root"])
    _add_field(increment, catalog, base, stamp)
    _add_validation_data(increment, catalog, base, data, xml.vri)
    _declare_extensions(catalog, ["/ESIC", "/ESIX"] if xml.has_signed_form else ["/ESIC"])
    catalog.save()
    for stream, augmented in xml.files:
        increment.replace(stream.owner, replacement(base, stream, augmented))

    update, starts = increment.write()
    gap_start = update.index(b"<0", starts[stamp])
    head, tail = update[:gap_start], update[gap_start + len(gap) :]
    first_length = base.content.size + len(head)
    byte_range = b"[0 %d %d %d]" % (first_length, first_length + len(gap), len(tail))
    head = head.replace(_RANGE_PLACEHOLDER, byte_range.ljust(len(_RANGE_PLACEHOLDER)), 1)
    return Draft(base.content, head, room, tail)


def data_revision(base: PdfRevision, data: Sequence[ValidationItem]) -> bytes:
    increment = Increment(base)
    catalog = _Edit(increment, base, base.trailer["/Root"])
    _add_validation_data(increment, catalog, base, data, {})
    _declare_extensions(catalog, ["/ESIC"])
    catalog.save()
    return increment.write()[0]


class _Edit:
    """Changes to one dictionary. It is rewritten where it lives, and only if it changed."""

    def __init__(self, increment: Increment, base: PdfRevision, old: Any) -> None:
        self._increment = increment
        self.base = base
        self.old = {} if isinstance(base.resolve(old), Stream) else base.dictionary(old)
        is_indirect = isinstance(old, Reference) and isinstance(base.resolve(old), dict)
        self._reference: Reference | None = old if is_indirect else None
        self._changes: dict[str, Any] = {}

    def set(self, key: str, value: Any) -> None:
        self._changes[key] = value

    def append(self, key: str, additions: list[Reference]) -> None:
        old = self.old.get(key)
        if isinstance(self.base.resolve(old), Stream):  # a lone entry where an array belongs
            self.set(key, [old, *additions])
        else:
            # Always a direct array: an indirect one may be shared, between pages or with a VRI.
            self.set(key, [*self.base.array(old), *additions])

    def child(self, key: str) -> "_Edit":
        return _Edit(self._increment, self.base, self.old.get(key))

    def save_child(self, key: str, child: "_Edit") -> None:
        if child._reference and child.old:  # some writers use one empty dictionary for everything
            child.save()
        elif child._changes and isinstance(self.old.get(key), dict):
            self.set(key, child._entries())
        elif child._changes:
            self.set(key, self._increment.add(child._entries()))

    def save(self) -> None:
        if self._reference is None:
            raise UnreadableError("It is damaged: its catalog is no object. Get a sound copy.")
        if self._changes:
            self._increment.replace(self._reference, self._entries())

    def _entries(self) -> dict[str, Any]:
        return self.old | self._changes


def _add_field(increment: Increment, catalog: _Edit, base: PdfRevision, stamp: Reference) -> None:
    taken = {each.name.partition(".")[0] for each in base.field_tree}
    name = next(name for n in count(1) if (name := f"Timestamp{n}") not in taken)
    # TechNote 0006, 2.4: in PDF/A even an invisible signature has an appearance.
    blank = {"/Type": "/XObject", "/Subtype": "/Form", "/BBox": [0, 0, 0, 0], "/Resources": {}}
    widget: dict[str, Any] = {
        "/Type": "/Annot",
        "/Subtype": "/Widget",
        "/FT": "/Sig",
        "/T": name.encode(),
        "/V": stamp,
        "/F": _PRINT_AND_LOCKED,
        "/Rect": [0, 0, 0, 0],
        "/AP": {"/N": increment.add(NewStream(blank, b""))},
    }
    reference = increment.add(widget)
    if page := _first_sound_page(base):
        widget["/P"] = page
        first_page = _Edit(increment, base, page)
        first_page.append("/Annots", [reference])
        first_page.save()

    form = catalog.child("/AcroForm")
    form.append("/Fields", [reference])
    flags = base.get(form.old, "/SigFlags")
    form.set("/SigFlags", _SIGNED_AND_APPEND_ONLY | (flags if isinstance(flags, int) else 0))
    catalog.save_child("/AcroForm", form)


def _first_sound_page(base: PdfRevision) -> Reference | None:
    """Viewers may each read a damaged page in their own way, which writing it anew would end."""
    for number in base.page_tree.index_of:
        found = base.lookup(number)
        if found and found.damage is None and isinstance(found.value, dict):
            return found.reference
    return None


def _add_validation_data(
    increment: Increment,
    catalog: _Edit,
    base: PdfRevision,
    data: Sequence[ValidationItem],
    vri: Mapping[str, Sequence[ValidationItem]],
) -> None:
    dss = catalog.child("/DSS")
    # EN 319 142-1, 5.4.2.3: whatever a VRI lists is in the store's own arrays too.
    streams: dict[ValidationItem, Any] = dict(stored_items(base)) if vri else {}
    listed = [item for items in vri.values() for item in items if item not in streams]
    new = dict.fromkeys([*data, *listed])
    for kind, key in _DSS_KEYS.items():
        added = {
            item: increment.add(NewStream({"/Filter": "/FlateDecode"}, _compressed(item)))
            for item in new
            if isinstance(item, kind)
        }
        if added:
            dss.append(key, list(added.values()))
            streams.update(added.items())
    entries = dss.child("/VRI")
    for key, items in vri.items():
        if f"/{key}" not in entries.old or any(item in new for item in items):
            entries.set(f"/{key}", _vri_entry(items, streams))
    dss.save_child("/VRI", entries)
    catalog.save_child("/DSS", dss)


def _vri_entry(
    items: Sequence[ValidationItem], streams: Mapping[ValidationItem, Any]
) -> dict[str, Any]:
    arrays = {
        key.removesuffix("s"): [streams[item] for item in items if isinstance(item, kind)]
        for kind, key in _DSS_KEYS.items()
    }
    return {key: array for key, array in arrays.items() if array}


def _compressed(item: ValidationItem) -> bytes:
    """A large CRL goes into many documents."""
    if item not in _COMPRESSED:
        _COMPRESSED[item] = zlib.compress(item.der)
    return _COMPRESSED[item]


def _declare_extensions(catalog: _Edit, names: list[str]) -> None:
    """EN 319 142-1, 5.6; EN 319 142-2, 6.3.4. The entries must be direct objects."""
    extensions = catalog.child("/Extensions").old
    declaration = {"/BaseVersion": "/1.7", "/ExtensionLevel": 1}
    if missing := {name: declaration for name in names if name not in extensions}:
        catalog.set("/Extensions", extensions | missing)
