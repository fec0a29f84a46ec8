"""Taking files in, and checking one without keeping it."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from fastapi import APIRouter, Response

from preservation.archive.api_tokens import Role
from preservation.archive.documents import queries
from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.management import actions, unlocking
from preservation.archive.management.actions import Edit
from preservation.archive.management.dates import retention_date
from preservation.archive.management.metadata import Metadata, clean, clean_tags
from preservation.archive.repository import Repository
from preservation.basics.errors import UsageError
from preservation.formats.evidence_records import syntax
from preservation.library.operations import take_in
from preservation.web import file_check, rendering
from preservation.web.access.sessions import Notice
from preservation.web.bodies import save_files
from preservation.web.isolation import in_worker
from preservation.web.pages.context import (
    DepositorForm,
    DepositorUpload,
    PageContext,
    ReaderUpload,
    Reading,
)
from preservation.worker.intake.deliveries import Delivery, is_clutter
from preservation.worker.intake.imported_records import add_record
from preservation.worker.intake.receipts import Receipt, Result

router = APIRouter()

_ADVICE = {
    ".csv": "It is no document. If it is a manifest, its dates and holds have not been applied: "
    "set them with Edit and Hold, or have the operator run `preservation add --manifest`.",
    ".ers": "It is an evidence record. Upload it with its document, or on that document's page.",
}


@router.get("/upload")
def upload_form(context: Reading) -> Response:
    context.require(Role.DEPOSIT)
    return _page(context, "upload.html", receipts=[], skipped=[])


@router.post("/upload")
def upload(context: DepositorUpload) -> Response:
    """The script sends one file at a time, and takes its receipt out of this page."""
    repository = context.repository
    until = retention_date(context.text("retain_until"))
    metadata = Metadata(tags=clean_tags([context.text("tags")]) or None, retain_until=until)
    allow_unsigned = bool(context.text("allow_unsigned"))
    with tempfile.TemporaryDirectory() as folder:
        uploads = save_files(context.form, Path(folder))
        if not uploads:
            raise UsageError("No file was chosen; go back and choose some.")
        skipped = [each for each in uploads if is_clutter(PurePosixPath(each.name).name)]
        deliveries = [
            Delivery(
                each.path, clean(each.name) or "upload", allow_unsigned, metadata, relabels=False
            )
            for each in uploads
            if each not in skipped
        ]
        receipts = take_in(repository, deliveries)
    with_documents = [(_in_own_words(each), _document_of(repository, each)) for each in receipts]
    known = [each for receipt, each in with_documents if each and receipt.result is Result.KNOWN]
    if known and metadata.tags:
        actions.edit(repository, known, Edit(add_tags=metadata.tags))
    names = [clean(each.name) for each in skipped]
    return _page(context, "upload.html", receipts=with_documents, skipped=names)


@router.post("/documents/{document}/evidence-record")
def upload_record(context: DepositorUpload, document: str) -> Response:
    document_id, file = context.repository.find(document), context.file(syntax.MAX_SIZE)
    _, revision = add_record(context.repository, document_id, file.file.read())
    done = Notice("done", f"The archive has this record now. It proves revision {revision}.")
    return context.redirect(f"/documents/{document_id}", done)


@router.post("/documents/{document}/password")
def unlock(context: DepositorForm, document: str) -> Response:
    document_id, password = context.repository.find(document), str(context.form.get("password"))
    work = partial(unlocking.unlock, document_id=document_id, password=password)
    in_worker(context.repository, work)
    done = Notice("done", "That password opens it. The daemon now stamps it.")
    return context.redirect(f"/documents/{document_id}", done)


@router.get("/check")
def check_form(context: Reading) -> Response:
    return _page(context, "check.html", checked=None)


@router.post("/check")
def check(context: ReaderUpload) -> Response:
    repository = context.repository
    with tempfile.TemporaryDirectory() as folder:
        uploads = save_files(context.form, Path(folder))
        if len(uploads) != 1:
            raise UsageError("Choose one file, with NAME.ers if it has an evidence record.")
        [file] = uploads
        if context.text("report"):
            report = file_check.validation_report(repository, file.path, clean(file.name))
            return rendering.report_page(report)
        checked = file_check.check(repository, file.path)
        pictures = file_check.pictures_of(repository, file.path, checked.report)
    return _page(context, "check.html", name=clean(file.name), checked=checked, pictures=pictures)


def _page(context: PageContext, template: str, **values: object) -> Response:
    return context.page(template, 200, limit=context.repository.settings.upload_limit, **values)


def _document_of(repository: Repository, receipt: Receipt) -> DocumentInfo | None:
    if receipt.id is None:
        return None
    with repository.database.read() as connection:
        return queries.document(connection, receipt.id, repository.clock.now())


def _in_own_words(receipt: Receipt) -> Receipt:
    """A refusal tells of files in a folder, and here there is none."""
    if receipt.reason is None:
        return receipt
    advice = _ADVICE.get(PurePosixPath(receipt.name).suffix.lower())
    return replace(
        receipt, reason=advice or receipt.reason.replace(Path(receipt.file).name, receipt.name)
    )
