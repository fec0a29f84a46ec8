"""The files that tell an auditor whom the archive trusted, by their paths in a package."""

import ssl
from collections.abc import Collection, Iterator

from preservation.archive.repository import Repository
from preservation.archive.store.base import Store, read_bytes
from preservation.archive.trust import anchor_sets, list_sets
from preservation.archive.trust.own_anchors import anchors_in_force, describe
from preservation.basics.spreadsheet import csv_bytes
from preservation.evidence.terms import TrustPurpose
from preservation.evidence.trusted_lists.listing import Listing
from preservation.formats.evidence_records.reader import read_unlinked
from preservation.formats.evidence_records.syntax import parse
from preservation.worker.validation import Validator
from preservation.x509.certificate import Certificate, fingerprint

File = tuple[str, bytes]


class RecordAnchors:
    """The listed certificates that evidence records lead to. Own anchors are all in a package."""

    def __init__(self, repository: Repository) -> None:
        has_lists = repository.settings.eu_trusted_lists
        self._validator = Validator(repository, None) if has_lists else None
        self._seen: set[str] = set()  # most records share their tokens

    def of(self, record: bytes) -> set[str]:
        """Fingerprints. Those given for an earlier record may be left out."""
        if self._validator is None:
            return set()
        tokens = {fingerprint(each.token) for chain in parse(record).chains for each in chain}
        if tokens <= self._seen:
            return set()
        self._seen |= tokens
        stamps = self._validator.validate_record(read_unlinked(record)).judgement.record_stamps
        paths = (each.check.path for each in stamps)
        anchors = [anchor for each in stamps for anchor in each.check.anchors]
        anchors += [path.top for path in paths if path and path.anchored]
        return {each.fingerprint for each in anchors}


def trust_files(repository: Repository, reached: Collection[str]) -> Iterator[File]:
    yield from _own_anchors(repository)
    if repository.settings.eu_trusted_lists:
        yield from _lists(repository.store, reached)


def _own_anchors(repository: Repository) -> Iterator[File]:
    """`anchors/` has only those for every purpose, since other tools know no purposes."""
    anchors, rows = anchors_in_force(repository), []
    for info in describe(anchors):
        is_general = len(info.purposes) == len(TrustPurpose)
        for folder in ["anchors"] if is_general else [f"{each}-anchors" for each in info.purposes]:
            if certificate := anchors.certificates.get(info.fingerprint):
                path, pem = _pem(folder, certificate)
                yield path, pem
                rows.append((path, info.name, " ".join(info.purposes), info.since))
    yield "anchors.csv", csv_bytes(["file", "name", "purposes", "since"], rows)
    for chosen in anchors.history[1:]:
        yield anchor_sets.set_key(chosen.version), chosen.encode()
    for anchor in sorted({each for chosen in anchors.history for each in chosen.anchors}):
        if certificate := anchor_sets.stored_certificate(repository.stores, anchor):
            yield anchor_sets.certificate_key(anchor), certificate.der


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
