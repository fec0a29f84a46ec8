"""Finds the revocations that other work has fetched, so that the watch need not wait for its day."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any, NamedTuple

from preservation.archive.database.connection import Row
from preservation.archive.database.properties import (
    NEW_IN_CACHE,
    ValidationCache,
    get_property,
    set_property,
)
from preservation.archive.repository import Repository
from preservation.archive.trust import watched_certificates
from preservation.evidence.model import ValidationItem, read_items
from preservation.pki.ca.sources import kept_about
from preservation.x509.certificate import Certificate, read_certificate
from preservation.x509.revocation import RevocationData, statement


class Sighting(NamedTuple):
    row: Row[Any]  # of the watched certificate
    data: list[RevocationData]  # the watch decides whether its signer may say so


def sightings(repository: Repository) -> list[Sighting]:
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


def _revocations(row: Row[Any], items: Iterable[ValidationItem]) -> set[tuple[datetime, str]]:
    certificate, issuer = read_certificate(row.der), read_certificate(row.issuer_der)
    sources = (each for each in items if not isinstance(each, Certificate))
    said = filter(None, (statement(each, certificate, issuer) for each in sources))
    return {(each.revoked_at, each.reason) for each in said if each.revoked_at}
