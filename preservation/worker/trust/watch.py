"""Checks each day whether a TSA certificate is revoked: one request for all its documents."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from threading import Event
from typing import Any, NamedTuple

import structlog

from preservation.archive.database.connection import Connection
from preservation.archive.database.properties import (
    NEW_IN_CACHE,
    ValidationCache,
    get_property,
    set_property,
)
from preservation.archive.documents import schedule
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.archive.trust import watched_certificates
from preservation.archive.trust.watched_certificates import RevocationKind, WatchedRow
from preservation.evidence.certificates.chain import check_status
from preservation.evidence.certificates.status import RevocationStatus, has_retired
from preservation.evidence.check import (
    SKEW,
    Answer,
    Check,
    DataKind,
    DataNeed,
    Use,
    ValidationContext,
    ValidationPool,
)
from preservation.evidence.model import ValidationItem, read_items
from preservation.evidence.plan import SILENCE
from preservation.evidence.terms import DAILY, TrustPurpose
from preservation.pki.ca.gather import gather
from preservation.pki.ca.sources import kept_about
from preservation.worker.validation import Validator
from preservation.x509.certificate import TIME_STAMPING, Certificate, read_certificate
from preservation.x509.revocation import RevocationData, Statement, statement

log = structlog.get_logger()


class Sighting(NamedTuple):
    row: WatchedRow  # of the watched certificate
    data: list[RevocationData]  # the watch decides whether its signer may say so


@dataclass(frozen=True)
class _StatusCheck:
    """The revocation check of one certificate, as if its key had been used just now."""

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


@dataclass(frozen=True)
class CertificateWatch:
    repository: Repository
    validator: Validator
    now: datetime  # when the pass started
    stop: Event

    def run(self) -> None:
        with self.repository.database.read() as connection:
            rows = watched_certificates.due_for_check(connection, self.now, DAILY)
        self._check_each([Sighting(row, []) for row in rows])
        self._check_each(sightings(self.repository))

    def _check_each(self, wanted: Sequence[Sighting]) -> None:
        with self.repository.database.read() as connection:
            known = watched_certificates.all_with_issuers(connection) if wanted else []
        for row, data in wanted:
            if not self.stop.is_set():
                self._check(row, data, known)

    def _check(
        self, row: WatchedRow, sighted: Sequence[ValidationItem], known: list[Certificate]
    ) -> None:
        certificate, issuer = read_certificate(row.der), read_certificate(row.issuer_der)
        validator, now = self.validator, self.now

        def judged(items: Sequence[ValidationItem]) -> _StatusCheck:
            pool, moment = ValidationPool({}, [*known, *items]), self.repository.clock.now()
            context = ValidationContext(pool, validator.rules, moment, lambda _: None)
            # The issuer has a row of its own, unless it is an anchor.
            use = Use("TSA", None, claimed=now - SKEW, anchor=issuer)
            status = RevocationStatus(
                certificate, issuer, use, context.serving(TrustPurpose.TIMESTAMPS)
            )
            return _StatusCheck(status, check_status(status))

        def assess(items: Sequence[ValidationItem]) -> tuple[_StatusCheck, list[list[DataNeed]]]:
            """Only an answer made just now ends the search: a responder may be repeating its last."""
            result = judged(items)
            if not (result.check.faults or result.check.needs):
                return result, []
            others = [need for need in result.check.needs if need.certificate != certificate]
            return result, [[DataNeed(DataKind.STATUS, certificate, issuer, after=now), *others]]

        found = gather(assess, validator.known_data, known, validator.sources, now)
        spare = validator.sources.spare_crl(DataNeed(DataKind.STATUS, certificate, issuer), known)
        items = [*found.items, *spare, *sighted]
        result, kept = judged(items), read_items(row.revocation)
        before = judged(kept).revocations
        news = [answer for key, answer in result.revocations.items() if key not in before]
        silent_since = None if result.is_answered else row.silent_since or now
        values: dict[str, Any] = {"checked_at": now, "silent_since": silent_since}
        if silent_since:
            log.warning("no answer about a TSA certificate", certificate=row.name)
        if news:
            # A document's own pool may lack the signer, and would then pass over the revocation.
            proof = [item for each in news for item in (each.source, each.signer)]
            fetched = (each for each in items if each not in validator.known_data)
            proof += [each for each in fetched if isinstance(each, Certificate)]
            validator.revocations.keep_for_watch(row.fingerprint, proof)
            validator.known_data += proof
            values["revocation"] = b"".join(each.der for each in dict.fromkeys([*kept, *proof]))
            values["revoked_at"] = min(at for at, _ in result.revocations)
        with self.repository.database.write() as connection:
            if news:
                self._report(connection, certificate, [each.statement for each in news])
            elif silent_since:
                _mark_due_if_long_silent(connection, row.fingerprint, result.status.answers, now)
            watched_certificates.record_check(connection, row.fingerprint, values)

    def _report(
        self, connection: Connection, certificate: Certificate, news: list[Statement]
    ) -> None:
        is_tsa = TIME_STAMPING in (certificate.purposes or ()) and not certificate.is_ca

        def kind_of(said: Statement) -> RevocationKind:
            if said.on_hold:
                return RevocationKind.ON_HOLD
            is_retired = is_tsa and has_retired(said, self.validator.rules)
            return RevocationKind.RETIRED if is_retired else RevocationKind.FOR_GOOD

        said = min(news, key=lambda each: list(RevocationKind).index(kind_of(each)))
        kind, name, key = kind_of(said), certificate.name, certificate.fingerprint
        why = f"The certificate {certificate} has been {kind}"
        count = schedule.suspend_verdicts(connection, schedule.depending_on([key]), self.now, why)
        detail = {"certificate": key, "name": name, "documents": count, "is_tsa": is_tsa}
        detail |= {"revoked_at": said.revoked_at, "reason": said.reason, "effect": kind}
        self.repository.log(connection, NewEvent(EventKind.REVOCATION, "found", None, detail))
        report = log.warning if kind is RevocationKind.RETIRED else log.error
        report(f"TSA certificate {kind}", certificate=name, documents=count)


def has_checks_due(repository: Repository, by: datetime) -> bool:
    with repository.database.read() as connection:
        due = watched_certificates.due_for_check(connection, by, DAILY)
    return bool(due or sightings(repository))


def _mark_due_if_long_silent(
    connection: Connection, fingerprint: str, answers: list[Answer], now: datetime
) -> None:
    """Its CA may have gone, and the kept answer should be covered while it can be checked."""
    last = max((each.statement.stale_at for each in answers), default=None)
    if last and last + SILENCE < now:
        unaware = schedule.last_judged_by(last + SILENCE)
        schedule.mark_due(connection, schedule.depending_on([fingerprint]) & unaware, now)


def sightings(repository: Repository) -> list[Sighting]:
    """The revocations that other work has fetched, for which the watch need not wait a day."""
    database = repository.database
    with database.read() as connection:
        if not (mark := get_property(connection, NEW_IN_CACHE)):
            return []
        rows = watched_certificates.in_use(connection, repository.clock.now())
    found = []
    for row in rows:
        data = kept_about(ValidationCache(database), read_certificate(row.der))
        if _revocations(row, data) - _revocations(row, read_items(row.revocation)):
            found.append(Sighting(row, data))
    if not found:
        with database.write() as connection:
            if get_property(connection, NEW_IN_CACHE) == mark:
                set_property(connection, NEW_IN_CACHE, "")
    return found


def _revocations(row: WatchedRow, items: Iterable[ValidationItem]) -> set[tuple[datetime, str]]:
    certificate, issuer = read_certificate(row.der), read_certificate(row.issuer_der)
    sources = (each for each in items if not isinstance(each, Certificate))
    said = filter(None, (statement(each, certificate, issuer) for each in sources))
    return {(each.revoked_at, each.reason) for each in said if each.revoked_at}
