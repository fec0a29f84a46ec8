"""Is a certificate good at the time proved? Its path, dates, algorithms and revocation (5.2.6)."""

from dataclasses import replace
from itertools import pairwise, product

from preservation.basics.errors import UnreadableError
from preservation.evidence.certificates.answers import is_delegate
from preservation.evidence.certificates.paths import Path, broken_constraint, find_paths
from preservation.evidence.certificates.status import RevocationStatus
from preservation.evidence.check import Answer, Check, DataKind, DataNeed, Use, ValidationContext
from preservation.evidence.findings import Fault, Indication, earliest
from preservation.evidence.terms import TrustPurpose
from preservation.evidence.trusted_lists.approval import (
    Approval,
    approval_of,
    listed_paths,
    near_miss,
)
from preservation.evidence.trusted_lists.listing import Listing, ServiceKind
from preservation.evidence.trusted_lists.qualification import (
    is_qualified_certificate,
    is_qualified_stamp,
)
from preservation.text import as_clause, day
from preservation.x509.certificate import (
    OCSP_SIGNING,
    TIME_STAMPING,
    Certificate,
    issued_by,
    why_uncheckable,
)
from preservation.x509.revocation import Crl

# The signer of a CRL has no kind of its own: it stands under the anchor of those it speaks for.
_KIND_BY_ROLE = {"signer": ServiceKind.CA, "attribute": ServiceKind.CA, "TSA": ServiceKind.TSA}
_PURPOSE_BY_ROLE = {
    "signer": TrustPurpose.SIGNERS,
    "attribute": TrustPurpose.SIGNERS,
    "TSA": TrustPurpose.TIMESTAMPS,
}

_SERVICE_PURPOSES = {
    "1.3.6.1.5.5.7.3.1": "TLS servers",
    OCSP_SIGNING: "OCSP",
    TIME_STAMPING: "time-stamping",
}
# TLS clients, and two kinds of server-gated cryptography: web servers have these as well.
_BESIDE_TLS_SERVERS = {"1.3.6.1.5.5.7.3.2", "1.3.6.1.4.1.311.10.3.3", "2.16.840.1.113730.4.1"}


def check_certificate(certificate: Certificate, use: Use, context: ValidationContext) -> Check:
    """The best outcome over all of the certificate's paths."""
    if use.role in _PURPOSE_BY_ROLE:
        context = context.serving(_PURPOSE_BY_ROLE[use.role])
    paths = find_paths(certificate, context.rules.trust, context.pool.certificates)
    listing = context.rules.trust.listing
    # The operator's own anchors come first. A list's lie lower, and could hide a revocation.
    if listing is None or paths[0].anchored:
        check = _best([_check_path(path, use, context) for path in paths])
    else:
        check = _check_by_lists(paths[0], listing, use, context)
    if use.role == "signer":
        check_signing_purpose(certificate, check)
    if listing:
        check.qualified = _is_qualified(certificate, listing, use, context)
    return check


def _best(checks: list[Check]) -> Check:
    """Of those that are equally good today, the one that lasts longest."""
    if len(checks) == 1:
        return checks[0]
    compromised = [each for check in checks for each in check.compromised]

    def flaws(check: Check) -> tuple[bool, bool, int, int, float]:
        assert check.path is not None
        # Another certificate does not make a stolen key sound.
        keys = product(check.path.certificates, compromised)
        evades = not check.compromised and any(one.has_key_of(other) for one, other in keys)
        limit = earliest(check.limits)
        lasts = limit.at.timestamp() if limit else 0
        return evades, check.hopeless, len(check.faults), len(check.needs), -lasts

    return min(checks, key=flaws)


def _check_by_lists(
    unanchored: Path, listing: Listing, use: Use, context: ValidationContext
) -> Check:
    leaf, others = unanchored.certificates[0], context.pool.certificates
    kind, moment = _KIND_BY_ROLE.get(use.role), use.poe or context.now
    checks = []
    for path in listed_paths(leaf, listing, others, kind, moment):
        check, approval = _check_path(path, use, context), approval_of(path, listing, kind, moment)
        approval.hold(use.poe, context, check)
        check.listed_provider = approval.services[0].owner
        # With a row for each ordinary signer, no two documents would share their rows.
        is_ordinary = use.role == "signer" and not leaf.is_ca and not listing.services_of(leaf)
        check.listable += path.certificates[1:] if is_ordinary else path.certificates
        checks.append(check)
    if checks:
        return _best(checks)
    check = _check_path(unanchored, use, context)
    if kind and (hint := near_miss(leaf, listing, others, kind, moment)):
        check.faults[0] = replace(check.faults[0], sentence=f"{hint} {check.faults[0].sentence}")
    return check


