"""Each day, asks after every TSA certificate that documents rest on: one query for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import structlog
from sqlalchemy import Connection, Row, exists, or_, select, update

from preservation.archive.database import dependencies, schedule
from preservation.archive.database.dependencies import RevocationKind
from preservation.archive.database.tables import Dependency, Document, WatchedCertificate
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.evidence.certificates.answers import Answer
from preservation.evidence.certificates.chain import check_status
from preservation.evidence.certificates.status import RevocationStatus, has_retired
from preservation.evidence.check import (
    SKEW,
    Check,
    DataKind,
    DataNeed,
    Use,
    ValidationContext,
    ValidationPool,
)
from preservation.evidence.model import ValidationItem, read_items
from preservation.evidence.plan import SILENCE
from preservation.evidence.terms import TrustPurpose
from preservation.pki.ca.gather import gather
from preservation.worker.renewal.retries import DAILY
from preservation.worker.services import Services
from preservation.x509.certificate import TIME_STAMPING, Certificate, read_certificate
from preservation.x509.revocation import Statement

log = structlog.get_logger()


def watch(services: Services) -> None:
    now, checked = services.this_pass.started, WatchedCertificate.checked_at
    in_use = exists().where(
        Dependency.kind == dependencies.DependencyKind.CERTIFICATE,
        Dependency.key == WatchedCertificate.fingerprint,
        Document.basis == Dependency.basis,
    )
    due = select(WatchedCertificate.__table__).where(
        WatchedCertificate.not_after > now,
        or_(checked.is_(None), checked <= now - DAILY, checked > now + DAILY),
        in_use,
    )
    links = select(WatchedCertificate.der, WatchedCertificate.issuer_der)
    with services.repository.database.read() as connection:
        rows = connection.execute(due).all()
        encoded = {each for link in connection.execute(links) for each in link} if rows else ()
    known = list(map(read_certificate, encoded))
    for row in rows:
        if not services.stop.is_set():
            _check(services, row, known, now)


@dataclass(frozen=True)
class _Finding:
    """The judge's word on one certificate, as if its key had been used just now."""

    status: RevocationStatus
    check: Check

    @property
    def revocations(self) -> dict[tuple[datetime, str], Answer]:
        """By date and reason, since a CA may turn a hold or a retirement into a compromise."""
        said = ((each.statement.revoked_at, each) for each in self.status.answers)
        return {(at, each.statement.reason): each for at, each in said if at}

    @property
    def is_answered(self) -> bool:
        return bool(self.revocations) or not (self.check.faults or self._lacks_delta)

    @property
    def _lacks_delta(self) -> bool:
        status = self.status
        used = (each for each in status.answers if each.source in self.check.used)
        current = (each for each in status.answers if each.statement.stale_at >= status.moment)
        is_base = any(each.lacks_delta(status.certificate) for each in used)
        return is_base and not any(each.base for each in current)


def _check(services: Services, row: Row[Any], known: list[Certificate], now: datetime) -> None:
    certificate, issuer = read_certificate(row.der), read_certificate(row.issuer_der)

    def judged(items: Sequence[ValidationItem]) -> _Finding:
        pool, moment = ValidationPool({}, [*known, *items]), services.clock.now()
        context = ValidationContext(pool, services.validator.rules, moment, lambda _: None)
        # The issuer has a row of its own, unless it is an anchor.
        use = Use("TSA", None, claimed=now - SKEW, anchor=issuer)
        status = RevocationStatus(
            certificate, issuer, use, context.serving(TrustPurpose.TIMESTAMPS)
        )
        return _Finding(status, check_status(status))

    def assess(items: Sequence[ValidationItem]) -> tuple[_Finding, list[list[DataNeed]]]:
        """Only an answer made just now ends the search: a responder may be repeating its last."""
        finding = judged(items)
        if not (finding.check.faults or finding.check.needs):
            return finding, []
        others = [need for need in finding.check.needs if need.certificate != certificate]
        return finding, [[DataNeed(DataKind.STATUS, certificate, issuer, after=now), *others]]

    found = gather(assess, services.validator.known_data, known, services.validator.sources, now)
    items = [
        *found.items,
        *services.validator.sources.spare_crl(
            DataNeed(DataKind.STATUS, certificate, issuer), known
        ),
    ]
    finding, kept = judged(items), read_items(row.revocation)
    before = judged(kept).revocations
    news = [answer for key, answer in finding.revocations.items() if key not in before]
    silent_since = None if finding.is_answered else row.silent_since or now
    values: dict[str, Any] = {"checked_at": now, "silent_since": silent_since}
    if silent_since:
        log.warning("no answer about a TSA certificate", certificate=row.name)
    with services.repository.database.write() as connection:
        if news:
            # A document's own pool may lack the signer, and would then pass over the revocation.
            proof = [item for each in news for item in (each.source, each.signer)]
            fetched = (each for each in items if each not in services.validator.known_data)
            proof += [each for each in fetched if isinstance(each, Certificate)]
            services.validator.known_data += proof
            values["revocation"] = b"".join(each.der for each in dict.fromkeys([*kept, *proof]))
            values["revoked_at"] = min(at for at, _ in finding.revocations)
            _report_revocation(services, connection, certificate, news, now)
        elif silent_since:
            _wake_if_long_silent(connection, row, finding.status.answers, now)
        this = WatchedCertificate.fingerprint == row.fingerprint
        connection.execute(update(WatchedCertificate).where(this).values(**values))


def _report_revocation(
    services: Services,
    connection: Connection,
    certificate: Certificate,
    news: list[Answer],
    now: datetime,
) -> None:
    is_tsa = TIME_STAMPING in (certificate.purposes or ()) and not certificate.is_ca

    def effect_of(said: Statement) -> RevocationKind:
        if said.on_hold:
            return RevocationKind.ON_HOLD
        return (
            RevocationKind.RETIRED
            if is_tsa and has_retired(said, services.validator.rules)
            else RevocationKind.FOR_GOOD
        )

    statements = (each.statement for each in news)
    said = min(statements, key=lambda each: list(RevocationKind).index(effect_of(each)))
    effect, name, key = effect_of(said), certificate.name, certificate.fingerprint
    why = f"The certificate {certificate} has been {effect}"
    count = schedule.suspend_verdicts(connection, schedule.depending_on([key]), now, why)
    detail = {"certificate": key, "name": name, "documents": count, "is_tsa": is_tsa}
    detail |= {"revoked_at": said.revoked_at, "reason": said.reason, "effect": effect}
    services.repository.log(connection, NewEvent(EventKind.REVOCATION, "found", None, detail))
    report = log.warning if effect is RevocationKind.RETIRED else log.error
    report(f"TSA certificate {effect}", certificate=name, documents=count)


def _wake_if_long_silent(
    connection: Connection, row: Row[Any], answers: list[Answer], now: datetime
) -> None:
    """Its CA may have gone, and the kept answer should be covered while it can be checked."""
    last = max((each.statement.stale_at for each in answers), default=None)
    if last and last + SILENCE < now:
        unaware = schedule.last_judged_by(last + SILENCE)
        schedule.mark_due(connection, schedule.depending_on([row.fingerprint]) & unaware, now)
