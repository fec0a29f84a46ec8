"""The certificates of TSAs and their CAs whose revocation status is checked each day."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, exists, or_, select, update

from preservation.archive.database.tables import (
    Dependency,
    DependencyKind,
    Document,
    Tree,
    WatchedCertificate,
)
from preservation.evidence.model import ValidationItem, read_items
from preservation.x509.certificate import Certificate, read_certificate


class RevocationKind(StrEnum):
    """What the watch has found of a certificate, the gravest first."""

    FOR_GOOD = "revoked"
    ON_HOLD = "put on hold"
    RETIRED = "retired"


def due_for_check(connection: Connection, now: datetime, every: timedelta) -> Sequence[Row[Any]]:
    checked = WatchedCertificate.checked_at
    return in_use(
        connection, now, or_(checked.is_(None), checked <= now - every, checked > now + every)
    )


def in_use(connection: Connection, now: datetime, *only: ColumnElement[bool]) -> Sequence[Row[Any]]:
    """Those that have not expired, and on which some document or tree depends."""
    is_used = exists().where(
        Dependency.kind == DependencyKind.CERTIFICATE,
        Dependency.key == WatchedCertificate.fingerprint,
        exists().where(Document.basis == Dependency.basis)
        | Dependency.basis.in_(select(Tree.basis)),
    )
    current = select(WatchedCertificate.__table__).where(WatchedCertificate.not_after > now)
    return connection.execute(current.where(*only, is_used)).all()


def all_with_issuers(connection: Connection) -> list[Certificate]:
    links = connection.execute(select(WatchedCertificate.der, WatchedCertificate.issuer_der))
    return [read_certificate(der) for der in {each for link in links for each in link}]


def record_check(connection: Connection, fingerprint: str, columns: dict[str, Any]) -> None:
    this = WatchedCertificate.fingerprint == fingerprint
    connection.execute(update(WatchedCertificate).where(this).values(columns))


def known_revocations(connection: Connection) -> dict[str, list[ValidationItem]]:
    """What the watch has reported, by fingerprint, with the certificates that it takes to verify it."""
    found = WatchedCertificate.revocation
    query = select(WatchedCertificate.fingerprint, found).where(found.is_not(None))
    return {row.fingerprint: read_items(row.revocation) for row in connection.execute(query)}
