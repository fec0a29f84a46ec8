"""Which CRLs speak for a certificate, and for which reasons (RFC 5280, 6.3.3 b and d)."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from asn1crypto import core, crl, x509

from preservation.x509.names import comparable_names, name_below, urls_among

HOLD = "certificate_hold"
ALL_REASONS = frozenset(
    {
        *("key_compromise", "ca_compromise", "affiliation_changed", "superseded"),
        *("cessation_of_operation", HOLD, "privilege_withdrawn", "aa_compromise"),
    }
)


@dataclass(frozen=True)
class DistributionPoint:
    """Names are in comparable form."""

    names: frozenset[str]
    crl_issuers: frozenset[str] = frozenset()  # none: the certificate's own issuer
    reasons: frozenset[str] = ALL_REASONS
    urls: tuple[str, ...] = ()


@dataclass(frozen=True)
class Scope:
    """A CRL's issuing distribution point. Without one, it is for all that its issuer certified."""

    names: frozenset[str] = frozenset()
    reasons: frozenset[str] = ALL_REASONS
    only: frozenset[str] = frozenset()  # "user", "ca" or "attribute"
    indirect: bool = False

    def reasons_at(self, point: DistributionPoint) -> frozenset[str]:
        if self.names and self.names.isdisjoint(point.names or point.crl_issuers):
            return frozenset()
        return self.reasons & point.reasons


@lru_cache(maxsize=1024)
def read_points(value: bytes | None, issuer: str) -> tuple[DistributionPoint, ...]:
    """From `cRLDistributionPoints` or `freshestCRL`, in something that `issuer` signed."""
    points = []
    for point in x509.CRLDistributionPoints.load(value) if value else ():
        name, crl_issuers = point["distribution_point"], comparable_names(point["crl_issuer"])
        is_full = not isinstance(name, core.Void) and name.name == "full_name"
        points.append(
            DistributionPoint(
                _names(name, crl_issuers or [issuer]),
                crl_issuers,
                _reasons(point["reasons"]),
                urls_among(name.chosen) if is_full else (),
            )
        )
    return tuple(points)


def urls_of(points: Iterable[DistributionPoint]) -> tuple[str, ...]:
    return tuple(url for point in points for url in point.urls)


def read_scope(value: bytes, issuer: str) -> Scope:
    scope = crl.IssuingDistributionPoint.load(value)
    kinds = ("user", "ca", "attribute")
    return Scope(
        _names(scope["distribution_point"], [issuer]),
        _reasons(scope["only_some_reasons"]),
        frozenset(kind for kind in kinds if scope[f"only_contains_{kind}_certs"].native),
        bool(scope["indirect_crl"].native),
    )


def _names(name: x509.DistributionPointName, crl_issuers: Iterable[str]) -> frozenset[str]:
    if isinstance(name, core.Void):
        return frozenset()
    if name.name == "full_name":
        return comparable_names(name.chosen)
    return frozenset(name_below(each, name.chosen) for each in crl_issuers)


def _reasons(flags: x509.ReasonFlags) -> frozenset[str]:
    return ALL_REASONS if isinstance(flags, core.Void) else ALL_REASONS & flags.native
