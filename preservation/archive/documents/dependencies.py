"""What each document depends on, as rows, so that a new policy or a revoked TSA finds it by query.

Many documents share one *dependency set* of such rows. A dependency *limits protection* if no later
time-stamp covers its use, so that its end is also the end of the document's protection.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from sqlalchemy import Connection, select

from preservation.archive.database.connection import Database, upsert
from preservation.archive.database.tables import (
    TSA_KEY,
    Dependency,
    DependencyKind,
    Document,
    WatchedCertificate,
)
from preservation.evidence.certificates.paths import CertificateIndex, Trust, find_paths
from preservation.evidence.check import Check
from preservation.evidence.plan import Plan
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.trusted_lists.listing import service_id
from preservation.text import cut_to_bytes
from preservation.x509.certificate import OCSP_SIGNING, Certificate, fingerprint
from preservation.x509.revocation import OcspResponse

DependencyRow = tuple[DependencyKind, str, bool]  # kind, key, and whether it limits protection

_LONGEST_KEY = 1000  # bytes; an index takes no value of any length


@dataclass(frozen=True)
class DependencySet:
    rows: tuple[DependencyRow, ...]
    links: frozenset[tuple[Certificate, Certificate]]  # the certificates, each with its issuer

    @cached_property
    def id(self) -> str:
        return fingerprint(repr([(str(kind), *rest) for kind, *rest in self.rows]).encode())[:32]


def tree_key(number: int) -> str:
    return f"tree {number}"


def provider_key(provider: str) -> str:
    return cut_to_bytes(provider, _LONGEST_KEY)


def dependencies_of(judgement: Judgement, plan: Plan | None = None) -> DependencySet:
    """`plan` is a document's. A chain of trees has none."""
    limiting: dict[tuple[DependencyKind, str], bool] = defaultdict(bool)
    for provider in plan.providers if plan else ():
        limiting[DependencyKind.PROVIDER, provider_key(provider)] = False
    links: set[tuple[Certificate, Certificate]] = set()
    for check, exposed in _checks(judgement):
        for algorithm in check.algorithms:
            limiting[DependencyKind.ALGORITHM, algorithm.key] |= exposed and not check.faults
        for algorithm in check.data_algorithms:
            limiting[DependencyKind.ALGORITHM, algorithm.key] |= False
        for anchor in check.anchors:
            limiting[DependencyKind.ANCHOR, anchor.fingerprint] |= exposed
        for certificate in check.listable:
            limiting[DependencyKind.SERVICE, service_id(certificate)] |= False
        if check.path and check.path.anchored:
            limiting[DependencyKind.ANCHOR, check.path.top.fingerprint] |= exposed
    for record in judgement.evidence.records:
        if record.tree:
            limiting[DependencyKind.TREE, tree_key(record.tree)] = bool(
                plan and plan.only_renewal_left
            )
    for stamp in judgement.stamps:
        if tsa := stamp.token.signed.signer:
            limiting[DependencyKind.TSA, TSA_KEY + cut_to_bytes(tsa.name, _LONGEST_KEY)] = False
        if stamp.time and stamp.check.path:
            links.update(stamp.check.path.links)
            for certificate, _ in stamp.check.path.links:
                limiting[
                    DependencyKind.CERTIFICATE, certificate.fingerprint
                ] |= not stamp.covered_at
    for certificate, issuer in _delegates(judgement, links):
        if (certificate, issuer) not in links:
            links.add((certificate, issuer))
            limiting[DependencyKind.DELEGATE, certificate.fingerprint] |= False
    rows = sorted((kind, key, is_limiting) for (kind, key), is_limiting in limiting.items())
    return DependencySet(tuple(rows), frozenset(links))


def _checks(judgement: Judgement) -> Iterator[tuple[Check, bool]]:
    """Each, and whether no later time-stamp covers it."""
    stamped_up_to = judgement.protecting.signature.end if judgement.protecting else 0
    protected_up_to = max(stamped_up_to, judgement.recorded_up_to)
    for assessment in judgement.all_assessments:
        exposed = judgement.position_of(assessment) > protected_up_to
        yield from ((check, exposed) for check in assessment.checks)
    yield from ((stamp.check, not stamp.covered_at) for stamp in judgement.record_stamps)


