"""The level of a signature, and why it is not higher (EN 319 142-1, table 1; EN 319 142-2).

A level says what the file holds, not whether it is trusted or still valid: that is the verdict.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from preservation.evidence.certificates.answers import has_status
from preservation.evidence.check import Check, ValidationPool
from preservation.evidence.model import Kind, Signature, ValidationItem, XmlTrait
from preservation.evidence.signatures.assessments import Assessment
from preservation.evidence.signatures.judgement import Judgement

CADES = "ETSI.CAdES.detached"
_CMS_PROFILE = ("adbe.pkcs7.detached", "adbe.pkcs7.sha1")

# Attributes of EN 319 122-1 that table 1 does not list, and so forbids.
_NOT_IN_BASELINE = (
    "signing-time",
    "countersignature",
    "content-hints",
    "content-identifier",
    "content-reference",
    "mime-type",
    "signer-location",
    "complete-certificate-references",
    "complete-revocation-references",
    "certificate-values",
    "revocation-values",
    "archive-time-stamp-v3",
)


@dataclass(frozen=True)
class Level:
    name: str | None  # None if the signature fits no profile
    why_not_higher: tuple[str, ...] = ()


def level_of(assessment: Assessment, judgement: Judgement) -> Level:
    """That of a signature in an attached PDF goes by what the attachment itself holds."""
    signature, (judgement, _) = assessment.signature, judgement.source_of(assessment)
    if assessment.stamp:
        return Level(None)
    if signature.signed.signer is None:
        return Level(None, ("It cannot be read.",))
    if signature.kind is Kind.XADES:
        return _xades_level(assessment, judgement)
    if signature.sub_filter != CADES:
        name = "CMS" if signature.sub_filter in _CMS_PROFILE else None
        return Level(name, (f"Its SubFilter is {signature.sub_filter or 'absent'}, not {CADES}.",))
    if reasons := _against_cades(signature):
        return Level(None, tuple(reasons))
    progress = _progress(assessment, judgement)
    if reasons := _against_baseline(signature):
        return Level(_extended_level(signature, progress), tuple(reasons))
    return progress


def _extended_level(signature: Signature, progress: Level) -> str:
    if progress.name == "B-LTA":
        return "E-LTV"
    has_policy = "signature-policy-identifier" in signature.traits
    return "E-EPES" if has_policy and "/Reason" not in signature.traits else "E-BES"


def _against_cades(signature: Signature) -> list[str]:
    """What the baseline and the extended profiles both require."""
    has = signature.traits
    required = ("content-type", "message-digest", "/Filter")
    reasons = [f"It lacks {name}." for name in required if name not in has]
    if "content-type" in has and "id-data" not in has:
        reasons.append("Its content-type is not id-data.")
    if has.isdisjoint({"signing-certificate", "signing-certificate-v2"}):
        reasons.append("It lacks a signing-certificate attribute.")
    if "/Cert" in has:
        reasons.append("It has /Cert.")
    if "encapsulated" in has:
        reasons.append("Its CMS is not detached.")
    if {"commitment-type-indication", "/Reason"} <= has:
        reasons.append("It has both /Reason and a commitment type.")
    if "bad-range" in has:
        reasons.append("Its byte range does not cover its whole revision.")
    return reasons


def _against_baseline(signature: Signature) -> list[str]:
    has = signature.traits
    reasons = [f"It has the attribute {name}." for name in _NOT_IN_BASELINE if name in has]
    if "/M" not in has:
        reasons.append("It lacks /M, the claimed time of signing.")
    if "certificates" not in has:
        reasons.append("Its CMS lacks the signer's certificate.")
    if {"signature-policy-identifier", "/Reason"} <= has:
        reasons.append("It has both /Reason and a signature policy.")
    if any(digest.hash == "md5" for digest in signature.signed.digests):
        reasons.append("It uses MD5.")
    return reasons


def _xades_level(assessment: Assessment, judgement: Judgement) -> Level:
    """The same ladder. An archive time-stamp or a document time-stamp may be its last rung."""
    if XmlTrait.QUALIFIED not in assessment.signature.traits:
        return Level(None, ("It is a plain XML signature, without signed XAdES properties.",))
    archive = [each for each in assessment.archive_stamps if each.token.signed.intact]
    # Each stamp that could prove it, with the validation data under that stamp.
    later = [(each.check, list(each.token.covers)) for each in archive]
    for each in _later_stamps(assessment, judgement):
        later.append((each.check, _held_by(judgement, each.signature.end)))
    own = [each for each in assessment.inner_stamps if each not in assessment.archive_stamps]
    checks = [assessment.check, *(each.check for each in own)]
    if not any(stamp.token.signed.intact for stamp in assessment.signature_stamps):
        if not later:
            return Level("B-B", ("No time-stamp covers it.",))
        checks.append(later.pop(0)[0])
    if missing := _missing(checks, _held_by(judgement)):
        return Level("B-T", tuple(missing))
    if any(not _missing(checks, covered) for _, covered in later):
        return _archival_level(_later_stamps(assessment, judgement), judgement)
    return Level("B-LT", ("No archive or document time-stamp covers its validation data.",))


def _later_stamps(assessment: Assessment, judgement: Judgement) -> list[Assessment]:
    return [
        each
        for each in judgement.assessments
        if each.stamp and each.signature.end >= assessment.signature.position
        if each.signature.signed.intact
    ]


def _progress(assessment: Assessment, judgement: Judgement) -> Level:
    evidence = judgement.evidence
    later = _later_stamps(assessment, judgement)
    has_own = any(stamp.token.signed.intact for stamp in assessment.signature_stamps)
    if not has_own and not later:
        return Level("B-B", ("No time-stamp covers it.",))
    # With no stamp of its own, the first document time-stamp gives the signature its time.
    checks = assessment.checks if has_own else [*assessment.checks, later.pop(0).check]
    if not evidence.in_dss:
        return Level("B-T", ("The file has no DSS.",))
    if later and not _missing(checks, _held_by(judgement, later[-1].signature.end)):
        return _archival_level(later, judgement)
    if missing := _missing(checks, _held_by(judgement)):
        return Level("B-T", tuple(missing))
    return Level("B-LT", ("No document time-stamp covers its validation data.",))


def _archival_level(stamps: list[Assessment], judgement: Judgement) -> Level:
    """EN 319 142-1, 6.3 x: a document time-stamp covers the validation data of those before it."""
    if len(stamps) > 1:
        held = _held_by(judgement, stamps[-1].signature.end)
        if missing := _missing([each.check for each in stamps[:-1]], held):
            return Level("B-LT", ("An earlier document time-stamp is not complete.", *missing))
    return Level("B-LTA")


def _held_by(judgement: Judgement, end: int | None = None) -> list[ValidationItem]:
    """Under a stamp that ends there, or else anywhere in the file."""
    end = judgement.evidence.size + 1 if end is None else end
    return [item for item, at in judgement.positions.items() if at <= end]


def _missing(checks: list[Check], held: Iterable[ValidationItem]) -> list[str]:
    """The validation data for these checks that is not among what is held."""
    pool = ValidationPool(dict.fromkeys(held, 0))
    exempt = {certificate for check in checks for certificate in check.exempt}
    reasons = []
    for path in dict.fromkeys(filter(None, (check.path for check in checks))):
        if not path.is_whole:
            reasons.append(f'It lacks the certificate of "{path.top.issuer_name}".')
        for certificate, issuer in path.links:
            if issuer not in pool.positions and not (path.anchored and issuer == path.top):
                reasons.append(f"It lacks the certificate {issuer}.")
            is_exempt = certificate.never_revoked or certificate in exempt
            if not (is_exempt or has_status(certificate, issuer, pool)):
                reasons.append(f"It lacks revocation data for {certificate}.")
    return list(dict.fromkeys(reasons))
