"""`export DOC`: one revision, with its evidence record if that is asked for or needed."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from preservation.archive.documents import queries
from preservation.archive.export.evidence_records import (
    Outgoing,
    OwnRecords,
    ProofSource,
    with_its_records,
    write_with_records,
)
from preservation.archive.export.revisions import is_revision, refuse_inside_archive
from preservation.archive.repository import Repository
from preservation.basics.errors import PreservationError, UnreadableError, UsageError
from preservation.evidence.terms import Protection
from preservation.formats.evidence_records import file_names


@dataclass(frozen=True)
class Exported:
    revision: int
    is_current: bool
    needs_record: bool  # the file alone does not show the whole proof
    evidence_record: Path | None
    earlier_records: list[Path]  # of earlier revisions; they belong beside `evidence_record`


def export_document(
    repository: Repository,
    proofs: Callable[[], ProofSource],
    document_id: str,
    output: Path,
    revision: int | None,
    *,
    evidence_record: Path | None,
    overwrite: bool,
) -> Exported:
    _refuse_place(repository, output, "--output")
    record = evidence_record or file_names.beside(output)
    with repository.database.read() as connection:
        document = queries.document(connection, document_id, repository.clock.now())
    needs_record = document.protected_by == Protection.EVIDENCE_RECORD
    own = OwnRecords(repository, document_id)
    left_before = own.beside(output)

    damage = None
    if evidence_record:
        outgoing = proofs().best(document_id, revision)
    else:
        outgoing = Outgoing.alone(repository, document_id, revision)
        try:
            if needs_record or left_before:
                outgoing = with_its_records(
                    proofs(), document_id, revision, needs_record=needs_record
                )
        except UnreadableError as error:  # the document itself must still be had
            damage = error

    records = {Path(name): data for name, data in outgoing.record_files(str(record)).items()}
    for path in records:
        _refuse_place(repository, path, "--evidence-record")
    if output.resolve() in map(Path.resolve, records):
        raise UsageError("The document and its evidence record need a file each; name two.")
    in_the_way = [each.path for each in file_names.with_earlier(record)] if records else []
    in_the_way = [each for each in in_the_way if each.is_file() and each != output]
    if not overwrite:
        if _is_taken(output) and not is_revision(repository, document_id, output):
            raise _another_file(output)
        if others := [each for each in in_the_way if _is_taken(each) and each not in own]:
            raise _another_file(others[0])

    is_there = outgoing.is_at(output)
    # Records beside a file that stays as it is go on proving it.
    stale = in_the_way + ([] if is_there else left_before)
    write_with_records(output, None if is_there else outgoing.content, records, stale)
    repository.record(outgoing.event(document_id, str(output)))
    if damage:
        raise PreservationError(f"Wrote {output}, but not its evidence record. {damage}")
    is_current = outgoing.revision >= document.revisions - 1
    earlier = [each for each in records if each != record]
    return Exported(
        outgoing.revision, is_current, needs_record, record if outgoing.record else None, earlier
    )


def _refuse_place(repository: Repository, path: Path, flag: str) -> None:
    refuse_inside_archive(repository, path)
    if path.is_dir():
        raise UsageError(f"{path} is a folder; name a file with {flag}.")


def _is_taken(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _another_file(path: Path) -> UsageError:
    return UsageError(f"{path} exists and is another file; choose another name, or use --force.")
