"""Finds documents by any of their names."""

from sqlalchemy import ColumnElement, Connection, delete, or_, select

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import Document, OtherName
from preservation.archive.store.labels import Label, indexable
from preservation.text import spellings


def index_other_names(connection: Connection, label: Label) -> None:
    connection.execute(delete(OtherName).where(OtherName.document_id == label.id))
    if rows := [
        {"document_id": label.id, "number": number, "name": indexable(name)}
        for number, name in enumerate(label.other_names, 1)
    ]:
        connection.execute(upsert(connection, OtherName), rows)


def named(name: str) -> ColumnElement[bool]:
    """As a union, so that the database can use both indexes."""
    forms = spellings(name)
    first = select(Document.id).where(Document.name.in_(forms)).correlate(None)
    return Document.id.in_(
        first.union(select(OtherName.document_id).where(OtherName.name.in_(forms)))
    )


def in_any_folder(file_name: str) -> ColumnElement[bool]:
    ends = [f"/{each}" for each in spellings(file_name)]
    others = or_(*(OtherName.name.endswith(each, autoescape=True) for each in ends))
    return or_(
        *(Document.name.endswith(each, autoescape=True) for each in ends),
        Document.id.in_(select(OtherName.document_id).where(others)),
    )
