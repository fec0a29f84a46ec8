"""Is a certificate good at the time proved? Its path, dates, algorithms and revocation (5.2.6)."""

from dataclasses import replace

from preservation.evidence.answers import Answer, is_delegate
from preservation.evidence.certificate import Certificate, issued_by
from preservation.evidence.check import Check, Inquiry, Need, Use, Want
from preservation.evidence.findings import Fault, Indication
from preservation.evidence.listing import Listing, ServiceKind
from preservation.evidence.paths import Path, broken_constraint, find_paths
from preservation.evidence.qualification import is_qualified_certificate, is_qualified_stamp
from preservation.evidence.revocation import Crl
from preservation.evidence.standing import Standing, listed_paths, near_miss, standing_of
from preservation.evidence.status import Status
from preservation.evidence.terms import TrustPurpose
from preservation.text import day

# The signer of a CRL has no kind of its own: it stands under the anchor of those it speaks for.
_KIND_BY_ROLE = {"signer": ServiceKind.CA, "attribute": ServiceKind.CA, "TSA": ServiceKind.TSA}
_PURPOSE_BY_ROLE = {
    "signer": TrustPurpose.SIGNERS,
    "attribute": TrustPurpose.SIGNERS,
    "TSA": TrustPurpose.TIMESTAMPS,
}


def check_certificate(certificate: Certificate, use: Use, inquiry: Inquiry) -> Check:
    """The best outcome over all of the certificate's paths."""
    if use.role in _PURPOSE_BY_ROLE:
        inquiry = inquiry.serving(_PURPOSE_BY_ROLE[use.role])
    paths = find_paths(certificate, inquiry.rules.trust, inquiry.pool.certificates)
    listing = inquiry.rules.trust.listing
    # The operator's own anchors come first. A list's lie lower, and could hide a revocation.
    if listing is None or paths[0].anchored:
        check = _best([_check_path(path, use, inquiry) for path in paths])
    else:
        check = _check_by_lists(paths[0], listing, use, inquiry)
    if listing:
        check.qualified = _is_qualified(certificate, listing, use, inquiry)
    return check


def _best(checks: list[Check]) -> Check:
    return min(checks, key=lambda check: (check.hopeless, len(check.faults), len(check.wants)))


def _check_by_lists(unanchored: Path, listing: Listing, use: Use, inquiry: Inquiry) -> Check:
    leaf, others = unanchored.certificates[0], inquiry.pool.certificates
    kind, moment = _KIND_BY_ROLE.get(use.role), use.proved or inquiry.now
    checks = []
    for path in listed_paths(leaf, listing, others, kind, moment):
        check, standing = _check_path(path, use, inquiry), standing_of(path, listing, kind, moment)
        standing.hold(use.proved, inquiry, check)
        check.listed_provider = standing.services[0].owner
        # With a row for each ordinary signer, no two documents would share their rows.
        is_ordinary = use.role == "signer" and not leaf.is_ca and not listing.services_of(leaf)
        check.listable += path.certificates[1:] if is_ordinary else path.certificates
        checks.append(check)
    if checks:
        return _best(checks)
    check = _check_path(unanchored, use, inquiry)
    if kind and (hint := near_miss(leaf, listing, others, kind, moment)):
        check.faults[0] = replace(check.faults[0], sentence=f"{hint} {check.faults[0].sentence}")
    return check


def _is_qualified(certificate: Certificate, listing: Listing, use: Use, inquiry: Inquiry) -> bool:
    others = inquiry.pool.certificates
    if use.role == "TSA" and use.claimed:
        return is_qualified_stamp(certificate, use.claimed, listing, others)
    moment = use.proved or inquiry.now
    return use.role == "signer" and is_qualified_certificate(certificate, moment, listing, others)


def _check_path(path: Path, use: Use, inquiry: Inquiry) -> Check:
    use = use._replace(anchor=path.top if path.anchored else None)
    check = Check(used=list(path.certificates), path=path)
    leaf = path.certificates[0]
    if not path.anchored:
        _report_unanchored(path, inquiry, check)
    elif broken := broken_constraint(path if leaf.key_info else Path(path.certificates[1:], True)):
        check.fail(
            Indication.CHAIN_CONSTRAINTS_FAILURE,
            f"The certificate chain of {leaf} is not valid: {broken}; ask its issuer.",
        )
    check.hold_validity(leaf, use.role, use.proved, inquiry)
    if use.not_before and use.not_before > leaf.not_after:
        check.fail(
            Indication.EXPIRED,
            f"The signature was made after {leaf} expired on {day(leaf.not_after)}; "
            "ask for a new signature.",
        )
    for certificate, issuer in path.links:
        if certificate == leaf:
            _check_link(certificate, issuer, use, inquiry, check)
        else:
            check.hold_validity(certificate, "CA", use.proved, inquiry)
            _check_link(certificate, issuer, use._replace(role="CA"), inquiry, check)
    return check


