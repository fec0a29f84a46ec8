"""Nothing unchecked is stored, and nothing unchecked is adopted."""

from collections.abc import Sequence

from preservation.basics.errors import PreservationError
from preservation.evidence.check import Rules
from preservation.evidence.model import Kind, Signature, ValidationItem
from preservation.evidence.signatures.changes import UPKEEP
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.walk import judge
from preservation.formats.interface import SignedFile
from preservation.formats.registry import file_type_of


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
    if not file_type_of(before.content).appends:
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


def require_no_harm(
    before: Judgement, after: Judgement, rules: Rules, known: Sequence[ValidationItem]
) -> None:
    """`known` is the outside data that `after` was judged with."""
    has_new_stamp = len(after.assessments) > len(before.assessments)
    if has_new_stamp and after.protecting is not after.assessments[-1]:
        raise UnsoundRevisionError("its time-stamp does not count")
    positions, end = after.evidence.positions, after.evidence.size
    if lost := [item for item in before.to_embed if positions.get(item, end + 1) > end]:
        raise UnsoundRevisionError(f"{len(lost)} items of its validation data cannot be read back")
    # Bad news that came in meanwhile, such as a revocation, is not the revision's doing.
    if _harmed(before, after) and (
        name := _harmed(judge(before.evidence, rules, after.now, known), after)
    ):
        raise UnsoundRevisionError(f'"{name}" would no longer pass')


def _harmed(before: Judgement, after: Judgement) -> str | None:
    """A signature that only waits for newer data than the new stamp has come to no harm."""
    lost = {_key(each.signature) for each in after.all_assessments if each.check.hopeless}
    for each in before.all_assessments:
        if not each.check.hopeless and _key(each.signature) in lost:
            return each.signature.field_name
    return None


def _key(signature: Signature) -> Signature | tuple[str, str]:
    """An XML signature is still the same one when it has been augmented."""
    return (signature.field_name, signature.identity) if signature.identity else signature
