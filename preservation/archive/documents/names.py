"""Finds documents by any of their names or references."""

from sqlalchemy import ColumnElement, Connection, delete, func, or_, select

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import Document, Export, OtherName, OtherReference
from preservation.archive.store.labels import Label, indexable
from preservation.text import spellings


def index_others(connection: Connection, label: Label) -> None:
    _index_names(connection, label)
    connection.execute(delete(OtherReference).where(OtherReference.document_id == label.id))
    references = map(indexable, label.other_references)
    if rows := [{"document_id": label.id, "reference": each} for each in references]:
        connection.execute(upsert(connection, OtherReference), rows)


def _index_names(connection: Connection, label: Label) -> None:
    """Exported copies go by a name's number, so none is changed, or used again while one has it."""
    is_its = OtherName.document_id == label.id
    known = dict(connection.execute(select(OtherName.name, OtherName.number).where(is_its)).all())
    wanted = dict.fromkeys(map(indexable, label.other_names))
    if removed := known.keys() - wanted.keys():
        connection.execute(delete(OtherName).where(is_its, OtherName.name.in_(removed)))
    if new := [name for name in wanted if name not in known]:
        exported = select(func.max(Export.name_number)).where(Export.document_id == label.id)
        last = max([connection.scalar(exported) or 0, *known.values()])
        rows = [
            {"document_id": label.id, "number": number, "name": name}
            for number, name in enumerate(new, last + 1)
        ]
        connection.execute(upsert(connection, OtherName), rows)


def with_reference(reference: str) -> ColumnElement[bool]:
    first = select(Document.id).where(Document.reference == reference).correlate(None)
    others = select(OtherReference.document_id).where(OtherReference.reference == reference)
    return Document.id.in_(first.union(others))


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