def _report_unanchored(path: Path, inquiry: Inquiry, check: Check) -> None:
    top = path.top
    curable = not path.is_whole and bool(top.issuer_urls)
    if mismatch := _trusted_for_another_purpose(path.certificates[0], inquiry):
        sentence = mismatch
    elif path.is_whole:
        sentence = f"The root certificate {top} is not a trust anchor; add it if you trust it."
    else:
        sentence = (
            f'The certificate of "{top.issuer_name}", which issued {top}, is missing; '
            "supply it, or add it as a trust anchor if you trust it."
        )
    check.faults.append(Fault(Indication.NO_CERTIFICATE_CHAIN_FOUND, sentence, curable))
    if not path.is_whole:
        check.wants.append(Want(Need.ISSUER, top, essential=curable))


def _trusted_for_another_purpose(leaf: Certificate, inquiry: Inquiry) -> str | None:
    trust = inquiry.rules.trust
    path = find_paths(leaf, trust.serving(None), inquiry.pool.certificates)[0]
    if not path.anchored:
        return None
    purposes = " and ".join(sorted(trust.purposes_of(path.top)))
    return (
        f"The certificate {path.top} is trusted, but for another purpose ({purposes}); "
        f"if you trust it for this one too, run `trust add FILE --for {trust.purpose}`."
    )


def _check_link(
    certificate: Certificate, issuer: Certificate, use: Use, inquiry: Inquiry, check: Check
) -> None:
    algorithm = issued_by(certificate, issuer)
    assert algorithm is not None, "a path joins only certificates that verify"
    user = f"the certificate {certificate}"
    check.hold_algorithm(algorithm, user, inquiry.proved_at(certificate), inquiry)
    exempt = certificate.never_revoked or (certificate.ocsp_no_check and use.role == "responder")
    if not exempt:
        status = Status(certificate, issuer, use, inquiry)
        check.absorb(status.check(_vouch_for))


def _vouch_for(answer: Answer, status: Status) -> Check:
    """Revocation data is signed too: its signer must be good when the data is proved."""
    inquiry, issuer, signer = status.inquiry, status.issuer, answer.signer
    proved = inquiry.proved_at(answer.source)
    asking_for = status.use.asking_for | {status.certificate}
    made, anchor = answer.statement.this_update, status.use.anchor
    use = Use("responder", proved, made, asking_for=asking_for, anchor=anchor)
    check = Check(used=[answer.source, signer])
    check.hold_algorithm(answer.algorithm, f"its {answer.source}", proved, inquiry)
    if issuer != anchor and not inquiry.rules.trust.anchor_for(issuer):
        check.hold_validity(issuer, "CA", proved, inquiry)
    if signer == issuer:
        pass
    elif signer in asking_for:
        check.fail(Indication.TRY_LATER, f"{signer} vouches for itself.")
    elif isinstance(answer.source, Crl):
        check.absorb(check_certificate(signer, use, inquiry))
    else:
        _check_responder(signer, issuer, use, inquiry, check)
    check.data_limits += check.limits
    check.data_algorithms |= check.algorithms
    check.limits, check.algorithms = [], set()
    return check


def _check_responder(
    responder: Certificate, issuer: Certificate, use: Use, inquiry: Inquiry, check: Check
) -> None:
    """A trusted list vouches for it, or else the issuer must."""
    check.hold_validity(responder, "responder", use.proved, inquiry)
    if listing := inquiry.rules.trust.listing:
        standing = Standing(listing.services_of(responder), ServiceKind.RESPONDER)
        if standing.is_accepted(use.proved or inquiry.now) or not is_delegate(responder, issuer):
            standing.hold(use.proved, inquiry, check)
            check.listable += [responder, issuer]
            return
    _check_link(responder, issuer, use, inquiry, check)
