"""Whose word counts on a certificate's status: its issuer's, or that of a delegate or anchor."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from itertools import chain, permutations

from preservation.evidence.certificates.paths import CertificateIndex, Trust, find_paths
from preservation.evidence.check import Answer, ValidationPool
from preservation.evidence.trusted_lists.approval import Approval, listed_paths
from preservation.evidence.trusted_lists.listing import ServiceKind
from preservation.x509.certificate import OCSP_SIGNING, Certificate, issued_by, why_uncheckable
from preservation.x509.distribution import ALL_REASONS
from preservation.x509.revocation import Crl, OcspResponse, RevocationData, signature_of, statement


def answers_for(
    certificate: Certificate, issuer: Certificate, pool: ValidationPool, trust: Trust
) -> list[Answer]:
    key = certificate, issuer, trust.purpose
    if key not in pool.answers:
        answers = list(_signed_statements(certificate, issuer, pool, trust))
        pool.answers[key] = [*answers, *_deltas_with_bases(answers)] if answers[1:] else answers
    return pool.answers[key]


def _deltas_with_bases(answers: list[Answer]) -> Iterator[Answer]:
    """RFC 5280, 6.3.3 c and i to k. What the base lists stands, unless it is a hold that is lifted."""
    lists = [(each.source, each) for each in answers if isinstance(each.source, Crl)]
    for (newer, delta), (older, base) in permutations(lists, 2):
        if newer.updates(older) and delta.signer == base.signer:
            before, said = base.statement, delta.statement
            if before.revoked_at is None or (before.on_hold and said.lifts_hold):
                yield replace(delta, statement=replace(said, covers=before.covers), base=base)


def _signed_statements(
    certificate: Certificate, issuer: Certificate, pool: ValidationPool, trust: Trust
) -> Iterator[Answer]:
    for source in pool.sources(certificate):
        said = statement(source, certificate, issuer)
        if said is None:
            continue
        if isinstance(source, Crl):
            signers = _crl_signers(source, issuer, pool.certificates, trust)
        else:
            signers = chain(
                _responders(source, issuer, pool.certificates.issued_under(issuer.subject)),
                _listed_responders(source, issuer, trust, said.this_update),
                filter(source.names_as_signer, trust.responders),
            )
        for signer in signers:
            if algorithm := signature_of(source, signer):
                yield Answer(source, said, signer, algorithm)
                if signer == issuer:
                    break


@lru_cache(maxsize=4096)
def _responders(
    response: OcspResponse, issuer: Certificate, candidates: tuple[Certificate, ...]
) -> tuple[Certificate, ...]:
    """RFC 6960, 4.2.2.2."""
    named = filter(response.names_as_signer, (issuer, *candidates))
    return tuple(each for each in named if each == issuer or is_delegate(each, issuer))


def is_delegate(responder: Certificate, issuer: Certificate) -> bool:
    return OCSP_SIGNING in (responder.purposes or ()) and bool(issued_by(responder, issuer))


def _listed_responders(
    response: OcspResponse, issuer: Certificate, trust: Trust, made: datetime
) -> Iterator[Certificate]:
    """A trusted list may name a responder that the issuer never certified."""
    for service in trust.listing.responders_for(issuer) if trust.listing else ():
        approved = Approval([service], ServiceKind.RESPONDER).is_accepted(made)
        if approved and response.names_as_signer(service.certificate):
            yield service.certificate


def _crl_signers(
    crl: Crl, issuer: Certificate, others: CertificateIndex, trust: Trust
) -> Iterator[Certificate]:
    """RFC 5280, 6.3.3 f: another key may sign the list if it stands under the same root."""

    def roots(certificate: Certificate) -> set[bytes]:
        paths = find_paths(certificate, trust, others)
        paths += listed_paths(certificate, trust.listing, others) if trust.listing else []
        return {path.top.key_info for path in paths}

    signs_itself = crl.issuer == issuer.subject and issuer.may("crl_sign")
    if signs_itself:
        yield issuer
    for each in others.named(crl.issuer):
        is_another = not (signs_itself and each.has_key_of(issuer))
        if is_another and each.may("crl_sign") and roots(each) & roots(issuer):
            yield each


def why_refused(source: RevocationData, certificate: Certificate, issuer: Certificate) -> str:
    """What follows "the CRL" or "the OCSP response", if it gives no answer."""
    if isinstance(source, Crl) and source.unknown_extension:
        return f"has the critical extension {source.unknown_extension}, which this version lacks"
    signers = [issuer]
    if isinstance(source, OcspResponse):
        signers = list(filter(source.names_as_signer, (issuer, *source.certificates)))
    if problem := uncheckable(source.signed_part, signers):
        return problem
    if statement(source, certificate, issuer) is None:
        return "is for other certificates" if isinstance(source, Crl) else "does not know it"
    if not signers:
        return "does not come with its responder's certificate"
    signer = next((each for each in signers if signature_of(source, each)), None)
    if signer is None:
        return "does not verify"
    if signer != issuer and not is_delegate(signer, issuer):
        return (
            f"is signed by {signer}, which is no delegate of its CA; if you trust that "
            "responder, run `trust add FILE --for ocsp`"
        )
    if isinstance(source, Crl) and not issuer.may("crl_sign"):
        return f"is signed by {issuer}, which is not for signing CRLs"
    return "is dated in the future"


def uncheckable(structure: bytes, signers: Iterable[Certificate]) -> str | None:
    """What this version lacks is not the CA's fault."""
    cause = why_uncheckable(structure, signers)
    return cause and f"cannot be checked by this version: {cause}"


def has_status(certificate: Certificate, issuer: Certificate, pool: ValidationPool) -> bool:
    """Whether the pool speaks of it for every reason, whoever signed that and whenever."""
    sources = pool.sources(certificate)
    said = list(filter(None, (statement(each, certificate, issuer) for each in sources)))
    covered = frozenset().union(*(each.covers for each in said))
    return covered == ALL_REASONS or any(each.revoked_at for each in said)