def _is_qualified(
    certificate: Certificate, listing: Listing, use: Use, context: ValidationContext
) -> bool:
    others = context.pool.certificates
    if use.role == "TSA" and use.claimed:
        return is_qualified_stamp(certificate, use.claimed, listing, others)
    moment = use.poe or context.now
    return use.role == "signer" and is_qualified_certificate(certificate, moment, listing, others)


def _check_path(path: Path, use: Use, context: ValidationContext) -> Check:
    use = use._replace(anchor=path.top if path.anchored else None)
    check = Check(used=list(path.certificates), path=path)
    leaf = path.certificates[0]
    if path.anchored:
        _check_constraints(path, check)
    else:
        report_unanchored(path, context, check)
    check.require_validity(leaf, use.role, use.poe, context)
    if use.not_before and use.not_before > leaf.not_after:
        check.fail(
            Indication.EXPIRED,
            f"The signature was made after {leaf} expired on {day(leaf.not_after)}; "
            "ask for a new signature.",
        )
    if len(path.certificates) > 1:
        _check_link(leaf, path.certificates[1], use, context, check)
    for (child, ca), (_, issuer) in pairwise(path.links):
        check.absorb(_check_ca(child, ca, issuer, use._replace(role="CA"), context))
    if not path.anchored:
        check.needs += [need for each, _ in path.links for need in _another_issuer_of(each)]
    return check


def _check_ca(
    child: Certificate, ca: Certificate, issuer: Certificate, use: Use, context: ValidationContext
) -> Check:
    check = Check()
    check.require_validity(ca, "CA", use.poe, context)
    _check_link(ca, issuer, use, context, check)
    if check.hopeless and not check.compromised:
        check.needs += _another_issuer_of(child)
    return check


def _another_issuer_of(certificate: Certificate) -> list[DataNeed]:
    """Its address may offer another certificate for the same key: re-issued, or under another root."""
    return (
        [DataNeed(DataKind.ISSUER, certificate, essential=False)] if certificate.issuer_urls else []
    )


def _check_constraints(path: Path, check: Check) -> None:
    leaf = path.certificates[0]
    try:
        broken = broken_constraint(path if leaf.key_info else Path(path.certificates[1:], True))
    except UnreadableError as error:
        check.fail(
            Indication.GENERIC,
            f"This version cannot check the certificate chain of {leaf}: "
            f"{as_clause(str(error))}; check it with another validator.",
        )
        return
    if broken:
        check.fail(
            Indication.CHAIN_CONSTRAINTS_FAILURE,
            f"The certificate chain of {leaf} is not valid: {broken}; ask its issuer.",
        )


def _check_link(
    certificate: Certificate,
    issuer: Certificate,
    use: Use,
    context: ValidationContext,
    check: Check,
) -> None:
    algorithm = issued_by(certificate, issuer)
    assert algorithm is not None, "a path joins only certificates that verify"
    user = f"the certificate {certificate}"
    check.require_algorithm(algorithm, user, context.proved_at(certificate), context)
    if not (certificate.ocsp_no_check and use.role == "responder"):
        check.absorb(check_status(RevocationStatus(certificate, issuer, use, context)))
    elif context.pool.sources(certificate):
        check.absorb(
            RevocationStatus(certificate, issuer, use, context).check_only_for_revocation()
        )


def check_status(status: RevocationStatus) -> Check:
    certificate = status.certificate
    if not certificate.names_status_source and (trusted := _trusted_itself(status)):
        # Trust in its issuer as well must not make it fail, with nowhere to ask.
        trusted.absorb(status.check(_vouch_for, required=False))
        return trusted
    return status.check(_vouch_for, required=not certificate.never_revoked)


def _trusted_itself(status: RevocationStatus) -> Check | None:
    """What it rests on, if the certificate is an anchor or a listed service."""
    certificate, trust = status.certificate, status.context.rules.trust
    if anchor := trust.anchor_for(certificate):
        return Check(anchors=[anchor])
    if trust.listing and (kind := _KIND_BY_ROLE.get(status.use.role)):
        approval = Approval(trust.listing.services_of(certificate), kind)
        if approval.is_accepted(status.moment):
            return Check(listable=[certificate])
    return None


def _vouch_for(answer: Answer, status: RevocationStatus) -> Check:
    """Revocation data is signed too: its signer must be good when the data is proved."""
    context, issuer, signer = status.context, status.issuer, answer.signer
    poe = context.proved_at(answer.source)
    asking_for = status.use.asking_for | {status.certificate}
    made, anchor = answer.statement.this_update, status.use.anchor
    use = Use("responder", poe, made, asking_for=asking_for, anchor=anchor)
    check = Check(used=[answer.source, signer])
    check.require_algorithm(answer.algorithm, f"its {answer.source}", poe, context)
    if issuer != anchor and not context.rules.trust.anchor_for(issuer):
        check.absorb(_check_issuer_still_valid(status, use))
    if signer == issuer or _is_its_own_crl_issuer(answer, status):
        pass
    elif signer in asking_for:
        check.fail(Indication.TRY_LATER, f"{signer} vouches for itself.")
    elif isinstance(answer.source, Crl):
        check.absorb(check_certificate(signer, use, context))
    else:
        _check_responder(signer, issuer, use, context, check)
    check.data_limits += check.limits
    check.data_algorithms |= check.algorithms
    check.limits, check.algorithms = [], set()
    return check


