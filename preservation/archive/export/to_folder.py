"""Keeps a folder of all current documents under their names, writing only what has changed.

A document that needs its evidence record has it beside it. Where versions of one document share a
name, one has the name and the others give way to it.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from sqlalchemy import Row, Select, delete, literal, select

from preservation.archive.database.connection import DatabaseError, upsert
from preservation.archive.database.tables import Document, Export, OtherName
from preservation.archive.documents import catalog, versions
from preservation.archive.documents.queries import in_pages
from preservation.archive.export.evidence_records import (
    Outgoing,
    OwnRecords,
    ProofSource,
    remove,
    with_its_records,
    write_with_records,
)
from preservation.archive.export.revisions import is_revision, refuse_inside_archive
from preservation.archive.management.former_names import history_of
from preservation.archive.repository import Repository
from preservation.basics.errors import PreservationError
from preservation.evidence.terms import Protection
from preservation.formats.evidence_records import file_names
from preservation.formats.file_types import TypedContent
from preservation.text import cut_to_bytes

_GIVE_WAY_EVERY = 100  # files that are unchanged
_LONGEST_PART = 200  # bytes; file systems allow 255, and an id may have to be added


@dataclass
class FolderExportReport:
    written: int = 0
    with_records: int = 0  # of those written
    with_earlier_records: int = 0
    unchanged: int = 0
    problems: list[str] = field(default_factory=list)
    held_back: list[str] = field(default_factory=list)  # later versions that did not get the name


@dataclass(frozen=True)
class _Copy:
    """A document under one of its names."""

    row: Row[Any]
    rival: versions.Rival | None = None  # the version that has this name instead


def export_to_folder(
    repository: Repository,
    proofs: Callable[[], ProofSource],
    folder: Path,
    give_way: Callable[[], bool] = bool,
) -> FolderExportReport:
    """`give_way` is called before each file, and is true if it has let other work go first."""
    refuse_inside_archive(repository, folder)
    folder, report = folder.resolve(), FolderExportReport()
    fresh_proofs, proofs, has_given_way = proofs, cache(proofs), False
    report.problems += _remove_forgotten_names(repository, folder)
    for copy in _copies(repository, folder):
        row = copy.row
        if copy.rival and copy.rival.objection:
            report.held_back.append(
                f"{row.name} stays {copy.rival.id[:12]}, and its later version {row.id[:12]} "
                f"goes beside it: {copy.rival.objection}."
            )
        is_unchanged = _is_unchanged(folder, row) and not _must_move(folder, copy)
        if (not is_unchanged or report.unchanged % _GIVE_WAY_EVERY == 0) and give_way():
            proofs, has_given_way = cache(fresh_proofs), True
        if is_unchanged:
            report.unchanged += 1
            continue
        if has_given_way and not _is_current(repository, row):
            continue  # deleted, or left to the next export
        try:
            if _dependency_set_of_records(row) is None:
                outgoing = Outgoing.alone(repository, row.id, None)
            else:
                outgoing = with_its_records(proofs(), row.id, None, needs_record=True)
            _write(repository, folder, copy, outgoing)
            report.with_records += bool(outgoing.record or outgoing.earlier)
            report.with_earlier_records += bool(outgoing.earlier)
            report.written += 1
        except DatabaseError:
            raise
        except PreservationError as error:
            report.problems.append(f"{row.name}: {error}")
    return report


def possible_copies(document_id: str, names: Iterable[str]) -> list[str]:
    """The paths that it may have under these names, for when the database has forgotten."""
    paths = []
    for name in sorted(names):
        own = safe_path(name)
        paths += [own, _with_id(own, document_id)]
    return list(map(str, paths))


def remove_copy(repository: Repository, document_id: str, path: Path) -> None:
    """With its evidence records. Any other file stays."""
    for record in OwnRecords(repository, document_id).beside(path):
        remove(record)
    if is_revision(repository, document_id, path):
        remove(path)


def _remove_forgotten_names(repository: Repository, folder: Path) -> Iterator[str]:
    """Their copies would go stale. Yields why one could not be removed."""
    here = Export.folder == str(folder)
    is_named = select(OtherName.number).where(
        OtherName.document_id == Export.document_id, OtherName.number == Export.name_number
    )
    query = select(Export.document_id, Export.name_number, Export.path)
    with repository.database.read() as connection:
        rows = connection.execute(
            query.where(here, Export.name_number > 0, ~is_named.exists())
        ).all()
    for document_id, number, path in rows:
        its = here, Export.document_id == document_id
        with repository.database.read() as connection:
            is_shared = len(connection.execute(query.where(*its, Export.path == path)).all()) > 1
        try:
            if not is_shared:
                remove_copy(repository, document_id, folder / path)
        except DatabaseError:
            raise
        except PreservationError as error:
            yield f"{path}: {error}"
            continue
        with repository.database.write() as connection:
            connection.execute(delete(Export).where(*its, Export.name_number == number))


def _former_copies(repository: Repository, folder: Path, row: Row[Any]) -> list[PurePosixPath]:
    """A renamed document keeps its place, which a rebuild takes out of the database."""
    if row.path or row.name_number or not row.label_version:
        return []
    with repository.database.read() as connection:
        document = catalog.document_row(connection, row.id)
    others = document.other_names.split("\n") if document and document.other_names else []
    former = history_of(repository, row.id).names - {row.name}
    in_use = possible_copies(row.id, [row.name, *others])
    return [
        PurePosixPath(each)
        for each in possible_copies(row.id, former)
        if each not in in_use
        and _size(folder / each)
        and _is_free(repository, folder, PurePosixPath(each), row.id)
    ]


def _is_current(repository: Repository, row: Row[Any]) -> bool:
    with repository.database.read() as connection:
        query = select(Document.revisions, Document.dependency_set).where(Document.id == row.id)
        return connection.execute(query).first() == (row.revisions, row.dependency_set)


def names_for(name: str, document_id: str, content: TypedContent) -> list[PurePosixPath]:
    """Its own name, and what to fall back on if that is taken."""
    suffix = content.file_type.suffix
    own = safe_path(name, suffix)
    if own.suffix.lower() == file_names.SUFFIX:  # it would be taken for an evidence record
        own = own.with_name(own.name + suffix)
    return [own, _with_id(own, document_id), PurePosixPath(f"{document_id}{suffix}")]


def _with_id(path: PurePosixPath, document_id: str) -> PurePosixPath:
    return path.with_stem(f"{path.stem}-{document_id[:12]}")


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


def _copies(repository: Repository, folder: Path) -> Iterator[_Copy]:
    """Those that give way come before those that may take their place."""
    claimants = []
    for row in _rows(repository, str(folder)):
        if not row.has_versions:
            yield _Copy(row)
            continue
        with repository.database.read() as connection:
            rival = versions.rival_for(connection, row.id, row.name)
        if rival:
            yield _Copy(row, rival)
        else:
            claimants.append(_Copy(row))
    yield from claimants


def _rows(repository: Repository, folder: str) -> Iterator[Any]:
    """One for each name of each document."""
    first = _with_export(select(Document.id, Document.name), literal(0), folder)
    others = select(Document.id, OtherName.name).join(
        OtherName, OtherName.document_id == Document.id
    )
    others = _with_export(others, OtherName.number, folder).order_by(OtherName.number)
    for page in in_pages(repository.database, first):
        yield from page
        with repository.database.read() as connection:
            in_page = OtherName.document_id.between(page[0].id, page[-1].id)
            rows = connection.execute(others.where(in_page)).all()
        yield from rows


def _with_export(names: Select[Any, Any], number: Any, folder: str) -> Select[Any]:
    columns = Document.revisions, Document.size, Document.protected_by, Document.dependency_set
    exported = (
        Export.revisions.label("exported"),
        Export.dependency_set.label("exported_dependency_set"),
    )
    query = names.add_columns(*columns, number.label("name_number"), *exported)
    query = query.add_columns(Export.path, Export.records, Export.gave_way, Document.label_version)
    is_its = (Export.document_id == Document.id) & (Export.name_number == number)
    return query.add_columns(versions.has_versions().label("has_versions")).outerjoin(
        Export, is_its & (Export.folder == folder)
    )


def _must_move(folder: Path, copy: _Copy) -> bool:
    """Away from a name that another version is to have, or to one that another has left."""
    row, own = copy.row, safe_path(copy.row.name)
    if copy.rival:
        return not row.gave_way
    is_claimant = row.gave_way or row.has_versions
    is_aside = row.path == str(_with_id(own, row.id))
    return is_claimant and is_aside and not os.path.lexists(folder / own)


def _dependency_set_of_records(row: Row[Any]) -> str | None:
    """It changes whenever the records do. None if the document needs none."""
    return (row.dependency_set or "") if row.protected_by == Protection.EVIDENCE_RECORD else None


def _is_unchanged(folder: Path, row: Row[Any]) -> bool:
    return (
        (row.exported, row.exported_dependency_set)
        == (row.revisions, _dependency_set_of_records(row))
        and _size(folder / row.path) == row.size
        and all(_size(folder / each) for each in row.records or ())
    )


def _write(repository: Repository, folder: Path, copy: _Copy, outgoing: Outgoing) -> None:
    row, own = copy.row, OwnRecords(repository, copy.row.id)
    former = _former_copies(repository, folder, row)
    # Under its present name it may be there already, as an other name or from an earlier export.
    is_there = is_revision(repository, row.id, folder / safe_path(row.name)) if former else False
    if former and not is_there:
        path = former[0]
    else:
        path = _choose_path(repository, folder, copy, outgoing.content, own)
    target, names = folder / path, outgoing.record_files(f"{path}{file_names.SUFFIX}")
    records = {folder / name: data for name, data in names.items()}
    if taken := [each for each in records if _size(each) and each not in own]:
        raise PreservationError(f"{taken[0]} is not its evidence record; move that away.")
    may_have_records = row.records or records or file_names.beside(target).exists()
    stale = own.beside(target) if may_have_records else []
    if row.records and row.path != str(path):  # it moves, or another file has taken its place
        stale += own.beside(folder / row.path)
    write_with_records(target, None if outgoing.is_at(target) else outgoing.content, records, stale)
    # Only now that it is safe in its new place. The name may hold a copy that the database forgot.
    left = {row.path, str(safe_path(row.name))} if copy.rival else {row.path}
    for each in left.union(map(str, former)) - {None, str(path)}:
        if (folder / each).exists() and _is_free(repository, folder, PurePosixPath(each), row.id):
            for file in (*own.beside(folder / each), folder / each):
                remove(file)
    done = {
        "path": str(path),
        "revisions": outgoing.revision + 1,
        "dependency_set": _dependency_set_of_records(row),
        "records": list(names),
        "gave_way": copy.rival is not None,
    }
    with repository.database.write() as connection:
        key = {"folder": str(folder), "document_id": row.id, "name_number": row.name_number}
        connection.execute(upsert(connection, Export, *done), key | done)
        repository.log(connection, outgoing.event(row.id, str(target)))


def _choose_path(
    repository: Repository, folder: Path, copy: _Copy, content: TypedContent, own: OwnRecords
) -> PurePosixPath:
    row = copy.row
    stays = row.path and not _must_move(folder, copy)
    if stays and _is_free(repository, folder, PurePosixPath(row.path), row.id):
        return PurePosixPath(row.path)
    for path in names_for(row.name, row.id, content)[1 if copy.rival else 0 :]:
        record = file_names.beside(folder / path)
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
