"""Why a document needs a person, and whether a person can still save it.

This sorts the to-do list and never changes a verdict. In doubt a document counts as savable, since
only one that is not can be acknowledged.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from preservation.basics.errors import BlockedError, UnsupportedEncryptionError
from preservation.evidence.check import Check, DataKind
from preservation.evidence.findings import Fault, Indication, gravest
from preservation.evidence.plan import Plan
from preservation.evidence.signatures.assessments import Assessment, Stamp
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.terms import UNOPENABLE_KEY, Cause, State, TrustPurpose
from preservation.x509.certificate import Certificate, fingerprint

_UNTRUSTED = Indication.NO_CERTIFICATE_CHAIN_FOUND
_FINAL_CAUSES = {
    Indication.HASH_FAILURE: Cause.ALTERED,
    Indication.SIG_CRYPTO_FAILURE: Cause.ALTERED,
    Indication.FORMAT_FAILURE: Cause.ALTERED,
    Indication.GENERIC: Cause.UNVERIFIABLE,
    Indication.SIGNED_DATA_NOT_FOUND: Cause.UNVERIFIABLE,
    Indication.REVOCATION_OUT_OF_BOUNDS_NO_POE: Cause.DATA_GONE,
    Indication.TRY_LATER: Cause.DATA_GONE,
}


class ChainTop(NamedTuple):
    """The highest certificate of a chain that reaches no anchor for this purpose."""

    certificate: Certificate
    purpose: TrustPurpose
    is_root: bool
    is_needed: bool  # trusting it is a step towards saving a proof


@dataclass(frozen=True)
class Diagnosis:
    cause: str | None  # as `Cause.of` reads it
    tops: tuple[ChainTop, ...]
    caveat: str = ""  # follows a reason whose remedy would not be enough


def diagnose(judgement: Judgement, plan: Plan) -> Diagnosis:
    if plan.state is not State.UNPROVEN and not plan.rescue:
        return Diagnosis(None, _tops(judgement, []))
    hopeful = _stamps_that_may_count(judgement)
    proof = hopeful[-1].token.time if hopeful else None
    lost, needed = {}, []
    for number, subject in enumerate(judgement.subjects):
        if fault := _lasting_fault(subject, judgement, proof):
            lost[number] = fault
        elif faults := subject.check.faults:
            needed.append(subject.check)
            if any(each.indication.is_for_want_of_proof for each in faults):
                needed += [each.check for each in hopeful]
    # While one signature can still be saved, another's loss must not hide that.
    if lost and not needed and not plan.rescue:
        worst = min(lost.values(), key=lambda each: each.indication.rank)
        is_hidden = judgement.fault is not None and judgement.fault.indication is _UNTRUSTED
        caveat = f" That alone would not make it pass. {worst.sentence}" if is_hidden else ""
        return Diagnosis(_final_key(worst.indication, lost), _tops(judgement, []), caveat)
    tops = _tops(judgement, needed)
    lacks_only_trust = not plan.rescue and any(each.is_needed for each in tops)
    return Diagnosis(Cause.UNTRUSTED if lacks_only_trust else Cause.MISSING_DATA, tops)


def cause_of_block(error: BlockedError) -> str | None:
    """None if a person may be able to lift it."""
    return UNOPENABLE_KEY if isinstance(error, UnsupportedEncryptionError) else None


def _final_key(worst: Indication, lost: dict[int, Fault]) -> str:
    """It changes when another signature is lost, or one is lost in another way."""
    otherwise = Cause.NO_PROOF if worst.is_for_want_of_proof else Cause.INVALID
    faults = " ".join(f"{number}={fault.indication}" for number, fault in lost.items())
    return f"{_FINAL_CAUSES.get(worst, otherwise)}:{fingerprint(faults.encode())[:8]}"


def _stamps_that_may_count(judgement: Judgement) -> list[Stamp]:
    """Those that do not count, but would with more trust or data. Newest first."""
    now = judgement.now
    failing = [each for each in judgement.stamps if not each.time and each.token.time]
    hopeful: list[Stamp] = []
    # Of two in the same second, the later one in the file comes first.
    for stamp in sorted(failing, key=lambda each: each.token.time or now)[::-1]:
        proof = hopeful[-1].token.time if hopeful else None
        if all(_may_be_lifted(each, stamp.check, proof, now) for each in stamp.check.faults):
            hopeful.append(stamp)
    return hopeful


def _lasting_fault(
    subject: Assessment, judgement: Judgement, proof: datetime | None
) -> Fault | None:
    faults = filter(None, [*subject.check.faults, judgement.fault_of(subject)])
    now = judgement.now
    return gravest(each for each in faults if not _may_be_lifted(each, subject.check, proof, now))


def _may_be_lifted(fault: Fault, check: Check, proof: datetime | None, now: datetime) -> bool:
    """`proof` is the earliest time that a stamp may yet prove."""
    if fault.indication is _UNTRUSTED:
        return True
    if fault.indication is Indication.NO_SIGNING_CERTIFICATE_FOUND:
        return check.path is None  # the certificate can be supplied
    if fault.indication.is_for_want_of_proof:
        if proof and (fault.since is None or proof <= fault.since):
            return True
        if _is_expiry_of_ca(fault, check, now):
            return True
    return fault.curable and not _is_data_gone(check, now)


def _is_expiry_of_ca(fault: Fault, check: Check, now: datetime) -> bool:
    """A re-issued CA certificate mends that, for as long as the one below it is valid."""
    if check.path is None or fault.indication is not Indication.OUT_OF_BOUNDS_NO_POE:
        return False
    leaf, *cas = check.path.certificates
    return leaf.not_after > now and any(each.not_after == fault.since for each in cas)


def _is_data_gone(check: Check, now: datetime) -> bool:
    """A CA need not answer for an expired certificate. Under an untrusted root, that is untried."""
    is_trusted = check.path is not None and check.path.anchored
    lacking = [each for each in check.needs if each.essential and each.kind is DataKind.STATUS]
    return is_trusted and any(each.certificate.not_after <= now for each in lacking)


def _tops(judgement: Judgement, needed: list[Check]) -> tuple[ChainTop, ...]:
    tops: dict[tuple[str, TrustPurpose], ChainTop] = {}
    for check, purpose in _checks(judgement):
        if check.path and any(each.indication is _UNTRUSTED for each in check.faults):
            path, key = check.path, (check.path.top.fingerprint, purpose)
            if key not in tops or not tops[key].is_needed:
                is_root = path._replace(anchored=False).is_whole
                is_needed = any(check is each for each in needed)
                tops[key] = ChainTop(path.top, purpose, is_root, is_needed)
    return tuple(tops[key] for key in sorted(tops))


def _checks(judgement: Judgement) -> Iterator[tuple[Check, TrustPurpose]]:
    for each in judgement.all_assessments:
        if each.stamp is None:
            yield each.check, TrustPurpose.SIGNERS
    yield from ((each.check, TrustPurpose.TIMESTAMPS) for each in judgement.stamps)
