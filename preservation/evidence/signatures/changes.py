"""Which later changes a signature tolerates (ISO 32000-1, 12.8.2; EN 319 142-1, 5.4.2.3)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import Enum, auto

from preservation.evidence.check import Check
from preservation.evidence.findings import Indication
from preservation.evidence.model import Change, ChangeKind, Evidence, Kind, Signature

# What keeping a file provable changes. No signature forbids it.
UPKEEP = frozenset({ChangeKind.VALIDATION_DATA, ChangeKind.TIMESTAMP})


class _Outcome(Enum):
    PASSES = auto()
    WARNS = auto()
    UNKNOWN = auto()
    FAILS = auto()


PASSES, WARNS, UNKNOWN, FAILS = _Outcome

# With no DocMDP, and under P=1, P=2 and P=3.
_OUTCOMES = {
    ChangeKind.VALIDATION_DATA: (PASSES, PASSES, PASSES, PASSES),
    ChangeKind.TIMESTAMP: (PASSES, PASSES, PASSES, PASSES),
    ChangeKind.METADATA: (PASSES, PASSES, PASSES, PASSES),
    ChangeKind.SIGNATURE: (PASSES, FAILS, PASSES, PASSES),
    ChangeKind.HIDDEN_TEXT: (WARNS, FAILS, WARNS, WARNS),
    ChangeKind.FORM_VALUE: (PASSES, FAILS, PASSES, PASSES),
    ChangeKind.OVERWRITTEN: (WARNS, FAILS, WARNS, WARNS),
    ChangeKind.RESAVED: (PASSES, WARNS, PASSES, PASSES),
    ChangeKind.WINDOW: (PASSES, FAILS, WARNS, WARNS),
    ChangeKind.ANNOTATION: (WARNS, FAILS, FAILS, WARNS),
    ChangeKind.EMPTY_SIGNATURE_FIELD: (WARNS, FAILS, WARNS, WARNS),
    ChangeKind.NEW_FIELD: (WARNS, FAILS, FAILS, FAILS),
    ChangeKind.FIELD_LOOK: (WARNS, FAILS, WARNS, WARNS),
    ChangeKind.SMALL_SIZE: (WARNS, FAILS, WARNS, WARNS),
    ChangeKind.PAGES: (FAILS, FAILS, FAILS, FAILS),
    ChangeKind.UNCLAIMED: (UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN),
}


def check_changes(signature: Signature, later: Iterable[Change]) -> Check:
    check = Check()
    advice = f"rely only on the file's first {signature.end} bytes."
    for change in as_seen_by_signer(later):
        outcome, cause = _outcome(signature, change)
        if outcome is WARNS:
            check.warnings.append(f"After signing, {change.description}.")
        elif outcome is not PASSES:
            indication = Indication.FORMAT_FAILURE if outcome is FAILS else Indication.GENERIC
            check.fail(indication, f"After signing, {change.description}, {cause}; {advice}")
    return check


def as_seen_by_signer(later: Iterable[Change]) -> Iterator[Change]:
    """A field's first change after a signature tells whether the signer saw a value in it.

    If not, correcting the field is only more filling in. If so, filling it in after it was
    emptied still replaces what was signed.
    """
    first_kinds: dict[str | None, ChangeKind] = {}
    for change in later:
        if change.kind in (ChangeKind.FORM_VALUE, ChangeKind.OVERWRITTEN):
            yield replace(change, kind=first_kinds.setdefault(change.field_name, change.kind))
        else:
            yield change


def _outcome(signature: Signature, change: Change) -> tuple[_Outcome, str]:
    """With the clause that says why it does not pass, in case it does not."""
    outcomes = _OUTCOMES[change.kind]
    outcome, name = outcomes[signature.permission or 0], change.field_name
    if outcomes[0] is FAILS:
        return FAILS, "which no signature allows"
    if outcome is FAILS:
        return FAILS, f"which the signature forbids (DocMDP P={signature.permission})"
    if name is not None and any(lock.locks(name) for lock in signature.locks):
        return FAILS, "though the signature locks it (FieldMDP)"
    return outcome, "so it may no longer show what was signed"


def last_flaw(evidence: Evidence) -> int:
    """The end of the last revision that has a broken signature or a doubtful change, or 0.

    A change is doubtful if a signature does not allow it, or if it gives a warning and no one has
    signed after it. In a file without a signature, no one vouches for any change.
    """
    signatures = [each for each in evidence.signatures if each.kind is not Kind.DOCUMENT_TIMESTAMP]
    if evidence.fault or not signatures:
        return evidence.size
    flaws = [each.end for each in evidence.signatures if each.signed.intact is False]
    signed_up_to = max(each.end for each in signatures)
    changes = [change for change in evidence.changes if change.kind not in UPKEEP]
    for signature in signatures:
        for change in as_seen_by_signer(each for each in changes if each.end > signature.end):
            check = check_changes(signature, [change])
            if check.faults or (check.warnings and change.end > signed_up_to):
                flaws.append(change.end)
    return max(flaws, default=0)
