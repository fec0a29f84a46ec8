"""/api/v1/: the operations of ETSI TS 119 512's signature augmentation, in plain JSON."""

import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass, fields
from datetime import date
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import Field
from starlette.datastructures import UploadFile

from preservation.archive.database.api_tokens import Role
from preservation.archive.database.filters import Filter, matching
from preservation.archive.database.queries import DocumentInfo
from preservation.archive.ledger import history
from preservation.archive.ledger.history import EventInfo
from preservation.archive.locking import exclusively
from preservation.archive.records.disposal import delete_document
from preservation.archive.records.metadata import Metadata, clean
from preservation.archive.repository import Repository
from preservation.archive.trust import policies
from preservation.archive.trust.policies import PolicyInfo
from preservation.content import CHUNK, MAX_SIZE, Content
from preservation.errors import UnreadableError
from preservation.formats.evidence_records import syntax
from preservation.formats.file_types import FILE_TYPES
from preservation.formats.registry import file_type_of
from preservation.operations import describe, take_in
from preservation.web import downloads
from preservation.web.common import api_user
from preservation.worker.intake.deliveries import Delivery
from preservation.worker.intake.lone_records import add_record
from preservation.worker.intake.step import Result
from preservation.worker.renewal.preview import DocumentDetail

router = APIRouter(prefix=downloads.API)

Reader = Annotated[Repository, Depends(api_user(Role.READ))]
Depositor = Annotated[Repository, Depends(api_user(Role.DEPOSIT))]
Admin = Annotated[Repository, Depends(api_user(Role.ADMIN))]

_BYTES = {"schema": {"type": "string", "format": "binary"}}
_RECORD = {downloads.RECORD_TYPE: _BYTES}
_FILE = {each.media_type: _BYTES for each in FILE_TYPES}
_A_FILE: dict[int | str, dict[str, Any]] = {200: {"content": _FILE}}
_LOCK_TIMEOUT = 10  # seconds to wait for a pass to end


class Search(Filter):
    limit: int = Field(default=100, ge=1, le=1000)


@dataclass(frozen=True)
class Page:
    documents: list[DocumentInfo]
    next_offset: int | None


@dataclass(frozen=True)
class Deposit:
    id: str
    result: Result


@dataclass(frozen=True)
class DocumentDeposit(Deposit):
    known_as: str | None
    conflicts: list[str]
    previous_version: str | None
    next_versions: list[str]
    version_note: str | None


@dataclass(frozen=True)
class RecordDeposit(Deposit):
    revision: int  # the one that it proves


@router.get("/documents")
def search_documents(repository: Reader, search: Annotated[Search, Query()]) -> Page:
    """Ordered by name."""
    one_more = search.model_copy(update={"limit": search.limit + 1})
    with repository.database.read() as connection:
        rows = list(matching(connection, one_more, repository.clock.now()))
    return Page(
        rows[: search.limit], search.offset + search.limit if len(rows) > search.limit else None
    )


@router.post(
    "/documents",
    status_code=201,
    openapi_extra={"requestBody": {"required": True, "content": _FILE}},
)
async def deposit(
    repository: Depositor,
    request: Request,
    response: Response,
    name: str | None = None,
    reference: str | None = None,
    tag: Annotated[list[str] | None, Query()] = None,
    retain_until: date | None = None,
    allow_unsigned: bool = False,
) -> DocumentDeposit:
    """The body is the document, or a form with it as `file`. 200 if it was there already."""
    metadata = Metadata(reference, tuple(tag) if tag else None, retain_until).cleaned()
    with tempfile.NamedTemporaryFile() as spool:
        sent_as, chunks = await _upload(request)
        async for chunk in chunks:
            if spool.tell() + len(chunk) > MAX_SIZE:
                raise HTTPException(413, f"It is larger than {MAX_SIZE >> 30} GiB, the limit.")
            spool.write(chunk)
        spool.flush()
        path = Path(spool.name)
        given = clean(name or sent_as or "")
        called = given or f"deposit{file_type_of(Content.of(path)).suffix}"
        delivery = Delivery(
            path, called, allow_unsigned, metadata, relabels=False, is_named=bool(given)
        )
        [receipt] = await run_in_threadpool(take_in, repository, [delivery])
    if receipt.id is None:
        raise HTTPException(422, receipt.reason)
    response.status_code = 201 if receipt.result is Result.ADDED else 200
    response.headers["Location"] = f"{router.prefix}/documents/{receipt.id}"
    return DocumentDeposit(*(getattr(receipt, each.name) for each in fields(DocumentDeposit)))


