"""Where a file was last tampered with. Trust, policy and time do not come into it."""

from preservation.evidence.model import Evidence, Kind
from preservation.evidence.signatures.changes import UPKEEP, as_seen_by_signer, check_changes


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
