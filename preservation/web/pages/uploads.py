"""Taking files in, and checking one without keeping it."""

import tempfile
from pathlib import Path, PurePosixPath

from fastapi import APIRouter, Response

from preservation.archive.database import queries
from preservation.archive.database.api_tokens import Role
from preservation.archive.records.actions import Edit
from preservation.archive.records.metadata import Metadata, clean, clean_tags
from preservation.errors import UsageError
from preservation.operations import take_in
from preservation.web import file_check, rendering
from preservation.web.bodies import save_files
from preservation.web.pages.context import DepositorUpload, PageContext, ReaderUpload, Reading
from preservation.worker.intake.deliveries import Delivery, is_clutter

router = APIRouter()


@router.get("/upload")
def upload_form(context: Reading) -> Response:
    context.require(Role.DEPOSIT)
    return _page(context, "upload.html", receipts=[], skipped=[])


@router.post("/upload")
def upload(context: DepositorUpload) -> Response:
    """The script sends one file at a time, and takes its receipt out of this page."""
    repository = context.repository
    retention = Edit(retain_until=context.text("retain_until")).new_values()
    metadata = Metadata(tags=clean_tags([context.text("tags")]) or None, **retention)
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
    with repository.database.read() as connection:
        now = repository.clock.now()
        with_documents = [
            (each, queries.document(connection, each.id, now) if each.id else None)
            for each in receipts
        ]
    names = [clean(each.name) for each in skipped]
    return _page(context, "upload.html", receipts=with_documents, skipped=names)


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
