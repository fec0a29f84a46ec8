"""Each day, asks after every TSA certificate that documents rest on: one query for all of them."""

from datetime import datetime
from typing import Any

import structlog
from sqlalchemy import Row, exists, or_, select, update

from preservation.archive import dependencies
from preservation.archive.ledger import Entry, EventKind
from preservation.archive.models import Dependency, Document, WatchedCertificate
from preservation.evidence.answers import Answer, answers_for
from preservation.evidence.certificate import read_certificate
from preservation.evidence.check import Need, ValidationPool, Want
from preservation.evidence.plan import SILENCE
from preservation.worker.bench import Bench
from preservation.worker.retries import DAILY

log = structlog.get_logger()


def watch(bench: Bench) -> None:
    now, checked = bench.shift.started, WatchedCertificate.checked_at
    in_use = exists().where(
        Dependency.key == WatchedCertificate.fingerprint, Document.basis == Dependency.basis
    )
    due = select(WatchedCertificate.__table__).where(
        WatchedCertificate.not_after > now,
        or_(checked.is_(None), checked <= now - DAILY, checked > now + DAILY),
        in_use,
    )
    with bench.repository.database.read() as connection:
        rows = connection.execute(due).all()
    for row in rows:
        if not bench.stop.is_set():
            _check(bench, row, now)


def _check(bench: Bench, row: Row[Any], now: datetime) -> None:
    answer, answered = _newest_answer(bench, row, now)
    said = answer.statement if answer else None
    silent_since = None if answered else row.silent_since or now
    values: dict[str, Any] = {"checked_at": now, "silent_since": silent_since}
    if not answered:
        log.warning("no answer about a TSA certificate", certificate=row.name)
    resting = dependencies.resting_on([row.fingerprint])
    with bench.repository.database.write() as connection:
        if answer and said and said.revoked_at and said.revoked_at != row.revoked_at:
            values |= {"revoked_at": said.revoked_at, "revocation": answer.source.der}
            bench.at_hand.append(answer.source)
            why = f'The certificate "{row.name}" has been revoked'
            count = dependencies.doubt(connection, resting, now, why)
            detail = {"certificate": row.fingerprint, "name": row.name, "documents": count}
            detail |= {"revoked_at": said.revoked_at, "reason": said.reason}
            bench.repository.log(connection, Entry(EventKind.REVOCATION, "found", None, detail))
            log.error("TSA certificate revoked", certificate=row.name, documents=count)
        elif said and not answered and said.stale_at + SILENCE < now:
            # Its CA may have gone, and the kept answer should be covered while it can be checked.
            unaware = Document.judged_at <= said.stale_at + SILENCE
            dependencies.wake(connection, resting & unaware, now)
        this = WatchedCertificate.fingerprint == row.fingerprint
        connection.execute(update(WatchedCertificate).where(this).values(**values))


def _newest_answer(bench: Bench, row: Row[Any], now: datetime) -> tuple[Answer | None, bool]:
    """With whether it is current. If no one answers, it is the one that the cache has kept."""
    certificate, issuer = read_certificate(row.der), read_certificate(row.issuer_der)
    want = Want(Need.STATUS, certificate, issuer, after=now)
    items = [*bench.at_hand, issuer]
    places = [(bench.sources.ocsp, url) for url in certificate.ocsp_urls]
    places += [(bench.sources.crl, url) for url in certificate.crl_urls]
    for look_up, url in places:
        found = look_up(url, want, [issuer])
        items += found.items
        if found.error is None:
            break
    answers = answers_for(certificate, issuer, ValidationPool({}, items), bench.rules.trust)
    newest = max(answers, key=lambda each: each.statement.this_update, default=None)
    is_current = newest is not None and newest.statement.stale_at >= now
    return newest, is_current or certificate.never_revoked
