"""Was a certificate or a time-stamp qualified at its time?

The list has the last word (TS 119 612, 5.5.9.2): it may add to, or take back, what a certificate
says of itself. Whether the key was in a qualified device is not assessed.
"""

from datetime import UTC, datetime
from functools import lru_cache

from asn1crypto import x509

from preservation.basics.errors import UnreadableError
from preservation.evidence.certificates.paths import CertificateIndex, broken_constraint
from preservation.evidence.trusted_lists.approval import approval_of, listed_paths
from preservation.evidence.trusted_lists.listing import Criterion, Listing, Period, ServiceKind
from preservation.x509 import der
from preservation.x509.certificate import TIME_STAMPING, Certificate

_EIDAS = datetime(2016, 6, 30, 22, tzinfo=UTC)

_POLICIES = "2.5.29.32"
_STATEMENTS = "1.3.6.1.5.5.7.1.3"
_TYPE_STATEMENT = "0.4.0.1862.1.6"

_COMPLIANCE = "statement:0.4.0.1862.1.1"
_OTHER_LAW = "statement:0.4.0.1862.1.7"  # qualified, but not in the EU (EN 319 412-5, 4.2.4)
_OLDER_POLICIES = {"policy:0.4.0.1456.1.1", "policy:0.4.0.1456.1.2"}  # said the same before eIDAS
_USE_BY_TYPE = {
    "type:0.4.0.1862.1.6.1": "signature",
    "type:0.4.0.1862.1.6.2": "seal",
    "type:0.4.0.1862.1.6.3": "web",
}
_USE_BY_QUALIFIER = {
    "QCForESig": "signature",
    "QCForESeal": "seal",
    "QCForLegalPerson": "seal",
    "QCForWSA": "web",
}


def is_qualified_stamp(
    tsa: Certificate, time: datetime, listing: Listing, others: CertificateIndex
) -> bool:
    periods = _qualified_periods(tsa, ServiceKind.TSA, time, listing, others)
    return bool(periods) and TIME_STAMPING in (tsa.purposes or ())


def is_qualified_certificate(
    signer: Certificate, used: datetime, listing: Listing, others: CertificateIndex
) -> bool:
    """For signatures or seals, both when it was issued and when it was used."""
    try:
        traits = _traits(signer)
    except UnreadableError:
        return False
    claims = _COMPLIANCE in traits and _OTHER_LAW not in traits
    claims |= signer.not_before < _EIDAS and bool(traits & _OLDER_POLICIES)
    return all(
        _agree(_qualified_periods(signer, ServiceKind.CA, moment, listing, others), traits, claims)
        for moment in (signer.not_before, used)
    )


def _qualified_periods(
    leaf: Certificate,
    kind: ServiceKind,
    moment: datetime,
    listing: Listing,
    others: CertificateIndex,
) -> list[Period]:
    return [
        period
        for path in listed_paths(leaf, listing, others, kind, moment)
        if not broken_constraint(path)
        for period in approval_of(path, listing, kind, moment).periods_at(moment)
        if period.qualified
    ]


def _agree(periods: list[Period], traits: frozenset[str], claims: bool) -> bool:
    """One key may be listed as several services. All that cover this use must say yes."""
    opinions = set()
    for period in periods:
        said = {name for name, criterion in period.qualifiers if _meets(criterion, traits)}
        uses = (
            {use for qualifier, use in _USE_BY_QUALIFIER.items() if qualifier in said}
            or {use for trait, use in _USE_BY_TYPE.items() if trait in traits}
            or {"signature"}
        )
        if (uses - {"web"}).intersection(period.uses or uses):
            opinions.add("NotQualified" not in said and (claims or "QCStatement" in said))
    return opinions == {True}


def _meets(criterion: Criterion, traits: frozenset[str]) -> bool:
    if isinstance(criterion, str):
        return criterion in traits
    how, *members = criterion
    met = [_meets(member, traits) for member in members]
    return {"all": all(met), "atLeastOne": any(met), "none": not any(met)}[how]


@lru_cache(maxsize=1024)
def _traits(certificate: Certificate) -> frozenset[str]:
    """Everything about a certificate that a list may ask for, in the words of its criteria."""
    traits = {f"usage:{each}" for each in certificate.key_usage or ()}
    traits |= {f"purpose:{each}" for each in certificate.purposes or ()}
    with der.reading("The certificate"):
        body = x509.Certificate.load(certificate.der)["tbs_certificate"]
        for group in body["subject"].chosen:
            traits |= {f"attribute:{pair['type'].dotted}" for pair in group}
        values = {each.kind: each.value for each in certificate.extensions}
        for policy in der.children(values.get(_POLICIES, b"\x30\x00")):
            traits.add(f"policy:{der.oid(der.children(policy)[0])}")
        for statement in der.children(values.get(_STATEMENTS, b"\x30\x00")):
            name, *detail = der.children(statement)
            traits.add(f"statement:{der.oid(name)}")
            if der.oid(name) == _TYPE_STATEMENT:
                traits |= {f"type:{der.oid(each)}" for each in der.children(detail[0])}
    return frozenset(traits)
