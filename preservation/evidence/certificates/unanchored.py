"""Why a path reaches no anchor, in words that say what would mend it."""

from preservation.evidence.certificates.paths import Path, find_paths
from preservation.evidence.check import Check, DataKind, DataNeed, ValidationContext
from preservation.evidence.findings import Fault, Indication
from preservation.x509.certificate import Certificate, why_uncheckable


def report_unanchored(path: Path, context: ValidationContext, check: Check) -> None:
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
