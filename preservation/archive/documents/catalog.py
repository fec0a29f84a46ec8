"""Writes what is known about a document into the database."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from itertools import compress
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, select, update

from preservation.archive.database.connection import select_as, upsert
from preservation.archive.database.tables import Document, Revision
from preservation.archive.documents import chain_tops, names, search, versions
from preservation.archive.documents.code_version import CODE_VERSION
from preservation.archive.documents.dependencies import DependencySet, dependencies_of
from preservation.archive.documents.evidence_cache import store_facts
from preservation.archive.documents.schedule import AT_ONCE
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.store.labels import Label
from preservation.evidence.causes import ChainTop, diagnose
from preservation.evidence.decision import Decision
from preservation.evidence.model import Token
from preservation.evidence.signatures.changes import last_flaw
from preservation.evidence.signatures.levels import level_of
from preservation.evidence.terms import State
from preservation.text import counted, searchable

# A change in any of these is an event.
JUDGED = ("state", "verdict", "sub_indication", "protected_until", "due_at")

_LEVELS = ("none", "CMS", "E-BES", "E-EPES", "B-B", "B-T", "B-LT", "E-LTV", "B-LTA")
_MOST_WARNINGS = 20


class DocumentRow(NamedTuple):
    """What the worker reads of a document. `tables.Document` explains the columns."""

    id: str
    name: str
    added_at: datetime
    revisions: int
    reference: str | None
    tags: str | None
    retain_until: date | None
    hold: str | None
    other_names: str | None
    other_references: str | None
    acknowledged_cause: str | None
    label_version: int
    needs_copy: bool
    state: str
    verdict: str
    sub_indication: str | None
    reason: str
    protected_until: datetime | None
    protected_by: str | None
    deadline: datetime | None
    due_at: datetime | None
    cause: str | None
    remedy: str | None
    dependency_set: str | None
    judged_at: datetime
    code_version: str
    failures: int
    problem: str | None
    problem_kind: str | None
    proper_end: int | None


_REVISIONS = (
    select(Revision.number, Revision.size, Revision.sha256, Revision.part_sha256)
    .where(Revision.document_id == bindparam("id"))
    .order_by(Revision.number)
)
_DOCUMENTS = select_as(DocumentRow, Document).where(
    Document.id.in_(bindparam("ids", expanding=True))
)
_REVISIONS_OF_ALL = (
    select(Revision.document_id, *_REVISIONS.selected_columns)
    .where(Revision.document_id.in_(bindparam("ids", expanding=True)))
    .order_by(Revision.document_id, Revision.number)
)
# A slower worker must not put back what it knew of an older revision.
_UPDATE = update(Document).where(
    Document.id == bindparam("document"), Document.revisions <= bindparam("known_revisions")
)
_REVISION_FACTS = [column.name for column in Revision.__table__.c if not column.primary_key]


@dataclass(frozen=True)
class Part:
    """What the database says one stored part must be."""

    number: int
    size: int  # of the whole document up to it, as is sha256
    sha256: str
    part_sha256: str


@dataclass(frozen=True)
class Summary:
    """A judgement and its plan, as columns."""

    columns: dict[str, Any]
    dependency_set: DependencySet
    trees: list[int]  # whose renewal will extend its protection, without another judgement
    tops: tuple[ChainTop, ...]


@dataclass(frozen=True)
class NewDocument:
    label: Label
    label_version: int
    columns: dict[str, Any]  # from its first judgement
    summary: Summary | None  # None if it could not be opened
    facts: bytes
    prefixes: dict[int, str]


def document_row(connection: Connection, document_id: str) -> DocumentRow | None:
    return next(iter(document_rows(connection, [document_id])), None)


def parts_of(connection: Connection, document_id: str) -> list[Part]:
    return [Part(*row) for row in connection.execute(_REVISIONS, {"id": document_id})]


def document_rows(connection: Connection, ids: Sequence[str]) -> list[DocumentRow]:
    return list(map(DocumentRow._make, connection.execute(_DOCUMENTS, {"ids": ids})))


def parts_of_all(connection: Connection, ids: Sequence[str]) -> dict[str, list[Part]]:
    parts: dict[str, list[Part]] = {each: [] for each in ids}
    for document_id, *columns in connection.execute(_REVISIONS_OF_ALL, {"ids": ids}):
        parts[document_id].append(Part(*columns))
    return parts


def id_by_revision_hash(connection: Connection, sha256: str) -> str | None:
    """The document of which these bytes are a revision."""
    return connection.scalar(select(Revision.document_id).where(Revision.sha256 == sha256).limit(1))


def documents_by_revision_hash(connection: Connection, hashes: Collection[str]) -> list[str]:
    query = select(Revision.document_id).where(Revision.sha256.in_(hashes)).distinct()
    return list(connection.scalars(query)) if hashes else []


def summarise(decision: Decision) -> Summary:
    judgement, plan = decision.judgement, decision.plan
    diagnosis = diagnose(decision.with_records or judgement, plan)  # its records may yet save it
    fault, protection = judgement.fault, judgement.protection
    dependency_set = dependencies_of(judgement, plan)
    signatures = [each for each in judgement.all_assessments if each.stamp is None]
    levels = [level_of(each, judgement).name or "none" for each in signatures]
    signers = (each.signature.signed.signer for each in signatures)
    signer_names = "; ".join(dict.fromkeys(each.name for each in signers if each)) or None
    stamp = judgement.outermost_stamps[-1] if judgement.outermost_stamps else None
    columns = {
        "state": State.PROTECTED if plan.state is State.DUE else plan.state,
        "verdict": judgement.verdict,
        "sub_indication": fault.indication if fault else None,
        "reason": plan.reason + diagnosis.caveat,
        "level": min(levels, key=_LEVELS.index, default=None),
        "signers": signer_names,
        "folded_signers": searchable(signer_names),
        "flawed_at": last_flaw(judgement.evidence),
        "tsa": stamp.token.signed.signer.name if stamp and stamp.token.signed.signer else None,
        "stamped_at": stamp.time if stamp else None,
        "protected_until": protection.at if protection else None,
        "protected_by": judgement.protected_by,
        "limited_by": protection.cause if protection else None,
        "deadline": plan.deadline.at if plan.deadline else None,
        "due_at": plan.due_at,
        "rescue_by": plan.rescue.at if plan.rescue else None,
        "remedy": plan.rescue.cause if plan.rescue else None,
        "cause": diagnosis.cause,
        "untrusted": chain_tops.id_of(diagnosis.tops),
        "dependency_set": dependency_set.id,
        "judged_at": judgement.now,
        "warnings": _warnings_column(decision.warnings),
    }
    trees = {each.tree for each in judgement.evidence.records if each.tree}
    return Summary(
        columns, dependency_set, sorted(trees) if plan.only_renewal_left else [], diagnosis.tops
    )


def _warnings_column(warnings: list[str]) -> str | None:
    kept, more = warnings[:_MOST_WARNINGS], len(warnings) - _MOST_WARNINGS
    if more > 0:
        kept.append(f"`preservation show` has {counted(more, 'more warning')}.")
    return "\n".join(kept) or None


def judgement_event(
    document_id: str,
    columns: dict[str, Any],
    trees: Sequence[int] = (),
    missed: datetime | None = None,
) -> NewEvent:
    detail = {key: columns.get(key) for key in JUDGED if key != "state"}
    if trees:
        detail["trees"] = trees
    if missed:
        detail["missed_deadline"] = missed
    return NewEvent(EventKind.JUDGEMENT, columns["state"], document_id, detail, columns["reason"])


def insert_document(
    connection: Connection, label: Label, label_version: int, policy_version: int, now: datetime
) -> bool:
    """With its revision 0, not yet judged. False if it is there already."""
    row = label.columns(label_version) | {
        "id": label.id,
        "added_at": label.added_at,
        "revisions": 1,
        "size": label.size,
        "needs_copy": True,
        "state": State.PENDING,
        "verdict": "indeterminate",
        "reason": "It has not been judged yet.",
        "judged_at": now,
        "code_version": CODE_VERSION,
        "next_attempt_at": AT_ONCE,
        "checked_at": now,
    }
    if not connection.execute(upsert(connection, Document), row).rowcount:
        return False
    original = Part(0, label.size, label.id, label.id)
    revision = revision_row(label.id, original, label.added_at, "received", policy_version)
    connection.execute(upsert(connection, Revision), revision)
    versions.link_later_versions(connection, [label.id])
    search.refresh(connection, [label.id])
    if label.other_names or label.other_references:
        names.index_others(connection, label)
    return True


def apply_label(connection: Connection, label: Label, version: int) -> None:
    older = update(Document).where(Document.id == label.id, Document.label_version < version)
    if connection.execute(older.values(needs_copy=True, **label.columns(version))).rowcount:
        names.index_others(connection, label)
        search.refresh(connection, [label.id])


def update_documents(
    connection: Connection, changes: Sequence[tuple[str, int, dict[str, Any]]]
) -> None:
    """Each is an id, how many revisions its writer knows of, and the new columns."""
    alike = defaultdict(list)  # one statement serves those that set the same columns
    for document_id, revisions, columns in changes:
        row = {"document": document_id, "known_revisions": revisions, **columns}
        alike[frozenset(columns)].append(row)
    for rows in alike.values():
        connection.execute(_UPDATE, rows)
    search.refresh(connection, [document_id for document_id, _, _ in changes])


def revision_row(
    document_id: str, part: Part, at: datetime, reason: str, policy_version: int
) -> dict[str, Any]:
    return dict.fromkeys(_REVISION_FACTS) | {
        "document_id": document_id,
        "number": part.number,
        "created_at": at,
        "reason": reason,
        "size": part.size,
        "sha256": part.sha256,
        "part_sha256": part.part_sha256,
        "validation_data": [],
        "policy_version": policy_version,
    }


def token_columns(token: Token) -> dict[str, Any]:
    signed = token.signed
    return {
        "tsa": signed.signer.name if signed.signer else None,
        "tsa_certificate": signed.signer.fingerprint if signed.signer else None,
        "token_serial": f"{token.serial:x}",
        "token_time": token.time,
        "token_hash": signed.digests[0].hash,
        "token_algorithm": str(signed.algorithm),
    }


def insert_revisions(
    connection: Connection, rows: Sequence[dict[str, Any]], *, first_hand: bool
) -> None:
    """Whoever made a revision knows more about it than whoever found it a moment earlier."""
    if rows:
        replacing = _REVISION_FACTS if first_hand else []
        connection.execute(upsert(connection, Revision, *replacing), rows)
    if not first_hand:  # nothing can extend a revision that has only just been made
        versions.link_later_versions(connection, [row["sha256"] for row in rows])


def insert_new(
    connection: Connection, documents: Sequence[NewDocument], policy_version: int, now: datetime
) -> list[bool]:
    """False for each that is there already, and is left as it is."""
    were_added = [
        insert_document(connection, each.label, each.label_version, policy_version, now)
        for each in documents
    ]
    added = {each.label.id: each for each in compress(documents, were_added)}
    store_facts(connection, {key: each.facts for key, each in added.items()})
    update_documents(connection, [(key, 1, each.columns) for key, each in added.items()])
    versions.record_prefixes(connection, {key: each.prefixes for key, each in added.items()})
    for tops in {each.summary.tops for each in added.values() if each.summary}:
        chain_tops.save(connection, tops)
    return were_added
