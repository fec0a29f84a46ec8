"""What each document depends on, as rows, so that a new policy or a revoked TSA finds it by query.

A `basis` is one set of such rows, shared by many documents. A dependency *guards* a document if no
later time-stamp covers its use, so that its end is also the end of the document's protection.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum, auto
from functools import cached_property

from sqlalchemy import ColumnElement, Connection, case, literal, select, update

from preservation.archive.database.connection import Database, upsert
from preservation.archive.database.schedule import suspend_verdicts
from preservation.archive.database.tables import (
    Dependency,
    Document,
    UtcDateTime,
    WatchedCertificate,
)
from preservation.evidence.certificates.paths import CertificateIndex, Trust, find_paths
from preservation.evidence.findings import Limit, earliest
from preservation.evidence.policy import FOREVER, Policy
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.terms import State
from preservation.evidence.trusted_lists.listing import service_id
from preservation.x509.algorithms import Algorithm
from preservation.x509.certificate import OCSP_SIGNING, Certificate, fingerprint
from preservation.x509.revocation import OcspResponse

_BASES_A_QUERY = 500


class DependencyKind(StrEnum):
    ALGORITHM = auto()
    CERTIFICATE = auto()  # of a TSA, or of a CA above one
    DELEGATE = auto()  # that signs revocation data for such a CA; stored for the watch, not watched
    ANCHOR = auto()
    SERVICE = auto()  # that a trusted list has, or might come to have


@dataclass(frozen=True)
class DependencySet:
    rows: tuple[tuple[DependencyKind, str, bool], ...]  # kind, key, and whether it guards
    links: frozenset[tuple[Certificate, Certificate]]  # the certificates, each with its issuer

    @cached_property
    def id(self) -> str:
        return fingerprint(repr([(str(kind), *rest) for kind, *rest in self.rows]).encode())[:32]


def dependencies_of(judgement: Judgement) -> DependencySet:
    guards: dict[tuple[DependencyKind, str], bool] = defaultdict(bool)
    links: set[tuple[Certificate, Certificate]] = set()
    protected_up_to = judgement.protecting.signature.end if judgement.protecting else 0
    for assessment in judgement.all_assessments:
        exposed = judgement.position_of(assessment) > protected_up_to
        for check in assessment.checks:
            for algorithm in check.algorithms:
                guards[DependencyKind.ALGORITHM, algorithm.key] |= exposed and not check.faults
            for algorithm in check.data_algorithms:
                guards[DependencyKind.ALGORITHM, algorithm.key] |= False
            for anchor in check.anchors:
                guards[DependencyKind.ANCHOR, anchor.fingerprint] |= exposed
            for certificate in check.listable:
                guards[DependencyKind.SERVICE, service_id(certificate)] |= False
            if check.path and check.path.anchored:
                guards[DependencyKind.ANCHOR, check.path.top.fingerprint] |= exposed
    for stamp in judgement.stamps:
        if stamp.time and stamp.check.path:
            links.update(stamp.check.path.links)
            for certificate, _ in stamp.check.path.links:
                guards[DependencyKind.CERTIFICATE, certificate.fingerprint] |= not stamp.covered
    for certificate, issuer in _delegates(judgement, links):
        if (certificate, issuer) not in links:
            links.add((certificate, issuer))
            guards[DependencyKind.DELEGATE, certificate.fingerprint] |= False
    rows = sorted((kind, key, guarding) for (kind, key), guarding in guards.items())
    return DependencySet(tuple(rows), frozenset(links))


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
    carried = {c for each in items if isinstance(each, OcspResponse) for c in each.certificates}
    certificates = [each for each in items if isinstance(each, Certificate)]

    def is_responder(certificate: Certificate) -> bool:
        return OCSP_SIGNING in (certificate.purposes or ()) and certificate.issuer in ca_names

    delegates = [
        each
        for each in certificates
        if each not in issuers
        if (each.subject in crl_issuers and each.may("crl_sign"))
        or (is_responder(each) and each not in carried)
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
    def transaction(self, basis: DependencySet | None) -> Iterator[Connection]:
        """For a judgement that rests on this set."""
        with self._database.write() as connection:
            if basis and basis.id not in self._saved:
                _save(connection, basis)
            yield connection
        if basis:
            self._saved.add(basis.id)


def _save(connection: Connection, basis: DependencySet) -> None:
    if not basis.rows:
        return
    rows = [{"basis": basis.id, "kind": k, "key": key, "guards": g} for k, key, g in basis.rows]
    connection.execute(upsert(connection, Dependency), rows)
    for certificate, issuer in basis.links:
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
    query = select(Dependency.key).join(Document, Document.basis == Dependency.basis)
    is_anchor = Dependency.kind == DependencyKind.ANCHOR
    return set(connection.scalars(query.where(Document.id == document_id, is_anchor)))


def algorithm_ends(connection: Connection, policy: Policy) -> dict[str, datetime]:
    """By basis, the first end among the algorithms that guard it."""
    query = select(Dependency.basis, Dependency.key).where(
        Dependency.kind == DependencyKind.ALGORITHM, Dependency.guards
    )
    ends: dict[str, datetime] = {}
    for basis, key in connection.execute(query):
        if limit := policy.limit(Algorithm.from_key(key)):
            ends[basis] = min(limit.at, ends.get(basis, FOREVER))
    return ends


def bases_with(connection: Connection, certificates: Collection[Certificate]) -> dict[str, bool]:
    """The bases that rest on any of them, and whether it guards them now."""
    keys = [each.fingerprint for each in certificates]
    query = select(Dependency.basis, Dependency.guards).where(Dependency.key.in_(keys))
    found: dict[str, bool] = {}
    for basis, guards in connection.execute(query):
        found[basis] = guards or found.get(basis, False)
    return found


@dataclass(frozen=True)
class PolicyImpact:
    """What a change of policy does to the documents of one basis."""

    in_doubt: bool  # an end moves into the past, so old proofs may have come too late
    limit: Limit | None  # the earliest new end among the algorithms that guard them


def policy_impacts(
    connection: Connection, before: Policy, after: Policy, now: datetime
) -> dict[PolicyImpact, list[str]]:
    """The affected bases, by impact."""
    is_algorithm = Dependency.kind == DependencyKind.ALGORITHM
    changed: dict[str, tuple[datetime, Limit | None]] = {}
    for key in connection.scalars(select(Dependency.key).where(is_algorithm).distinct()).all():
        old, new = (policy.limit(Algorithm.from_key(key)) for policy in (before, after))
        if _end(old) != _end(new):
            changed[key] = _end(old), new

    uses: dict[str, list[tuple[bool, datetime, Limit | None]]] = defaultdict(list)
    query = select(Dependency.basis, Dependency.key, Dependency.guards)
    for basis, key, guards in connection.execute(query.where(Dependency.key.in_(changed))):
        old_end, new = changed[key]
        # A use that a stamp covers is safe from any end that still lies ahead.
        if guards or min(old_end, _end(new)) <= now:
            uses[basis].append((guards, old_end, new))

    impacts: dict[PolicyImpact, list[str]] = defaultdict(list)
    for basis, each in uses.items():
        in_doubt = any(_end(new) < old_end and _end(new) <= now for _, old_end, new in each)
        limit = earliest(new for guards, _, new in each if guards)
        impacts[PolicyImpact(in_doubt, limit)].append(basis)
    return impacts


def apply_policy(
    connection: Connection, before: Policy, after: Policy, now: datetime, renew_before: timedelta
) -> int:
    """Dates that move closer do so at once. The next pass then judges each document in full."""
    affected = 0
    for impact, bases in policy_impacts(connection, before, after, now).items():
        for start in range(0, len(bases), _BASES_A_QUERY):
            which = Document.basis.in_(bases[start : start + _BASES_A_QUERY])
            if impact.in_doubt:
                suspend_verdicts(connection, which, now, "The algorithm policy has changed")
            values = _shortened(impact.limit, renew_before) if impact.limit else {}
            change = update(Document).where(which).values(next_attempt_at=now, **values)
            affected += connection.execute(change).rowcount
    return affected


def _shortened(limit: Limit, renew_before: timedelta) -> dict[str, object]:
    def at_most(column: ColumnElement[datetime | None], end: datetime) -> object:
        return case((column > end, literal(end, UtcDateTime)), else_=column)

    columns = Document.__table__.c
    sooner = Document.protected_until > limit.at
    explanation = f"On {limit.at.date()}, {limit.cause}."
    return {
        "protected_until": at_most(columns.protected_until, limit.at),
        "deadline": at_most(columns.deadline, limit.at),
        "due_at": at_most(columns.due_at, limit.at - renew_before),
        "limited_by": case((sooner, limit.cause), else_=Document.limited_by),
        "reason": case(
            (sooner & (Document.state == State.PROTECTED), explanation), else_=Document.reason
        ),
    }


def _end(limit: Limit | None) -> datetime:
    return limit.at if limit else FOREVER
