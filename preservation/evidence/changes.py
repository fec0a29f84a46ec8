"""Which later changes a signature tolerates (ISO 32000-1, 12.8.2; EN 319 142-1, 5.4.2.3)."""

from collections.abc import Iterable

from preservation.evidence.check import Check
from preservation.evidence.findings import Indication
from preservation.evidence.model import Change, ChangeKind, Signature

# What keeping a file provable changes. No signature forbids it.
UPKEEP = frozenset({ChangeKind.VALIDATION_DATA, ChangeKind.TIMESTAMP})

# The lowest DocMDP permission that allows each kind; 4 is none.
_PERMISSION_NEEDED = {
    ChangeKind.SIGNATURE: 2,
    ChangeKind.FORM_VALUE: 2,
    ChangeKind.ANNOTATION: 3,
    ChangeKind.FORM_STRUCTURE: 4,
}
_WORTH_A_LOOK = {ChangeKind.ANNOTATION, ChangeKind.FORM_STRUCTURE, ChangeKind.UNCLASSIFIED}


def check_changes(signature: Signature, later: Iterable[Change]) -> Check:
    check = Check()
    for change in later:
        if broken := _broken_rule(signature, change):
            check.fail(
                Indication.FORMAT_FAILURE,
                f"After signing, {change.description}{broken}; "
                f"rely only on the file's first {signature.end} bytes.",
            )
        elif change.kind in _WORTH_A_LOOK and not _expressly_allowed(signature, change):
            check.warnings.append(f"After signing, {change.description}.")
    return check


def _expressly_allowed(signature: Signature, change: Change) -> bool:
    return (signature.permission or 0) >= _PERMISSION_NEEDED.get(change.kind, 4)


def _broken_rule(signature: Signature, change: Change) -> str | None:
    """The end of the sentence that says what forbids the change."""
    if change.kind is ChangeKind.PAGES:
        return ", which no signature allows"
    if change.kind not in _PERMISSION_NEEDED:
        return None
    if signature.permission and not _expressly_allowed(signature, change):
        return f", which the signature forbids (DocMDP P={signature.permission})"
    name = change.field_name
    if name is not None and any(lock.locks(name) for lock in signature.locks):
        return ", though the signature locks it (FieldMDP)"
    return None
