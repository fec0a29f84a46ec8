"""The dates by which something must have been done, so that no proof is lost."""

from collections.abc import Iterator

from preservation.evidence.check import Check, DataKind, DataNeed
from preservation.evidence.findings import Limit
from preservation.evidence.signatures.assessments import Assessment
from preservation.evidence.signatures.judgement import Judgement, is_savable
from preservation.x509.certificate import Certificate


def stamp_deadlines(judgement: Judgement) -> list[Limit]:
    """When something that holds, or may yet hold, is lost unless another stamp covers it."""
    horizons = (
        each.horizon(judgement.now, judgement.policy) for each in judgement.outermost_stamps
    )
    return [*judgement.limits_of(is_savable), *horizons, *data_deadlines(judgement)]


def data_deadlines(judgement: Judgement) -> list[Limit]:
    """A signer's revocation data must be kept by then: CAs forget a certificate that has expired."""
    subjects = [each for each in judgement.subjects if is_savable(each.check)]
    if (protecting := judgement.protecting) is None:
        subjects = [each for each in subjects if _rests_on_outside_data(each, judgement)]
    elif protecting.poe or not judgement.has_uncovered_data:
        return []
    return [
        Limit(signer.not_after, f"the revocation data for {signer} can no longer be had")
        for each in subjects
        if (signer := each.signature.signed.signer) and signer.not_after > judgement.now
    ]


def _rests_on_outside_data(subject: Assessment, judgement: Judgement) -> bool:
    """Without a proof of existence, the end of the certificate is its deadline anyway."""
    held = judgement.source_of(subject)[0].positions
    data = (item for item in subject.check.used if not isinstance(item, Certificate))
    return subject.poe is not None and any(item not in held for item in data)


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
