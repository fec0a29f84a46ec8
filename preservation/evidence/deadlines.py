"""The dates by which something must have been done, so that no proof is lost."""

from collections.abc import Iterator

from preservation.evidence.check import Check, DataKind, DataNeed
from preservation.evidence.findings import Limit
from preservation.evidence.signatures.judgement import Judgement, is_savable


def stamp_deadlines(judgement: Judgement) -> list[Limit]:
    """When something that holds, or may yet hold, is lost unless another stamp covers it."""
    now, protecting = judgement.now, judgement.protecting
    limits = judgement.limits_of(is_savable)
    limits += [each.horizon(now, judgement.policy) for each in judgement.outermost_stamps]
    if protecting and not protecting.poe and judgement.has_uncovered_data:
        # What is known of a signer is not looked up again once the certificate has expired.
        signers = (
            each.signature.signed.signer for each in judgement.subjects if is_savable(each.check)
        )
        limits += [
            Limit(signer.not_after, f"the revocation data for {signer} can no longer be had")
            for signer in signers
            if signer and signer.not_after > now
        ]
    return limits


def missing_data(judgement: Judgement) -> Iterator[tuple[DataNeed, Check]]:
    """What the verdict hangs on, and can be had only until its certificate expires."""
    for check in judgement.undecided:
        lacks_issuer = check.path is not None and not check.path.is_whole
        needed = [
            each
            for each in check.needs
            if each.essential or (lacks_issuer and each.kind is DataKind.ISSUER)
        ]
        lacking = [each for each in needed if each.kind is not DataKind.NEWER_STATUS]
        if not lacking and any(fault.curable for fault in check.faults):
            lacking = needed  # under strict rules, the data that there is may be too old
        yield from ((need, check) for need in lacking if need.certificate.not_after > judgement.now)
