"""Reads an update back, to tell whether it is a revision such as the archive makes."""

from preservation.basics.errors import PreservationError
from preservation.evidence.model import Kind
from preservation.evidence.signatures.changes import UPKEEP
from preservation.formats.interface import SignedFile


class UnsoundRevisionError(PreservationError):
    pass


def read_back(before: SignedFile, update: bytes) -> SignedFile:
    """The document with the update, if that is validation data, a stamp over every byte, or both.

    Augmenting an embedded XML signature counts as validation data, where the standard allows it.
    """
    after = read_revision(before, update)
    for change in after.evidence.changes[len(before.evidence.changes) :]:
        if change.kind not in UPKEEP:
            raise UnsoundRevisionError(f"with it, {change.description}")
    return after


def read_revision(before: SignedFile, update: bytes) -> SignedFile:
    """As `read_back`, whatever else the update has."""
    after = before.extended(update)
    if not before.file_type.appends:
        return after  # only its format can compare two whole files, and has done so
    old, new = before.evidence, after.evidence
    if len(new.signatures) == len(old.signatures):
        gained = (new.positions.keys() - old.positions.keys()) | (new.in_dss - old.in_dss)
        if not gained or new.remarks != old.remarks:
            raise UnsoundRevisionError("it adds neither a time-stamp nor sound validation data")
        return after
    stamp = new.signatures[-1] if len(new.signatures) == len(old.signatures) + 1 else None
    if stamp is None or stamp.kind is not Kind.DOCUMENT_TIMESTAMP:
        raise UnsoundRevisionError("it does not add exactly one document time-stamp")
    if stamp.end != new.size:
        raise UnsoundRevisionError("its time-stamp does not cover every byte")
    if stamp.signed.fault:
        raise UnsoundRevisionError(
            f"its time-stamp does not verify ({stamp.signed.fault.indication})"
        )
    return after
