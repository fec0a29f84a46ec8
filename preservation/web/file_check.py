"""Judges an upload as `inspect` does, with the archive's anchors and policy. Nothing is kept."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from preservation.archive.documents import catalog
from preservation.archive.repository import Repository
from preservation.audit.reports.facts import ValidationReport
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.evidence.signatures.report import Report, SignatureReport
from preservation.formats import pictures
from preservation.formats.evidence_records import file_names
from preservation.formats.pictures import Comparison
from preservation.formats.registry import identify
from preservation.library.inspection import Inspector
from preservation.library.reports import file_report
from preservation.web.isolation import in_worker


@dataclass(frozen=True)
class CheckedFile:
    sha256: str
    in_archive: str | None  # the id of the document that has these bytes as a revision
    report: Report


@dataclass(frozen=True)
class Pictures:
    first_page: bytes | None = None
    changes: Comparison | None = None  # since the first signature that was followed by any


def check(repository: Repository, file: Path) -> CheckedFile:
    """With the evidence record that lies beside it, if one does."""
    return in_worker(repository, partial(_check, file))


def validation_report(repository: Repository, file: Path, name: str) -> ValidationReport:
    return in_worker(repository, partial(_report, file, name))


def pictures_of(repository: Repository, file: Path, report: Report) -> Pictures:
    """A file that cannot be drawn still has its verdict."""
    end = next((each.end for each in report.signatures if can_be_compared(each)), None)
    with suppress(UnreadableError):
        return in_worker(repository, partial(_draw, file, end))
    return Pictures()


def can_be_compared(signature: SignatureReport) -> bool:
    """Only an intact signature shows what the pages were like when it was made."""
    is_own = signature.kind != "xades" and not signature.attachment
    return is_own and signature.modified and bool(signature.intact)


def _check(file: Path, repository: Repository) -> CheckedFile:
    report = Inspector.of(repository).inspect(file, _record_of(file))
    sha256 = Content.of(file).sha256()
    with repository.database.read() as connection:
        return CheckedFile(sha256, catalog.id_by_revision_hash(connection, sha256), report)


def _report(file: Path, name: str, repository: Repository) -> ValidationReport:
    return file_report(Inspector.of(repository), file, _record_of(file), name)


def _record_of(file: Path) -> Path | None:
    return file_names.beside(file) if file_names.beside(file).exists() else None


def _draw(file: Path, end: int | None, _: Repository) -> Pictures:
    content = Content.of(file)
    if not identify(content).file_type.has_pages:
        return Pictures()
    changes = pictures.compare(content.prefix(end), content) if end else None
    return Pictures(pictures.first_page(content), changes)
