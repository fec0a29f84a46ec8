"""Which documents extend which: a later version starts with all the bytes of an earlier one.

The links follow from the bytes alone, so neither the order of arrival nor a rebuild changes them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, bindparam, delete, func, select, update
from sqlalchemy.orm import aliased

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import Document, Leaf, OtherName, Prefix, Revision
from preservation.evidence.terms import Verdict
from preservation.text import spellings

_BEST_FIRST = [Verdict.PASSED, Verdict.INDETERMINATE, Verdict.FAILED]
_PAGE = 5000

_EXTENDS = (Prefix.sha256 == Revision.sha256) & (Prefix.document_id != Revision.document_id)
_PREVIOUS = (
    select(Revision.document_id)
    .join(Prefix, _EXTENDS)
    .where(Prefix.document_id == Document.id)
    .order_by(Prefix.size.desc(), Revision.document_id)
    .limit(1)
    .scalar_subquery()
)
_RELINK = update(Document).values(previous_version=_PREVIOUS)
_LINK_ONE = _RELINK.where(Document.id == bindparam("document"))
_LINK_LATER = _RELINK.where(
    Document.id.in_(select(Prefix.document_id).where(Prefix.sha256 == bindparam("revision")))
)
_RECORDED = select(Prefix.document_id).where(
    Prefix.document_id.in_(bindparam("ids", expanding=True)),
    select(Leaf.tree).where(Leaf.subject == Prefix.sha256).exists(),
)


@dataclass(frozen=True)
class Rival:
    """Another version of a document, which has a better claim to a name that both have."""

    id: str
    objection: str | None  # if it is the earlier one: why the later does not take its place


def record_prefixes(connection: Connection, prefixes: Mapping[str, Mapping[int, str]]) -> None:
    """By document, the hash for each size."""
    rows = [
        {"document_id": document_id, "size": size, "sha256": sha256}
        for document_id, hashes in prefixes.items()
        for size, sha256 in hashes.items()
    ]
    if rows:
        connection.execute(upsert(connection, Prefix), rows)
    if prefixes:
        connection.execute(_LINK_ONE, [{"document": each} for each in prefixes])


def with_recorded_prefix(connection: Connection, ids: Sequence[str]) -> set[str]:
    """Those of which a start is in a hash tree."""
    return set(connection.scalars(_RECORDED, {"ids": ids}))


def link_later_versions(connection: Connection, revisions: Collection[str]) -> None:
    """`revisions` are the hashes of new rows, which documents that came first may extend."""
    for sha256 in revisions:
        connection.execute(_LINK_LATER, {"revision": sha256})


def unlink(connection: Connection, document_id: str) -> None:
    """For a deletion, once the document's revisions are gone."""
    connection.execute(delete(Prefix).where(Prefix.document_id == document_id))
    connection.execute(_RELINK.where(Document.previous_version == document_id))


def has_versions() -> ColumnElement[bool]:
    later = Document.__table__.alias("later").c
    has_later = select(later.id).where(later.previous_version == Document.id).exists()
    return Document.previous_version.is_not(None) | has_later


def ids_of(document: Any, *, earlier: bool) -> Select[str]:
    """All the earlier versions of a document, or all the later ones. `document` is an id."""
    own, other = Revision.document_id, Prefix.document_id
    if earlier:
        own, other = other, own
    return (
        select(other).select_from(Prefix).join(Revision, _EXTENDS).where(own == document).distinct()
    )


def is_kept_by_a_version(today: date) -> ColumnElement[bool]:
    """As `records/retention.py` decides it."""
    earlier, later = aliased(Document), aliased(Document)
    pairs = select(Prefix.size).join(Revision, _EXTENDS)
    by_earlier = pairs.join(earlier, earlier.id == Revision.document_id).where(
        Prefix.document_id == Document.id,
        earlier.hold.is_not(None) | (earlier.retain_until >= today),
    )
    by_later = pairs.join(later, later.id == Prefix.document_id).where(
        Revision.document_id == Document.id, later.hold.is_not(None)
    )
    return by_earlier.exists() | by_later.exists()


