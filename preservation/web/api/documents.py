"""One document: the operations of ETSI TS 119 512's signature augmentation."""

import tempfile
from dataclasses import dataclass, fields
from datetime import date
from pathlib import Path
from typing import Annotated

from fastapi import HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import Field

from preservation.archive.documents.filters import Filter, matching
from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.ledger import history
from preservation.archive.ledger.history import EventInfo
from preservation.archive.management import actions
from preservation.archive.management.metadata import Metadata, clean
from preservation.archive.management.selections import Selection
from preservation.basics.content import Content
from preservation.formats.evidence_records import syntax
from preservation.formats.registry import identify
from preservation.library.operations import examine, take_in
from preservation.web import downloads, file_check, previews
from preservation.web.access.users import Admin, Depositor, Reader
from preservation.web.api.routing import BYTES, DOCUMENT_TYPES, api_router, errors, gives, takes
from preservation.web.bodies import read_file
from preservation.web.file_check import CheckedFile
from preservation.web.selections import PATIENCE
from preservation.worker.intake.deliveries import Delivery
from preservation.worker.intake.imported_records import add_record
from preservation.worker.intake.receipts import Result
from preservation.worker.renewal.preview import DocumentDetail

router = api_router("Documents")

_RECORD = {downloads.RECORD_TYPE: BYTES}
_A_FILE = gives(DOCUMENT_TYPES) | errors(404, 409)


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
    responses=errors(413),
    openapi_extra=takes(DOCUMENT_TYPES),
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
    with tempfile.TemporaryDirectory() as folder:
        upload = await read_file(request, Path(folder))
        path, given = upload.path, clean(name or upload.name)
        called = given or f"deposit{identify(Content.of(path)).file_type.suffix}"
        delivery = Delivery(
            path, called, allow_unsigned, metadata, relabels=False, is_named=bool(given)
        )
        [receipt] = await run_in_threadpool(take_in, repository, [delivery])
    if receipt.id is None:
        raise HTTPException(422, receipt.reason)
    response.status_code = 201 if receipt.result is Result.ADDED else 200
    response.headers["Location"] = f"{router.prefix}/documents/{receipt.id}"
    return DocumentDeposit(*(getattr(receipt, each.name) for each in fields(DocumentDeposit)))


@router.get("/documents/{document}", responses=errors(404))
def read_document(repository: Reader, document: str) -> DocumentDetail:
    """Its state, each signature's verdict, its revisions and its coverage."""
    return examine(repository, repository.find(document)).detail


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
    responses=gives(_RECORD) | errors(404, 409),
)
def fetch_record(repository: Reader, document: str, revision: int | None = None) -> Response:
    """An RFC 4998 record. The header `Preservation-Revision` names the revision that it proves."""
    return downloads.record_file(repository, document, revision)


@router.get(
    "/documents/{document}/proof",
    response_class=StreamingResponse,
    responses=gives({downloads.ZIP_TYPE: BYTES}) | errors(404, 409),
)
def fetch_proof(
    repository: Reader, document: str, revision: int | None = None
) -> StreamingResponse:
    """A ZIP file of an evidence record, the revision that it proves, and any other record needed."""
    return downloads.proof_file(repository, document, revision)


@router.post(
    "/documents/{document}/evidence-record",
    status_code=201,
    responses=errors(404, 413),
    openapi_extra=takes(_RECORD),
)
async def deposit_record(
    repository: Depositor, request: Request, response: Response, document: str
) -> RecordDeposit:
    """The body is a record of one of its revisions, or a form with it as `file`. 200 if known."""
    document_id = await run_in_threadpool(repository.find, document)
    with tempfile.TemporaryDirectory() as folder:
        data = (await read_file(request, Path(folder), syntax.MAX_SIZE)).path.read_bytes()
    result, revision = await run_in_threadpool(add_record, repository, document_id, data)
    response.status_code = 201 if result is Result.ADDED else 200
    return RecordDeposit(document_id, result, revision)


@router.get(
    "/documents/{document}/first-page",
    response_class=Response,
    responses=gives({"image/png": BYTES}) | errors(404, 409),
)
def fetch_first_page(repository: Reader, document: str) -> Response:
    """A picture of it. 422 if it is no PDF, needs a password or cannot be drawn."""
    picture = previews.first_page(repository, repository.find(document))
    return Response(picture, media_type="image/png")


@router.get("/documents/{document}/events", responses=errors(404))
def read_events(repository: Reader, document: str) -> list[EventInfo]:
    """Also those of a deleted document."""
    with repository.database.read() as connection:
        document_id = history.find_even_if_deleted(connection, document)
        return list(history.events(connection, document_id))


@router.delete("/documents/{document}", status_code=204, responses=errors(404, 409))
def delete(repository: Admin, document: str, reason: str, early: bool = False) -> None:
    """409 if it is on hold, or before its retention date without `early`."""
    chosen = list(Selection([document]).documents(repository, among_versions=False))
    [outcome] = actions.dispose(repository, chosen, reason, early=early, patience=PATIENCE)
    if outcome.refusal:
        raise HTTPException(409, outcome.refusal)


@router.post("/check", responses=errors(413), openapi_extra=takes(DOCUMENT_TYPES))
async def check_file(repository: Reader, request: Request) -> CheckedFile:
    """Judges a file offline, with the archive's anchors and policy, and does not keep it."""
    with tempfile.TemporaryDirectory() as folder:
        upload = await read_file(request, Path(folder))
        return await run_in_threadpool(file_check.check, repository, upload.path)
