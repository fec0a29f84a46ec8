"""Keeps a folder of all current documents under their names, writing only what has changed.

A document that needs its evidence record has it beside it.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any

from sqlalchemy import Row, select

from preservation import record_files
from preservation.archive.database.connection import DatabaseError, upsert
from preservation.archive.database.queries import in_pages
from preservation.archive.database.tables import Document, Export
from preservation.archive.records.export import is_revision, refuse_inside_archive
from preservation.archive.records.outgoing_records import (
    Outgoing,
    OwnRecords,
    ProofSource,
    with_its_records,
    write_with_records,
)
from preservation.archive.repository import Repository
from preservation.content import Content
from preservation.errors import PreservationError
from preservation.evidence.terms import Protection
from preservation.formats.registry import file_type_of
from preservation.text import cut_to_bytes

_LONGEST_PART = 200  # bytes; file systems allow 255, and an id may have to be added


@dataclass
class FolderExportReport:
    written: int = 0
    with_records: int = 0  # of those written
    unchanged: int = 0
    problems: list[str] = field(default_factory=list)


def export_to_folder(
    repository: Repository, proofs: Callable[[], ProofSource], folder: Path
) -> FolderExportReport:
    refuse_inside_archive(repository, folder)
    folder, report = folder.resolve(), FolderExportReport()
    proofs = cache(proofs)
    for row in _documents(repository, str(folder)):
        if _is_unchanged(folder, row):
            report.unchanged += 1
            continue
        try:
            if _basis_of_records(row) is None:
                outgoing = Outgoing.alone(repository, row.id, None)
            else:
                outgoing = with_its_records(proofs(), row.id, None)
            _write(repository, folder, row, outgoing)
            report.with_records += bool(outgoing.record or outgoing.earlier)
            report.written += 1
        except DatabaseError:
            raise
        except PreservationError as error:
            report.problems.append(f"{row.name}: {error}")
    return report


def names_for(name: str, document_id: str, content: Content) -> list[PurePosixPath]:
    """Its own name, and what to fall back on if that is taken."""
    suffix = file_type_of(content).suffix
    own = safe_path(name, suffix)
    if own.suffix.lower() == record_files.SUFFIX:  # it would be taken for an evidence record
        own = own.with_name(own.name + suffix)
    with_id = own.with_stem(f"{own.stem}-{document_id[:12]}")
    return [own, with_id, PurePosixPath(f"{document_id}{suffix}")]


def safe_path(name: str, usual_suffix: str = "") -> PurePosixPath:
    """A relative path that stays inside its folder, whatever the name."""
    parts = []
    # A backslash is no separator: it also spells out the characters that cannot be printed.
    for part in name.split("/"):
        if part.strip(". "):
            cleaned = re.sub(r'[<>:"|?*\\]', "_", part.strip())
            stem, suffix = PurePosixPath(cleaned).stem, PurePosixPath(cleaned).suffix[:10]
            parts.append(cut_to_bytes(stem, _LONGEST_PART) + suffix)
    return PurePosixPath(*parts[-20:] or [f"document{usual_suffix}"])


def _documents(repository: Repository, folder: str) -> Iterator[Any]:
    columns = Document.id, Document.name, Document.revisions, Document.size
    exported = Export.revisions.label("exported"), Export.basis.label("exported_basis")
    query = select(*columns, Document.protected_by, Document.basis)
    query = query.add_columns(Export.path, Export.records, *exported).outerjoin(
        Export, (Export.document_id == Document.id) & (Export.folder == folder)
    )
    return chain.from_iterable(in_pages(repository.database, query))


def _basis_of_records(row: Row[Any]) -> str | None:
    """It changes whenever the records do. None if the document needs none."""
    return (row.basis or "") if row.protected_by == Protection.EVIDENCE_RECORD else None


def _is_unchanged(folder: Path, row: Row[Any]) -> bool:
    return (
        (row.exported, row.exported_basis) == (row.revisions, _basis_of_records(row))
        and _size(folder / row.path) == row.size
        and all(_size(folder / each) for each in row.records or ())
    )


def _write(repository: Repository, folder: Path, row: Row[Any], outgoing: Outgoing) -> None:
    own = OwnRecords(repository, row.id)
    path = _choose_path(repository, folder, row, outgoing.content, own)
    target, names = folder / path, outgoing.record_files(f"{path}{record_files.SUFFIX}")
    records = {folder / name: data for name, data in names.items()}
    if taken := [each for each in records if _size(each) and each not in own]:
        raise PreservationError(f"{taken[0]} is not its evidence record; move that away.")
    may_have_records = row.records or records or record_files.beside(target).exists()
    stale = own.beside(target) if may_have_records else []
    if row.records and row.path != str(path):  # someone else's file has taken its place
        stale += own.beside(folder / row.path)
    write_with_records(target, None if outgoing.is_at(target) else outgoing.content, records, stale)
    done = {
        "path": str(path),
        "revisions": outgoing.revision + 1,
        "basis": _basis_of_records(row),
        "records": list(names),
    }
    with repository.database.write() as connection:
        key = {"folder": str(folder), "document_id": row.id}
        connection.execute(upsert(connection, Export, *done), key | done)
        repository.log(connection, outgoing.event(row.id, str(target)))


def _choose_path(
    repository: Repository, folder: Path, row: Row[Any], content: Content, own: OwnRecords
) -> PurePosixPath:
    if row.path and _is_free(repository, folder, PurePosixPath(row.path), row.id):
        return PurePosixPath(row.path)
    for path in names_for(row.name, row.id, content):
        record = record_files.beside(folder / path)
        if _is_free(repository, folder, path, row.id) and (_size(record) is None or record in own):
            return path
    raise PreservationError(f"Other files have all its names in {folder}; move them away.")


def _is_free(repository: Repository, folder: Path, path: PurePosixPath, document_id: str) -> bool:
    """Nothing is there but an earlier revision of this document, and no link leads elsewhere."""
    target = folder / path
    try:
        parents = (folder / each for each in path.parents)
        if target.resolve() != target or any(p.exists() and not p.is_dir() for p in parents):
            return False
        return not target.exists() or is_revision(repository, document_id, target)
    except (OSError, RuntimeError):
        return False


def _size(path: Path) -> int | None:
    try:
        return path.stat().st_size
    except OSError:
        return None