def _delegates(
    judgement: Judgement, links: Collection[tuple[Certificate, Certificate]]
) -> list[tuple[Certificate, Certificate]]:
    """The CRL signers and responders that speak for these CAs, each with its issuer.

    The file may be the only place that has them, and without them the watch could not tell a
    revocation from a forgery. A responder that comes with its answers is left out.
    """
    issuers = {issuer for _, issuer in links}
    ca_names = {each.subject for each in issuers}
    crl_issuers = ca_names.union(*(each.crl_issuers for each, _ in links))
    used = (item for stamp in judgement.stamps for item in stamp.check.used)
    items = {*judgement.positions, *used}
    in_responses = {
        c for each in items if isinstance(each, OcspResponse) for c in each.certificates
    }
    certificates = [each for each in items if isinstance(each, Certificate)]

    def is_responder(certificate: Certificate) -> bool:
        return OCSP_SIGNING in (certificate.purposes or ()) and certificate.issuer in ca_names

    delegates = [
        each
        for each in certificates
        if each not in issuers
        if (each.subject in crl_issuers and each.may("crl_sign"))
        or (is_responder(each) and each not in in_responses)
    ]
    if not delegates:
        return []
    above, others = Trust(issuers), CertificateIndex(certificates)
    paths = (path for each in delegates for path in find_paths(each, above, others))
    return [link for path in paths if path.anchored for link in path.links]


class DependencyWriter:
    """Many documents rest on the same set, so each set is saved once a pass."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._saved: set[str] = set()

    @contextmanager
    def transaction(
        self,
        *dependency_sets: DependencySet | None,
        first: Callable[[Connection], None] | None = None,
    ) -> Iterator[Connection]:
        """For judgements that rest on these sets. See `Database.write` for `first`."""
        new = {each.id: each for each in dependency_sets if each and each.id not in self._saved}
        with self._database.write(first) as connection:
            for dependency_set in new.values():
                save(connection, dependency_set)
            yield connection
        self._saved.update(new)


def save(connection: Connection, dependency_set: DependencySet) -> None:
    if not dependency_set.rows:
        return
    rows = [
        {"dependency_set": dependency_set.id, "kind": k, "key": key, "limits_protection": g}
        for k, key, g in dependency_set.rows
    ]
    connection.execute(upsert(connection, Dependency), rows)
    for certificate, issuer in dependency_set.links:
        row = {
            "fingerprint": certificate.fingerprint,
            "name": certificate.name,
            "not_after": certificate.not_after,
            "der": certificate.der,
            "issuer_der": issuer.der,
        }
        connection.execute(upsert(connection, WatchedCertificate), row)


def anchors_of(connection: Connection, document_id: str) -> set[str]:
    """The fingerprints of the trust anchors that its last judgement reached."""
    query = select(Dependency.key).join(
        Document, Document.dependency_set == Dependency.dependency_set
    )
    is_anchor = Dependency.kind == DependencyKind.ANCHOR
    return set(connection.scalars(query.where(Document.id == document_id, is_anchor)))


def sets_with(connection: Connection, certificates: Collection[Certificate]) -> dict[str, bool]:
    """The dependency sets with any of these certificates, and whether one limits protection."""
    keys = [each.fingerprint for each in certificates]
    query = select(Dependency.dependency_set, Dependency.limits_protection).where(
        Dependency.key.in_(keys)
    )
    found: dict[str, bool] = {}
    for dependency_set, limits_protection in connection.execute(query):
        found[dependency_set] = limits_protection or found.get(dependency_set, False)
    return found


def sets_left_to_records(connection: Connection) -> set[str]:
    """Those whose documents wait for nothing but the renewal of their evidence records."""
    is_tree = Dependency.kind == DependencyKind.TREE
    return set(
        connection.scalars(
            select(Dependency.dependency_set).where(is_tree, Dependency.limits_protection)
        )
    )
