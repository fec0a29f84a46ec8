"""Counts and selects documents by what they need from a person. Each count reads one index."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, SQLColumnExpression, case, func, select

from preservation.archive.database.tables import (
    Dependency,
    DependencyKind,
    Document,
    UntrustedCertificate,
)
from preservation.archive.documents.queries import id_starts_with, may_have_lapsed, state_at
from preservation.basics.errors import UsageError
from preservation.evidence.findings import Limit
from preservation.evidence.policy import Policy
from preservation.evidence.terms import UNOPENABLE_KEY, Cause, ProblemKind, State, TrustPurpose
from preservation.text import printable
from preservation.x509.algorithms import Algorithm

# An acknowledgement holds only for the cause that it was given for.
ACKNOWLEDGED = Document.cause.is_not(None) & (Document.cause == Document.acknowledged_cause)
NOT_ACKNOWLEDGED = Document.acknowledged_cause.is_(None) | Document.cause.is_distinct_from(
    Document.acknowledged_cause
)
# A rate limit passes by itself.
PROBLEM_KINDS = [each for each in ProblemKind if each is not ProblemKind.RATE_LIMIT]


@dataclass
class Tally:
    documents: int = 0
    deadline: datetime | None = None  # the nearest that lies ahead

    def add(self, other: "Tally") -> None:
        self.documents += other.documents
        self.deadline = min(filter(None, [self.deadline, other.deadline]), default=None)


@dataclass
class Top:
    """A certificate at the top of untrusted chains, with the documents that have such a chain."""

    fingerprint: str
    name: str
    is_root: bool
    purposes: set[TrustPurpose] = field(default_factory=set)
    sets: dict[str, Tally] = field(default_factory=dict)  # no document is in two

    @property
    def tally(self) -> Tally:
        return total([self])


def total(tops: list[Top]) -> Tally:
    """A document that is under several of them counts once."""
    tally = Tally()
    for each in {key: part for top in tops for key, part in top.sets.items()}.values():
        tally.add(each)
    return tally


def count_by_cause(connection: Connection, now: datetime) -> dict[Cause, Tally]:
    """Without those that are acknowledged. The deadline is the last day on which to save one."""
    query = select(Document.cause, func.count(), _nearest(Document.rescue_by, now))
    query = query.where(Document.cause.is_not(None), NOT_ACKNOWLEDGED).group_by(Document.cause)
    tallies: dict[Cause, Tally] = defaultdict(Tally)
    for key, count, deadline in connection.execute(query):
        tallies[Cause.of(key or "")].add(Tally(count, deadline))
    return dict(tallies)


def count_lapsed(connection: Connection, now: datetime) -> int:
    lapsed = may_have_lapsed(now), state_at(now) == State.LAPSED.value
    return connection.scalar(select(func.count()).where(*lapsed)) or 0


def count_acknowledged(connection: Connection) -> int:
    given = Document.acknowledged_cause.is_not(None)
    return connection.scalar(select(func.count()).where(given, ACKNOWLEDGED)) or 0


def untrusted_tops(
    connection: Connection, now: datetime, *, only_needed: bool = False
) -> list[Top]:
    """Nearest deadline first, and then those with the most documents."""
    row = UntrustedCertificate
    which = [row.is_needed] if only_needed else []
    counts = select(Document.untrusted, func.count(), _nearest(Document.deadline, now))
    counts = counts.where(Document.untrusted.in_(select(row.set_id).where(*which)))
    counted = connection.execute(counts.group_by(Document.untrusted))
    tallies = {key: Tally(count, deadline) for key, count, deadline in counted}
    tops: dict[str, Top] = {}
    rows = select(row.set_id, row.fingerprint, row.name, row.is_root, row.purpose).where(*which)
    for set_id, fingerprint, name, is_root, purpose in connection.execute(rows):
        if set_id in tallies:
            top = tops.setdefault(fingerprint, Top(fingerprint, name, is_root))
            top.purposes.add(TrustPurpose(purpose))
            top.sets[set_id] = tallies[set_id]
    return sorted(tops.values(), key=_urgency)


def count_problems(connection: Connection, problem_kind: ProblemKind, now: datetime) -> Tally:
    query = select(func.count(), _nearest(Document.deadline, now))
    return Tally(*connection.execute(query.where(with_cause(problem_kind, now))).one())


def ending_algorithms(connection: Connection, kind: ProblemKind, policy: Policy) -> list[Limit]:
    """Those that end the protection of documents with this kind of problem, soonest first."""
    query = (
        select(Dependency.key, func.max(Document.protected_until))
        .join(Document, Document.dependency_set == Dependency.dependency_set)
        .where(Document.problem_kind == kind.value)
        .where(Dependency.kind == DependencyKind.ALGORITHM, Dependency.limits_protection)
        .group_by(Dependency.key)
    )
    limits = []
    for key, protected_until in connection.execute(query):
        if (limit := policy.limit(Algorithm.from_key(key))) and limit.at == protected_until:
            limits.append(limit)
    return sorted(limits, key=lambda limit: limit.at)


def with_open_problem(problem_kind: ProblemKind) -> ColumnElement[bool]:
    """Only a block that nothing can lift can be acknowledged."""
    has_it = Document.problem_kind == problem_kind.value
    if problem_kind is not ProblemKind.BLOCKED:
        return has_it
    return has_it & (NOT_ACKNOWLEDGED | Document.cause.is_distinct_from(UNOPENABLE_KEY))


def tops_needed_by(connection: Connection, document_id: str) -> dict[str, str]:
    """Their names, by fingerprint."""
    row = UntrustedCertificate
    its_set = select(Document.untrusted).where(Document.id == document_id).scalar_subquery()
    query = select(row.fingerprint, row.name).where(row.set_id == its_set, row.is_needed)
    return {each.fingerprint: each.name for each in connection.execute(query)}


def with_cause(written: str, now: datetime) -> ColumnElement[bool]:
    """The documents of the to-do item that has this `cause`."""
    kind, _, certificate = written.strip().lower().partition(":")
    if kind == Cause.UNTRUSTED:
        return under_top(certificate or None, only_needed=True)
    if not certificate:
        if kind in list(Cause):
            # Digests are hex, which sorts alike in every collation.
            keys = Document.cause.between(f"{kind}:00000000", f"{kind}:ffffffff")
            return (keys if Cause(kind).is_final else Document.cause == kind) & NOT_ACKNOWLEDGED
        if kind == ProblemKind.BLOCKED:
            return (Document.problem_kind == kind) & Document.cause.is_distinct_from(UNOPENABLE_KEY)
        if kind in PROBLEM_KINDS:
            return Document.problem_kind == kind
        if kind == State.LAPSED:
            return state_at(now) == kind
    known = ", ".join([*Cause, *PROBLEM_KINDS, State.LAPSED])
    raise UsageError(f'"{printable(written)}" is no cause; take one from `status`: {known}.')


def under_top(fingerprint: str | None, *, only_needed: bool = False) -> ColumnElement[bool]:
    """Those with an untrusted chain that ends at this certificate, or at any."""
    sets = select(UntrustedCertificate.set_id)
    if only_needed:
        sets = sets.where(UntrustedCertificate.is_needed)
    if fingerprint is not None:
        digits = hex_digits(fingerprint)
        sets = sets.where(id_starts_with(UntrustedCertificate.fingerprint, digits))
    return Document.untrusted.in_(sets)


def hex_digits(fingerprint: str) -> str:
    """Of a SHA-256 fingerprint or its start, as people copy them: with colons or spaces."""
    digits = re.sub(r"[:\s]", "", fingerprint).lower()
    if not re.fullmatch(r"[0-9a-f]{1,64}", digits):
        raise UsageError(
            f'"{printable(fingerprint)}" is no SHA-256 fingerprint; '
            "see `preservation trust missing`."
        )
    return digits


def _nearest(column: SQLColumnExpression[Any], now: datetime) -> ColumnElement[datetime]:
    return func.min(case((column > now, column)))


def _urgency(top: Top) -> tuple[object, ...]:
    tally = top.tally
    return tally.deadline is None, tally.deadline, -tally.documents, top.name, top.fingerprint
