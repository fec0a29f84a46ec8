"""The files that tell an auditor whom the archive trusted, by their paths in a package."""

import ssl
from collections.abc import Collection, Iterator

from sqlalchemy import Connection, select

from preservation.archive import list_sets
from preservation.archive.dependencies import DependencyKind
from preservation.archive.models import Dependency, Document
from preservation.archive.repository import Repository
from preservation.archive.rules import load_trust
from preservation.archive.store import Store, read_bytes
from preservation.audit.table import csv_bytes
from preservation.evidence.certificate import Certificate
from preservation.evidence.listing import Listing

File = tuple[str, bytes]


def anchors_of(connection: Connection, document_id: str) -> set[str]:
    """The fingerprints of those that its last judgement reached."""
    query = select(Dependency.key).join(Document, Document.basis == Dependency.basis)
    is_anchor = Dependency.kind == DependencyKind.ANCHOR
    return set(connection.scalars(query.where(Document.id == document_id, is_anchor)))


def trust_files(repository: Repository, reached: Collection[str]) -> Iterator[File]:
    for anchor in load_trust(repository.site):
        yield _pem("anchors", anchor)
    if repository.settings.eu_trusted_lists:
        yield from _lists(repository.store, reached)


def _lists(store: Store, reached: Collection[str]) -> Iterator[File]:
    """As they lie in the store, so that an empty archive can judge by them."""
    in_force = list_sets.set_in_force(store)
    if not in_force.number:
        return
    set_key = list_sets.set_key(in_force.number)
    yield set_key, read_bytes(store, set_key) or b""
    for key, digest in list_sets.files_of(in_force).items():
        yield key, list_sets.read_checked(store, key, digest)
    yield from _listed_anchors(list_sets.open_listing(store, in_force.lists.values()), reached)


def _listed_anchors(listing: Listing, reached: Collection[str]) -> Iterator[File]:
    """Apart from the operator's own, since each counts only for its job and at certain times."""
    anchors = {each.certificate for each in listing if each.certificate.fingerprint in reached}
    rows = []
    for anchor in sorted(anchors, key=lambda each: each.fingerprint):
        path, pem = _pem("listed-anchors", anchor)
        yield path, pem
        rows += [
            (path, anchor.name, service.owner, each.kind, each.start, each.status, each.accepted)
            for service in listing.services_of(anchor)
            for each in service.periods
        ]
    headings = ["file", "name", "provider", "listed as", "from", "status", "counts"]
    yield "listed-anchors.csv", csv_bytes(headings, rows)


def _pem(folder: str, anchor: Certificate) -> File:
    return f"{folder}/{anchor.fingerprint[:16]}.pem", ssl.DER_cert_to_PEM_cert(anchor.der).encode()
