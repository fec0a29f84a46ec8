"""Reads what a request sends, and never more than its limit."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fastapi import HTTPException, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import ByteSize
from starlette.datastructures import FormData, UploadFile
from starlette.types import Message

from preservation.formats.evidence_records import file_names

FORM_LIMIT = 1 << 20  # of a form without files
_ENVELOPE = 16 << 10  # what a form adds to its file
_MOST_FIELDS = 20_000


@dataclass(frozen=True)
class Upload:
    name: str  # as sent; it is never used as a path
    path: Path


def limited(request: Request, most: int | None) -> Request:
    """A body that says it is too long is refused unread, and any other as soon as it is.

    The server holds every request to `upload_limit`. A route gives `most` only to take less.
    """
    if most is None:
        return request
    refusal = HTTPException(
        413,
        f"It is larger than {ByteSize(most).human_readable(separator=' ')}, the limit.",
        {"Connection": "close"},
    )
    allowed, received = most + (_ENVELOPE if _is_multipart(request) else 0), 0
    if int(request.headers.get("Content-Length", 0)) > allowed:
        raise refusal

    async def receive() -> Message:
        nonlocal received
        message = await request.receive()
        received += len(message.get("body", b""))
        if received > allowed:
            raise refusal
        return message

    return Request(request.scope, receive)


async def read_form(request: Request, most: int | None = FORM_LIMIT) -> FormData:
    return await limited(request, most).form(max_fields=_MOST_FIELDS)


async def read_file(request: Request, folder: Path, most: int | None = None) -> Upload:
    """The body itself, or a form's field `file`, with any evidence records sent in that field."""
    if not _is_multipart(request):
        with (folder / "file").open("wb") as file:
            async for chunk in limited(request, most).stream():
                file.write(chunk)
        return Upload("", folder / "file")
    form = await read_form(request, most)
    try:
        uploads = await run_in_threadpool(save_files, form, folder)
    finally:
        await form.close()
    if len(uploads) != 1:
        raise HTTPException(422, "Send one file as the form's field `file`, or as the body itself.")
    return uploads[0]


def save_files(form: FormData, folder: Path) -> list[Upload]:
    """Those of the field `file`. An evidence record is put beside its document, and not listed."""
    sent = [each for each in form.getlist("file") if isinstance(each, UploadFile)]
    sent = [each for each in sent if each.filename or each.size]  # an empty input sends one too
    names = [(each.filename or "").replace("%22", '"') for each in sent]  # as browsers send a quote
    uploads = []
    for number, (name, file) in enumerate(zip(names, sent, strict=True)):
        path = folder / _place_of_record(name, names) if _is_paired(name, names) else None
        if path is None:
            ending = file_names.SUFFIX if file_names.readings(name) else ""
            path = folder / f"file{number}{ending}"
            uploads.append(Upload(name, path))
        with path.open("wb") as target:
            shutil.copyfileobj(file.file, target)
    return uploads


def _is_paired(name: str, names: Sequence[str]) -> bool:
    return any(document in names for document, _ in file_names.readings(name))


def _place_of_record(name: str, names: Sequence[str]) -> str:
    document, size = next(each for each in file_names.readings(name) if each[0] in names)
    record = f"file{names.index(document)}{file_names.SUFFIX}"
    return record if size is None else file_names.earlier_name(record, size)


def _is_multipart(request: Request) -> bool:
    return request.headers.get("Content-Type", "").startswith("multipart/form-data")
