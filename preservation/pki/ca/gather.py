"""Fetches the validation data that a judgement needs, until no more of it can be had.

Each find can raise new needs (an issuer has a status of its own, and so has a responder), so the
judgement is asked again after every round. It, not this module, decides what is good enough.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Generic, TypeVar

from preservation.evidence.check import DataKind, DataNeed
from preservation.evidence.model import ValidationItem
from preservation.evidence.plan import FailureKind, FetchFailure, FetchFailures
from preservation.pki.ca.sources import Found, OfflineError, Sources
from preservation.pki.http.client import ForbiddenError, ServiceError
from preservation.text import day
from preservation.x509.certificate import Certificate
from preservation.x509.names import is_http
from preservation.x509.revocation import Crl

MAX_ROUNDS = 64
MAX_URLS = 4  # of one kind, for one certificate

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Gathered(Generic[_Result]):
    result: _Result  # the last judgement
    items: list[ValidationItem]
    failures: FetchFailures


def gather(
    assess: Callable[[Sequence[ValidationItem]], tuple[_Result, Sequence[Sequence[DataNeed]]]],
    known_data: Sequence[ValidationItem],
    known: Sequence[Certificate],
    sources: Sources,
    now: datetime,
) -> Gathered[_Result]:
    """`assess` gives its needs in tiers; a tier is tried only if those before it bring nothing.

    `known` are certificates that the file holds, among which a delegate's may be.
    """
    items = dict.fromkeys(known_data)
    searches: dict[tuple[bool, Certificate], _Search] = {}
    result, tiers = assess(list(items))

    def look_for(needs: Sequence[DataNeed]) -> bool:
        certificates = [*known, *(each for each in items if isinstance(each, Certificate))]
        size = len(items)
        for need in _one_per_lookup(needs):
            search = searches.setdefault(need.key, _Search(sources, now))
            items.update(dict.fromkeys(search.advance(need, certificates, items)))
        return len(items) > size

    for _ in range(MAX_ROUNDS):
        if not any(map(look_for, tiers)):
            break
        result, tiers = assess(list(items))
    unmet = _one_per_lookup([need for tier in tiers for need in tier if need.key in searches])
    failures = {need.key: searches[need.key].failure(need) for need in unmet}
    return Gathered(result, list(items), failures)


def _one_per_lookup(needs: Sequence[DataNeed]) -> list[DataNeed]:
    """Of several needs for one certificate, the most demanding."""

    def strictness(need: DataNeed) -> tuple[bool, float]:
        return need.kind is DataKind.STATUS, need.after.timestamp() if need.after else 0

    return list({need.key: need for need in sorted(needs, key=strictness)}.values())


def _passing(errors: Sequence[ServiceError]) -> list[ServiceError]:
    return [error for error in errors if not isinstance(error, ForbiddenError)]


@dataclass
class _Search:
    """The places to look for one thing, each tried once."""

    sources: Sources
    now: datetime
    tried: set[tuple[str, datetime | None]] = field(default_factory=set)
    errors: list[ServiceError] = field(default_factory=list)
    answered: bool = False
    ocsp_is_current: bool = False
    delta_outage: ServiceError | None = None
    held_since: datetime | None = None

    def advance(
        self, need: DataNeed, known: Sequence[Certificate], have: dict[ValidationItem, None]
    ) -> list[ValidationItem]:
        """What the next place that has anything new gives."""
        for found in self._places(need, known, have):
            if found.error:
                self.errors.append(found.error)
            else:
                self.answered = True
            if found.said and found.said.on_hold:
                self.held_since = found.said.revoked_at
            if new := [item for item in found.items if item not in have]:
                return new
        return []

    def _places(
        self, need: DataNeed, known: Sequence[Certificate], have: Collection[ValidationItem]
    ) -> Iterator[Found]:
        certificate = need.certificate
        if need.kind is DataKind.ISSUER:
            for url in certificate.issuer_urls[:MAX_URLS]:
                if kept := self.sources.kept_issuer(url, certificate):
                    yield Found(kept)
            for url in self._untried(certificate.issuer_urls, None):
                yield self.sources.issuer(url, certificate)
            return
        for url in self._untried(certificate.ocsp_urls, need.after):
            found = self.sources.ocsp(url, need, known)
            if found.said:
                self.ocsp_is_current |= self.now <= found.said.stale_at < certificate.not_after
            elif found.items and isinstance(found.error, OfflineError):
                # It would be in a pass, which `show` must agree with.
                self.ocsp_is_current = True
            yield found
        # A CRL can weigh megabytes in the file, so it is not fetched just for being newer, as long
        # as the responder's answer is current and will give way to another before it is too late.
        if self.ocsp_is_current and need.kind is DataKind.NEWER_STATUS:
            return
        for url in self._untried(certificate.crl_urls, need.after):
            found = self.sources.crl(url, need, known)
            # A base that clears it would end the search, so its delta comes along.
            yield replace(found, items=[*found.items, *self._delta(found.items, need, known)])
        if delta := self._delta(have, need, known):
            yield Found(delta)

    def _delta(
        self, items: Collection[ValidationItem], need: DataNeed, known: Sequence[Certificate]
    ) -> list[ValidationItem]:
        """From wherever `freshestCRL` points, in the certificate or in one of its CRLs."""
        certificate = need.certificate
        issuers = {certificate.issuer, *certificate.crl_issuers}
        lists = [each for each in items if isinstance(each, Crl) and each.issuer in issuers]
        urls = [*(url for each in lists for url in each.delta_urls), *certificate.delta_urls]
        delegates = [each for each in items if isinstance(each, Certificate)]
        untried = self._untried(list(dict.fromkeys(urls)), need.after)
        results = [self.sources.crl(url, need, [*known, *delegates]) for url in untried]
        errors = [each.error for each in results if each.error]
        self.errors += errors
        if results and len(errors) == len(results):
            self.delta_outage = next(iter(_passing(errors)), None)
        return [item for each in results for item in each.items]

    def _untried(self, urls: Sequence[str], after: datetime | None) -> Iterator[str]:
        for url in sorted(urls, key=lambda url: not is_http(url))[:MAX_URLS]:
            if (url, after) not in self.tried:
                self.tried.add((url, after))
                yield url

    def failure(self, need: DataNeed) -> FetchFailure:
        passing = _passing(self.errors)
        if any(isinstance(error, OfflineError) for error in passing):
            return FetchFailure(FailureKind.NOT_ASKED, "")
        if self.answered and need.kind is DataKind.NEWER_STATUS and not self.delta_outage:
            return FetchFailure(FailureKind.NOT_YET, "Its CA has published nothing newer yet.")
        if self.answered and need.kind is DataKind.ISSUER and not passing:
            return FetchFailure(FailureKind.FOR_GOOD, "Its address offers no better certificate.")
        if self.held_since and need.kind is DataKind.STATUS:
            cause = f"its CA has had the certificate on hold since {day(self.held_since)}"
        elif self.delta_outage:
            cause = f"the delta CRL is missing, because {self.delta_outage}"
        elif self.errors:
            cause = str((passing or self.errors)[0])
        elif self.answered:
            cause = "its CA's answer does not clear it"
        else:
            cause = "the certificate names no address for it"
        if self.now <= need.certificate.not_after:
            kind = FailureKind.OUTAGE if passing or self.answered else FailureKind.FOR_GOOD
        else:
            kind = FailureKind.OUTAGE_AFTER_EXPIRY if passing else FailureKind.FOR_GOOD
        return FetchFailure(kind, f"It could not be had: {cause}.")
