"""The certificates of TSAs and their CAs whose revocation status is checked each day."""

from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, exists, or_, select, update

from preservation.archive.database.connection import select_as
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


class WatchedRow(NamedTuple):
    """`tables.WatchedCertificate` explains the columns."""

    fingerprint: str
    name: str
    not_after: datetime
    der: bytes
    issuer_der: bytes
    checked_at: datetime | None
    silent_since: datetime | None
    revoked_at: datetime | None
    revocation: bytes | None


def due_for_check(connection: Connection, now: datetime, every: timedelta) -> list[WatchedRow]:
    checked = WatchedCertificate.checked_at
    return in_use(
        connection, now, or_(checked.is_(None), checked <= now - every, checked > now + every)
    )


def in_use(connection: Connection, now: datetime, *only: ColumnElement[bool]) -> list[WatchedRow]:
    """Those that have not expired, and on which some document or tree depends."""
    is_used = exists().where(
        Dependency.kind == DependencyKind.CERTIFICATE,
        Dependency.key == WatchedCertificate.fingerprint,
        exists().where(Document.dependency_set == Dependency.dependency_set)
        | Dependency.dependency_set.in_(select(Tree.dependency_set)),
    )
    current = select_as(WatchedRow, WatchedCertificate).where(WatchedCertificate.not_after > now)
    return list(map(WatchedRow._make, connection.execute(current.where(*only, is_used))))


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
