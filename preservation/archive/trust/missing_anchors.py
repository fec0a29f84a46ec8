"""The certificates that the documents' chains end at, and that no one has chosen to trust.

Anyone can make a certificate with any name, so one is trusted only by its whole fingerprint.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime

from preservation.archive.documents import causes, chain_tops
from preservation.archive.documents.queries import NotFoundError
from preservation.archive.repository import Repository
from preservation.archive.trust import own_anchors
from preservation.archive.trust.anchor_sets import AnchorUse, stored_certificate
from preservation.archive.trust.in_force import listing_in_force
from preservation.basics.errors import UsageError
from preservation.evidence.terms import TrustPurpose
from preservation.x509.certificate import Certificate, issued_by, read_certificate

CHECK_FIRST = (
    "Anyone can make a certificate with any name and put it in a document. Check the whole "
    "fingerprint with its owner, by telephone or on their own website."
)


@dataclass(frozen=True)
class MissingInfo:
    name: str
    fingerprint: str
    not_before: datetime
    not_after: datetime
    documents: int
    deadline: datetime | None  # the nearest of those documents
    on_trusted_list: bool | None  # with any status; None if the archive uses no lists


@dataclass(frozen=True)
class MissingAnchor:
    info: MissingInfo
    purposes: list[TrustPurpose]  # that it lacks
    is_root: bool
    needed_by: int  # documents; the others pass without it, or cannot be saved


def find(repository: Repository) -> list[MissingAnchor]:
    """Those that would help come first, by deadline. One that is trusted by now is left out."""
    uses, listing = own_anchors.anchors_in_force(repository).uses, listing_in_force(repository)
    found = []
    with repository.database.read() as connection:
        now = repository.clock.now()
        needed = causes.untrusted_tops(connection, now, only_needed=True)
        needed_by = {top.fingerprint: top.tally.documents for top in needed}
        for top in causes.untrusted_tops(connection, now):
            lacking = top.purposes - uses.get(top.fingerprint, AnchorUse()).serves
            if lacking and (der := chain_tops.der_of(connection, top.fingerprint)):
                certificate, tally = read_certificate(der), top.tally
                info = MissingInfo(
                    certificate.name,
                    top.fingerprint,
                    certificate.not_before,
                    certificate.not_after,
                    tally.documents,
                    tally.deadline,
                    None if listing is None else bool(listing.services_of(certificate)),
                )
                count = needed_by.get(top.fingerprint, 0)
                found.append(MissingAnchor(info, sorted(lacking), top.is_root, count))
    return sorted(found, key=lambda each: not each.needed_by)


def of_document(repository: Repository, document_id: str) -> dict[str, str]:
    """The names of those that it needs, by fingerprint."""
    with repository.database.read() as connection:
        return causes.tops_needed_by(connection, document_id)


def trust(
    repository: Repository, fingerprints: Sequence[str], purposes: Collection[TrustPurpose]
) -> list[Certificate]:
    """Takes them from the documents. All are trusted, or none."""
    certificates = list(dict.fromkeys(_certificate(repository, each) for each in fingerprints))
    own_anchors.refuse_sandbox(certificates, repository.config)
    own_anchors.add(repository, certificates, purposes)
    return certificates


def warning(certificate: Certificate) -> str:
    text = f"{certificate} was taken from a document, which does not show that it is genuine. "
    text += CHECK_FIRST
    if issued_by(certificate, certificate) is None:
        text += " It is not a root, and without its issuer its own revocation would go unseen."
    return f"{text} To undo this, run `preservation trust remove {certificate.fingerprint[:16]}`."


def _certificate(repository: Repository, written: str) -> Certificate:
    digits = causes.hex_digits(written)
    if len(digits) < 64:
        raise UsageError(
            f"Give the whole SHA-256 fingerprint: 64 hex digits, not {len(digits)}. "
            "`preservation trust missing` shows it."
        )
    with repository.database.read() as connection:
        der = chain_tops.der_of(connection, digits)
    # An anchor that is to serve one more purpose is in the store.
    certificate = read_certificate(der) if der else stored_certificate(repository.stores, digits)
    if certificate is None:
        raise NotFoundError(
            f"No document's chain ends at a certificate with the fingerprint {digits}; "
            "see `preservation trust missing`, or give the certificate as a file."
        )
    return certificate