@router.get("/documents/{document}")
def read_document(repository: Reader, document: str) -> DocumentDetail:
    """Its state, each signature's verdict, its revisions and its coverage."""
    return describe(repository, repository.find(document))


@router.get("/documents/{document}/content", response_class=StreamingResponse, responses=_A_FILE)
def fetch_document(repository: Reader, document: str) -> StreamingResponse:
    """The current document, with all its time-stamps."""
    return downloads.revision_file(repository, document, None)


@router.get(
    "/documents/{document}/revisions/{number}", response_class=StreamingResponse, responses=_A_FILE
)
def fetch_revision(repository: Reader, document: str, number: int) -> StreamingResponse:
    """Revision 0 is the file as received."""
    return downloads.revision_file(repository, document, number)


@router.get(
    "/documents/{document}/evidence-record",
    response_class=Response,
    responses={200: {"content": _RECORD}},
)
def fetch_record(repository: Reader, document: str, revision: int | None = None) -> Response:
    """An RFC 4998 record. The header `Preservation-Revision` names the revision that it proves."""
    return downloads.record_file(repository, document, revision)


@router.get(
    "/documents/{document}/proof",
    response_class=StreamingResponse,
    responses={200: {"content": {downloads.ZIP_TYPE: _BYTES}}},
)
def fetch_proof(
    repository: Reader, document: str, revision: int | None = None
) -> StreamingResponse:
    """A ZIP file of an evidence record, the revision that it proves, and any other record needed."""
    return downloads.proof_file(repository, document, revision)


@router.post(
    "/documents/{document}/evidence-record",
    status_code=201,
    openapi_extra={"requestBody": {"required": True, "content": _RECORD}},
)
async def deposit_record(
    repository: Depositor, request: Request, response: Response, document: str
) -> RecordDeposit:
    """The body is a record of one of its revisions, or a form with it as `file`. 200 if known."""
    document_id = await run_in_threadpool(repository.find, document)
    data, (_, chunks) = bytearray(), await _upload(request)
    async for chunk in chunks:
        data += chunk
        if len(data) > syntax.MAX_SIZE:
            raise HTTPException(413, f"It is larger than {syntax.MAX_SIZE >> 20} MB, the limit.")
    try:
        result, revision = await run_in_threadpool(add_record, repository, document_id, bytes(data))
    except UnreadableError as error:
        raise HTTPException(422, str(error)) from None
    response.status_code = 201 if result is Result.ADDED else 200
    return RecordDeposit(document_id, result, revision)


@router.get("/documents/{document}/events")
def read_events(repository: Reader, document: str) -> list[EventInfo]:
    """Also those of a deleted document."""
    with repository.database.read() as connection:
        document_id = history.find_even_if_deleted(connection, document)
        return list(history.events(connection, document_id))


@router.delete("/documents/{document}", status_code=204)
def delete(repository: Admin, document: str, reason: str, early: bool = False) -> None:
    """409 if it is on hold, before its retention date without `early`, or while a pass runs."""
    with exclusively(repository, _LOCK_TIMEOUT):
        delete_document(
            repository, repository.find(document, among_versions=False), reason, early=early
        )


@router.get("/policy")
def read_policy(repository: Reader) -> PolicyInfo:
    """The algorithm policy in force."""
    with repository.database.read() as connection:
        return policies.describe(connection, repository.clock.now())


@router.get("/openapi.json", include_in_schema=False)
def read_schema(_: Reader, request: Request) -> dict[str, Any]:
    schema: dict[str, Any] = request.app.openapi()
    return schema


async def _upload(request: Request) -> tuple[str | None, AsyncIterator[bytes]]:
    if not request.headers.get("Content-Type", "").startswith("multipart/form-data"):
        return None, request.stream()
    file = (await request.form(max_files=1)).get("file")
    if not isinstance(file, UploadFile):
        raise HTTPException(422, "Send the file as the form's field `file`, or as the body itself.")

    async def chunks() -> AsyncIterator[bytes]:
        while chunk := await file.read(CHUNK):
            yield chunk
        await file.close()

    return file.filename, chunks()
