"""Tells whether one XML document is another with its signatures augmented, and nothing more."""

from preservation.basics.errors import UnreadableError
from preservation.evidence.model import Signature
from preservation.formats.xades.canonical import Method, Selection, canonical
from preservation.formats.xades.names import DS, XADES, XADES_141
from preservation.formats.xades.reader import read_signatures
from preservation.formats.xades.structure import (
    is_nested,
    qualifying_properties,
    unsigned_properties,
)
from preservation.formats.xades.tree import Element, Tree, decoded, reading, xades_name, xades_path
from preservation.formats.xades.values import READERS, items_in

_VALUES = {XADES + "CertificateValues", XADES + "RevocationValues"}
_SIGNATURE_STAMP = XADES + "SignatureTimeStamp"
_ARCHIVE_STAMP = XADES_141 + "ArchiveTimeStamp"
_STAMPS = (_SIGNATURE_STAMP, _ARCHIVE_STAMP)
_STAMP_DATA = XADES_141 + "TimeStampValidationData"
_PROPERTIES = {*_VALUES, *_STAMPS, _STAMP_DATA}
# What each added element may hold.
_CHILDREN = {
    **{name: {DS + "CanonicalizationMethod", XADES + "EncapsulatedTimeStamp"} for name in _STAMPS},
    _STAMP_DATA: _VALUES,
    XADES + "CertificateValues": {XADES + "EncapsulatedX509Certificate"},
    XADES + "RevocationValues": {XADES + "CRLValues", XADES + "OCSPValues"},
    XADES + "CRLValues": {XADES + "EncapsulatedCRLValue"},
    XADES + "OCSPValues": {XADES + "EncapsulatedOCSPValue"},
}


def is_augmentation(old: bytes, new: bytes, *, needs_stamp: bool = True) -> bool:
    """Some signatures gained validation data and one archive time-stamp each, which verifies.

    A signature time-stamp may stand before it. Without `needs_stamp`, the data alone will do.
    """
    try:
        with reading("The XML"):
            before, after = Tree(old), Tree(new)
            pairs = enumerate(zip(before.signatures, after.signatures, strict=True))
            augmented = [index for index, pair in pairs if _undo(*pair, needs_stamp)]
            if not augmented or _whole(before) != _whole(after):
                return False
    except UnreadableError:
        return False
    earlier, later = read_signatures(old), read_signatures(new)
    return _none_harmed(earlier, later) and all(
        _new_stamps_verify(earlier[index], later[index]) for index in augmented
    )


def leaves_all_as_it_was(old: bytes, new: bytes) -> bool:
    """Every signature and time-stamp of the old XML verifies as it did."""
    return _none_harmed(read_signatures(old), read_signatures(new))


def _none_harmed(before: list[Signature], after: list[Signature]) -> bool:
    return len(before) == len(after) and all(
        (old.identity, old.data_hash) == (new.identity, new.data_hash)
        and old.signed.fault == new.signed.fault
        and set(old.inner_stamps) <= set(new.inner_stamps)
        for old, new in zip(before, after, strict=True)
    )


def _new_stamps_verify(old: Signature, new: Signature) -> bool:
    added = (
        *new.signature_stamps[len(old.signature_stamps) :],
        *new.archive_stamps[len(old.archive_stamps) :],
    )
    was_read = bool(new.identity)  # or else its stamps are not listed
    return was_read and not any(each.signed.fault for each in added)


def _undo(old: Element, new: Element, needs_stamp: bool) -> bool:
    """Takes a proper augmentation out of `new`. Anything else stays, and so shows as a change."""
    if is_nested(new):
        return False  # a countersignature is archived with the signature that holds it
    added = unsigned_properties(new)[len(unsigned_properties(old)) :]
    if not all(each.tag in _PROPERTIES and _is_plain(each) for each in added):
        return False
    stamps = [each for each in added if each.tag in _STAMPS]
    if stamps:
        in_order = tuple(each.tag for each in stamps) in (_STAMPS, (_ARCHIVE_STAMP,))
        tokens = {len(xades_path([each], "EncapsulatedTimeStamp")) for each in stamps}
        if not in_order or tokens != {1}:
            return False
    elif needs_stamp or not items_in(added):
        return False
    for element in added:
        _remove(element)
    had = qualifying_properties(old)
    for path in (["UnsignedProperties", "UnsignedSignatureProperties"], ["UnsignedProperties"]):
        if not xades_path(had, *path):
            for holder in xades_path(qualifying_properties(new), *path):
                if not (len(holder) or holder.text or holder.tail or holder.attrib):
                    _remove(holder)
    return True


def _is_plain(element: Element) -> bool:
    """It holds its values and nothing that a reader of the XML could take for content."""
    name = xades_name(element)
    if name in READERS:
        READERS[name](decoded(element))
    attributes = ["Algorithm"] if element.tag == DS + "CanonicalizationMethod" else []
    stray_text = element.tail or (element.text and not name.startswith("Encapsulated"))
    if stray_text or element.keys() != attributes:
        return False
    allowed = _CHILDREN.get(element.tag, set())
    return all(child.tag in allowed and _is_plain(child) for child in element)


def _remove(element: Element) -> None:
    parent = element.getparent()
    assert parent is not None
    parent.remove(element)


def _whole(tree: Tree) -> bytes:
    return canonical(Selection(tree.root, is_document=True), Method(comments=True), tree.spend)
