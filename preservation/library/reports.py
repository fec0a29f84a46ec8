"""Validation reports, for the command line and the server. It is not public."""

from datetime import MAXYEAR, datetime
from pathlib import Path

from preservation.archive.repository import Repository
from preservation.audit.reports.answer import Finding
from preservation.audit.reports.building import Reporter
from preservation.audit.reports.facts import FileFacts, ValidationReport
from preservation.basics.errors import UsageError
from preservation.basics.files import AnyPath
from preservation.evidence.signatures.report import Report
from preservation.library.inspection import Inspector
from preservation.library.operations import open_services
from preservation.text import end_of, parse_time
from preservation.worker.renewal.preview import DocumentDetail


def moment_asked(written: str | None, now: datetime) -> datetime | None:
    """A day means its end. None stands for now, which is also as far as today has come."""
    if not written or parse_time(written) <= now <= end_of(written):
        return None
    if parse_time(written).year >= MAXYEAR:  # judging adds a little to it
        raise UsageError(f'"{written}" is too far ahead; give a year before {MAXYEAR}.')
    return end_of(written)


def document_report(
    repository: Repository, document_id: str, at: datetime | None = None
) -> ValidationReport:
    """Of a document in the archive: today, or at another time."""
    return described(repository, document_id, at)[1]


def described(
    repository: Repository, document_id: str, at: datetime | None = None
) -> tuple[DocumentDetail, ValidationReport]:
    """Both from one judgement."""
    with open_services(repository, online=False) as services:
        preview = services.preview()
        found = preview.examine(document_id)
        return found.detail, Reporter.of(preview).on_document(preview, found, at)


def file_report(
    inspector: Inspector,
    file: AnyPath,
    evidence_record: AnyPath | None = None,
    name: str | None = None,
) -> ValidationReport:
    """Of a file that need be in no archive. Raises as `Inspector.inspect` does."""
    return inspected(inspector, file, evidence_record, name)[1]


def inspected(
    inspector: Inspector,
    file: AnyPath,
    evidence_record: AnyPath | None = None,
    name: str | None = None,
) -> tuple[Report, ValidationReport]:
    """Both from one judgement."""
    content, evidence = inspector.read(file, evidence_record)
    asked = today = Finding(*inspector.judge(evidence, inspector.at))
    if inspector.now and inspector.now != inspector.at:
        today = Finding(*inspector.judge(evidence, inspector.now))
    facts = FileFacts(name or Path(file).name, content.sha256(), content.size)
    reporter = Reporter(inspector.rules, inspector.own_anchors, inspector.trusts_sandbox)
    return asked.report, reporter.on_file(facts, asked, today, today.judgement, [])
