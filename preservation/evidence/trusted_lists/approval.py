"""When is a listed service a trust anchor? Only for its kind, and only while it is approved."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from preservation.evidence.certificates.paths import CertificateIndex, Path, Trust, find_paths
from preservation.evidence.check import Check, ValidationContext
from preservation.evidence.findings import Indication, Limit
from preservation.evidence.trusted_lists.listing import Listing, Period, Service, ServiceKind
from preservation.text import day
from preservation.x509.certificate import Certificate


@dataclass(frozen=True)
class Approval:
    """All that the lists say of one key. It may serve several services, each with its history."""

    services: list[Service]
    kind: ServiceKind | None  # None for any

    def periods_at(self, moment: datetime) -> list[Period]:
        periods = filter(None, (service.at(moment) for service in self.services))
        return [each for each in periods if each.kind and self.kind in (None, each.kind)]

    def is_accepted(self, moment: datetime) -> bool:
        return any(period.accepted for period in self.periods_at(moment))

    @property
    def ends(self) -> list[datetime]:
        """Each time that its approval ended, in order."""
        starts = sorted({each.start for service in self.services for each in service.periods})
        steps = pairwise(starts)
        return [end for start, end in steps if self.is_accepted(start) > self.is_accepted(end)]

    def hold(self, poe: datetime | None, context: ValidationContext, check: Check) -> None:
        """The service must be approved when its use is proved, or else now."""
        moment, service = poe or context.now, self.services[0]
        source = f"the trusted list of {service.country}"
        if self.is_accepted(moment):
            coming = [end for end in self.ends if end > moment]
            if coming and poe is None:
                check.listed_until = Limit(coming[0], f"{source} withdraws {service.certificate}")
                check.limits.append(check.listed_until)
        elif past := [end for end in self.ends if end <= moment]:
            check.fail_without_proof(
                Indication.NO_CERTIFICATE_CHAIN_FOUND_NO_POE,
                f"The approval of {service.certificate} in {source} was withdrawn on "
                f"{day(past[-1])}",
                since=past[-1],
            )
        else:
            check.fail(
                Indication.NO_CERTIFICATE_CHAIN_FOUND,
                f"On {day(moment)}, {service.certificate} was not approved in {source}; "
                "add it as a trust anchor if you trust it.",
            )


class _Anchors(Trust):
    """The services with any status at that time, so that a path ends at a withdrawn one too."""

    def __init__(self, listing: Listing, kind: ServiceKind | None, moment: datetime | None) -> None:
        super().__init__()
        self._named = listing.named
        self._kind = kind
        self._moment = moment

    def named(self, subject: str) -> Iterable[Certificate]:
        return [
            service.certificate
            for service in self._named(subject)
            if self._moment is None or Approval([service], self._kind).periods_at(self._moment)
        ]


def listed_paths(
    leaf: Certificate,
    listing: Listing,
    others: CertificateIndex,
    kind: ServiceKind | None = None,
    moment: datetime | None = None,
) -> list[Path]:
    """The paths to a service of this kind. Without a moment, to any that was ever listed."""
    paths = find_paths(leaf, _Anchors(listing, kind, moment), others)
    return [path for path in paths if path.anchored]


def approval_of(
    path: Path, listing: Listing, kind: ServiceKind | None, moment: datetime
) -> Approval:
    """The nearest listed certificate decides: a withdrawn TSA is not saved by its listed CA."""
    approvals = (Approval(listing.services_of(each), kind) for each in path.certificates)
    return next(each for each in approvals if each.periods_at(moment))


def near_miss(
    leaf: Certificate,
    listing: Listing,
    others: CertificateIndex,
    kind: ServiceKind,
    moment: datetime,
) -> str | None:
    """Says so if a list has the certificate or its CA, but for another job or a later time."""
    for path in listed_paths(leaf, listing, others):
        country = listing.services_of(path.top)[0].country
        return f"The trusted list of {country} has {path.top}, but not as {kind} on {day(moment)}."
    return None
