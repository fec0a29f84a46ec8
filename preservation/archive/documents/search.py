"""Finds documents by part of a name, a signer, a reference or a tag.

`search_texts` repeats those words, folded, in a table so narrow that reading all of it is quick.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, bindparam, func, or_, select

from preservation.archive.database.connection import upsert, words_from
from preservation.archive.database.tables import Document, SearchText

# By the name of the filter's condition.
_IN_DOCUMENTS = {
    "name": func.coalesce(Document.folded_names, Document.name),
    "signer": func.coalesce(Document.folded_signers, Document.signers),
    "reference": func.coalesce(Document.folded_reference, Document.reference),
    "tag": Document.tags,
}
_IN_TEXTS = {key: SearchText.__table__.c[key] for key in _IN_DOCUMENTS}
_SEARCHED = "name", "signer", "reference"  # by the condition `search`

_OUT_OF_DATE: Select[*tuple[Any, ...]] = (
    select(Document.id.label("document_id"), *(c.label(key) for key, c in _IN_DOCUMENTS.items()))
    .outerjoin(SearchText, SearchText.document_id == Document.id)
    .where(Document.id.in_(bindparam("ids", expanding=True)))
    .where(or_(*(_IN_TEXTS[key].is_distinct_from(column) for key, column in _IN_DOCUMENTS.items())))
)


def refresh(connection: Connection, ids: Collection[str]) -> None:
    """Whoever changes these documents' words calls this in the same transaction."""
    if rows := connection.execute(_OUT_OF_DATE, {"ids": list(ids)}).all():
        connection.execute(
            upsert(connection, SearchText, *_IN_TEXTS), [row._asdict() for row in rows]
        )


def fitting(connection: Connection, key: str, text: str) -> ColumnElement[bool]:
    """On the documents themselves. `key` names a filter's condition, and `text` is folded."""
    return _fitting(connection, _IN_DOCUMENTS, key, text)


def ids_if_few(connection: Connection, texts: Mapping[str, str], few: int) -> list[str] | None:
    """Of the documents that fit all these conditions. None if they are more than `few`."""
    conditions = (_fitting(connection, _IN_TEXTS, key, text) for key, text in texts.items())
    ids = words_from(connection, select(SearchText.document_id).where(*conditions).limit(few + 1))
    return ids if len(ids) <= few else None


def containing(connection: Connection, column: Any, text: str) -> ColumnElement[bool]:
    pattern = re.sub(r"[%_/]", r"/\g<0>", text)
    # SQLite's LIKE ignores the case of ASCII as it is, and is much faster than with lower().
    like = column.like if connection.dialect.name == "sqlite" else column.ilike
    found: ColumnElement[bool] = like(f"%{pattern}%", escape="/")
    return found


def _fitting(
    connection: Connection, columns: Mapping[str, Any], key: str, text: str
) -> ColumnElement[bool]:
    keys = _SEARCHED if key == "search" else [key]
    return or_(*(containing(connection, columns[name], text) for name in keys))