def _check_issuer_still_valid(status: RevocationStatus, use: Use) -> Check:
    """The data may be proved only after the CA's certificate has given way to a re-issued one."""
    context, check = status.context, Check()
    check.require_validity(status.issuer, "CA", use.poe, context)
    if not check.faults:
        return check
    check.needs += _another_issuer_of(status.certificate)
    use = use._replace(role="CA", asking_for=use.asking_for | {status.issuer})
    for twin in context.pool.certificates.with_key_of(status.issuer):
        if twin.is_ca and twin not in use.asking_for:
            other = check_certificate(twin, use, context)
            if not other.faults:
                return other
            check.needs += other.needs
    return check


def _is_its_own_crl_issuer(answer: Answer, status: RevocationStatus) -> bool:
    """A CA may say, in a CRL signer's certificate, that its status is on that signer's own list."""
    signer = answer.signer
    is_named = signer.subject in signer.crl_issuers and isinstance(answer.source, Crl)
    return is_named and signer == status.certificate and status.use.role == "responder"


def _check_responder(
    responder: Certificate, issuer: Certificate, use: Use, context: ValidationContext, check: Check
) -> None:
    """The operator or a trusted list vouches for it, or else the issuer must."""
    trust = context.rules.trust
    check.require_validity(responder, "responder", use.poe, context)
    if responder in trust.responders:
        check.anchors.append(responder)
        for parent in context.known_as(responder.issuer):
            if parent != responder and issued_by(responder, parent):
                check.absorb(
                    RevocationStatus(responder, parent, use, context).check_only_for_revocation()
                )
        return
    if listing := trust.listing:
        approval = Approval(listing.services_of(responder), ServiceKind.RESPONDER)
        if approval.is_accepted(use.poe or context.now) or not is_delegate(responder, issuer):
            approval.hold(use.poe, context, check)
            check.listable += [responder, issuer]
            return
    _check_link(responder, issuer, use, context, check)


def check_signing_purpose(signer: Certificate, check: Check) -> None:
    """RFC 5280, 4.2.1.12. Signers name all sorts of purposes, so only a service's count against one."""
    purposes = signer.purposes or frozenset()
    services = [name for purpose, name in _SERVICE_PURPOSES.items() if purpose in purposes]
    if not services or purposes - _SERVICE_PURPOSES.keys() - _BESIDE_TLS_SERVERS:
        return
    sentence = (
        f"The certificate {signer} is for {' and '.join(services)}, not for signing documents"
    )
    if signer.purposes_are_critical:
        check.fail(Indication.CHAIN_CONSTRAINTS_FAILURE, f"{sentence}; ask for a new signature.")
    else:
        check.warnings.append(f"{sentence}.")


def report_unanchored(path: Path, context: ValidationContext, check: Check) -> None:
    """Why a path reaches no anchor, in words that say what would mend it."""
    top = path.top
    curable = not path.is_whole and bool(top.issuer_urls)
    if mismatch := _trusted_for_another_purpose(path.certificates[0], context):
        sentence = mismatch
    elif path.is_whole:
        sentence = f"The root certificate {top} is not a trust anchor; add it if you trust it."
    elif cause := why_uncheckable(top.der, context.known_as(top.issuer)):
        sentence = (
            f'This version cannot check the signature of "{top.issuer_name}" on {top}: {cause}; '
            "check it with another validator."
        )
    else:
        sentence = (
            f'The certificate of "{top.issuer_name}", which issued {top}, is missing; '
            "supply it, or add it as a trust anchor if you trust it."
        )
    check.faults.append(Fault(Indication.NO_CERTIFICATE_CHAIN_FOUND, sentence, curable))
    if not path.is_whole:
        check.needs.append(DataNeed(DataKind.ISSUER, top, essential=curable))


def _trusted_for_another_purpose(leaf: Certificate, context: ValidationContext) -> str | None:
    trust = context.rules.trust
    path = find_paths(leaf, trust.serving(None), context.pool.certificates)[0]
    if not path.anchored:
        return None
    purposes = " and ".join(sorted(trust.purposes_of(path.top)))
    return (
        f"The certificate {path.top} is trusted, but for another purpose ({purposes}); "
        f"if you trust it for this one too, run `trust add FILE --for {trust.purpose}`."
    )