def those_with_versions(connection: Connection, ids: Sequence[str]) -> set[str]:
    query = select(Document.id).where(has_versions())
    pages = (ids[start : start + _PAGE] for start in range(0, len(ids), _PAGE))
    return {each for ids in pages for each in connection.scalars(query.where(Document.id.in_(ids)))}


def rival_for(connection: Connection, document_id: str, name: str) -> Rival | None:
    """The later version has the name, unless it is in a worse state than the earlier."""
    for earlier, _, objection in _pairs(connection, document_id, name, is_later=True):
        if objection:
            return Rival(earlier, objection)
    for _, later, objection in _pairs(connection, document_id, name, is_later=False):
        if not objection:
            return Rival(later, None)
    return None


def in_words(
    connection: Connection, document_id: str, previous: str | None, later: Sequence[str]
) -> str | None:
    """`previous` and `later` are the ids of the document's versions."""
    sentences = []
    if previous:
        sentences.append(f"It is the next version of {previous[:12]}.")
        pairs = _pairs(connection, document_id, None, is_later=True)
        if objection := next((objection for _, _, objection in pairs if objection), None):
            sentences.append(f"It does not take the earlier one's place for now: {objection}.")
    if later:
        more = f" and {len(later) - 1:,} more" if later[1:] else ""
        sentences.append(f"It is an earlier version of {later[0][:12]}{more}.")
    if sentences:
        sentences += _what_keeps_it(connection, document_id)
    return " ".join(sentences) or None


def _what_keeps_it(connection: Connection, document_id: str) -> list[str]:
    is_earlier = Document.id.in_(ids_of(document_id, earlier=True))
    is_later = Document.id.in_(ids_of(document_id, earlier=False))
    held = select(Document.id).where(is_earlier | is_later, Document.hold.is_not(None))
    dated = select(Document.id, Document.retain_until)
    dated = dated.where(is_earlier, Document.retain_until.is_not(None))
    sentences = []
    if holder := connection.scalar(held.order_by(Document.id).limit(1)):
        sentences.append(f"The hold on {holder[:12]} covers it too.")
    if row := connection.execute(dated.order_by(Document.retain_until.desc()).limit(1)).first():
        sentences.append(f"The retention date of {row.id[:12]}, {row.retain_until}, covers it too.")
    return sentences


def _pairs(
    connection: Connection, document_id: str, name: str | None, *, is_later: bool
) -> list[tuple[str, str, str | None]]:
    """Earlier id, later id and objection, for all its earlier versions or all its later ones."""
    earlier, later = aliased(Document), aliased(Document)
    own, other = (later, earlier) if is_later else (earlier, later)
    facts = earlier.id, later.id, earlier.verdict, later.verdict, later.flawed_at, later.proper_end
    query = (
        select(*facts, func.max(Prefix.size))
        .select_from(Prefix)
        .join(Revision, _EXTENDS)
        .join(earlier, earlier.id == Revision.document_id)
        .join(later, later.id == Prefix.document_id)
        .where(own.id == document_id)
        .group_by(*facts)
        .order_by(func.max(Prefix.size).desc(), other.id)
    )
    if name is not None:
        forms = spellings(name)
        also = select(OtherName.name).where(OtherName.document_id == other.id)
        query = query.where(other.name.in_(forms) | also.where(OtherName.name.in_(forms)).exists())
    return [(row[0], row[1], _objection(*row[2:])) for row in connection.execute(query)]


def _objection(
    earlier: str, later: str, flawed_at: int | None, proper_end: int | None, shared: int
) -> str | None:
    if flawed_at is None or proper_end is None:
        return "it has not been judged"
    if proper_end <= shared:
        return "it ends in bytes that belong to no revision"
    if flawed_at > shared:
        return "it adds something unsigned, damaged or forbidden"
    if _BEST_FIRST.index(Verdict(later)) > _BEST_FIRST.index(Verdict(earlier)):
        return f"its verdict is {later}, and the earlier version's is {earlier}"
    return None
