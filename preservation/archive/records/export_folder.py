"""Keeps a folder of all current documents under their names, writing only what has changed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any

from sqlalchemy import Row, select

from preservation.archive.database.connection import DatabaseError, upsert
from preservation.archive.database.queries import in_pages
from preservation.archive.database.tables import Document, Export
from preservation.archive.records.export import (
    content_of,
    export_event,
    is_revision,
    refuse_inside_archive,
)
from preservation.archive.repository import Repository
from preservation.content import Content
from preservation.errors import PreservationError
from preservation.files import write_atomically
from preservation.formats.registry import file_type_of
from preservation.text import cut_to_bytes

_LONGEST_PART = 200  # bytes; file systems allow 255, and an id may have to be added


@dataclass
class FolderExportReport:
    written: int = 0
    unchanged: int = 0
    problems: list[str] = field(default_factory=list)


def export_to_folder(repository: Repository, folder: Path) -> FolderExportReport:
    refuse_inside_archive(repository, folder)
    folder, report = folder.resolve(), FolderExportReport()
    for row in _documents(repository, str(folder)):
        if row.path and row.exported == row.revisions and _size(folder / row.path) == row.size:
            report.unchanged += 1
            continue
        try:
            _write(repository, folder, row)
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
    query = select(*columns, Export.path, Export.revisions.label("exported")).outerjoin(
        Export, (Export.document_id == Document.id) & (Export.folder == folder)
    )
    return chain.from_iterable(in_pages(repository.database, query))


def _write(repository: Repository, folder: Path, row: Row[Any]) -> None:
    content, number = content_of(repository, row.id, None)
    earlier = [PurePosixPath(row.path)] if row.path else []
    choices = [*earlier, *names_for(row.name, row.id, content)]
    path = next((each for each in choices if _is_free(repository, folder, each, row.id)), None)
    if path is None:
        raise PreservationError(f"Other files have all its names in {folder}; move them away.")
    write_atomically(folder / path, content.chunks())
    with repository.database.write() as connection:
        done = {
            "folder": str(folder),
            "document_id": row.id,
            "path": str(path),
            "revisions": number + 1,
        }
        connection.execute(upsert(connection, Export, "path", "revisions"), done)
        repository.log(connection, export_event(row.id, number, content, str(folder / path)))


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
