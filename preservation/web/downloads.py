"""Hands out a revision, its evidence record, or both in a ZIP file."""

import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import IO
from urllib.parse import quote

from fastapi import Response
from fastapi.responses import StreamingResponse

from preservation.archive.documents import queries
from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.export.evidence_records import Outgoing
from preservation.archive.export.to_folder import safe_path
from preservation.archive.repository import Repository
from preservation.basics.content import CHUNK
from preservation.evidence.terms import Protection
from preservation.formats.evidence_records import file_names
from preservation.library import operations

API = "/api/v1"
RECORD_TYPE, ZIP_TYPE = "application/octet-stream", "application/zip"


def revision_file(
    repository: Repository, reference: str, revision: int | None
) -> StreamingResponse:
    document = _document(repository, reference)
    outgoing = Outgoing.alone(repository, document.id, revision)
    repository.record(outgoing.event(document.id, "download"))
    content = outgoing.content
    headers = _headers(_file_name(document, outgoing, is_numbered=revision is not None), outgoing)
    headers["Content-Length"] = str(content.size)
    if document.protected_by == Protection.EVIDENCE_RECORD:
        query = "" if revision is None else f"?revision={revision}"
        headers["Preservation-Needs-Evidence-Record"] = "true"
        headers["Link"] = _link(document, f"proof{query}", "related")
    media_type = content.file_type.media_type
    return StreamingResponse(content.chunks(), media_type=media_type, headers=headers)


def record_file(repository: Repository, reference: str, revision: int | None) -> Response:
    document, outgoing, name = _proof(repository, reference, revision)
    alone = Outgoing(outgoing.revision, outgoing.content, outgoing.record)
    repository.record(alone.event(document.id, "download of the record"))
    headers = _headers(name + file_names.SUFFIX, outgoing)
    links = [_link(document, f"revisions/{outgoing.revision}", "describes")]
    if outgoing.earlier:
        headers["Preservation-Earlier-Records"] = str(len(outgoing.earlier))
        links.append(_link(document, f"proof?revision={outgoing.revision}", "related"))
    headers["Link"] = ", ".join(links)
    return Response(outgoing.record, media_type=RECORD_TYPE, headers=headers)


def proof_file(repository: Repository, reference: str, revision: int | None) -> StreamingResponse:
    document, outgoing, name = _proof(repository, reference, revision)
    with spool() as file:
        with zipfile.ZipFile(file, "w") as archive:
            is_large = outgoing.content.size > zipfile.ZIP64_LIMIT
            with archive.open(name, "w", force_zip64=is_large) as member:
                member.writelines(outgoing.content.chunks())
            for each, data in outgoing.record_files(name + file_names.SUFFIX).items():
                archive.writestr(each, data)
            if outgoing.earlier:  # not as a file, which `add` would refuse with the unpacked folder
                archive.comment = file_names.EARLIER_CAVEAT.encode()
        repository.record(outgoing.event(document.id, "download"))
        response = spooled_file(file, f"{name}.zip", ZIP_TYPE)
    response.headers["Preservation-Revision"] = str(outgoing.revision)
    if outgoing.earlier:
        response.headers["Preservation-Earlier-Records"] = str(len(outgoing.earlier))
    return response


@contextmanager
def spool() -> Iterator[IO[bytes]]:
    """A file for `spooled_file`, which closes it when it is sent. Only an error closes it here."""
    with ExitStack() as stack:
        yield stack.enter_context(tempfile.TemporaryFile())
        stack.pop_all()


def spooled_file(file: IO[bytes], name: str, media_type: str) -> StreamingResponse:
    headers = as_attachment(name) | {"Content-Length": str(file.tell())}
    return StreamingResponse(_read_once(file), media_type=media_type, headers=headers)


def as_attachment(file_name: str) -> dict[str, str]:
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(file_name, safe='')}"}


def _document(repository: Repository, reference: str) -> DocumentInfo:
    document_id = repository.find(reference)
    with repository.database.read() as connection:
        return queries.document(connection, document_id, repository.clock.now())


def _proof(
    repository: Repository, reference: str, revision: int | None
) -> tuple[DocumentInfo, Outgoing, str]:
    """With the file name of the revision that the record proves."""
    document = _document(repository, reference)
    outgoing = operations.proofs(repository).best(document.id, revision)
    is_numbered = revision is not None or outgoing.revision != document.revisions - 1
    return document, outgoing, _file_name(document, outgoing, is_numbered=is_numbered)


def _file_name(document: DocumentInfo, outgoing: Outgoing, *, is_numbered: bool) -> str:
    number = f"-revision-{outgoing.revision}" if is_numbered else ""
    suffix = outgoing.content.file_type.suffix
    return PurePosixPath(safe_path(document.name)).stem + number + suffix


def _headers(file_name: str, outgoing: Outgoing) -> dict[str, str]:
    return as_attachment(file_name) | {"Preservation-Revision": str(outgoing.revision)}


def _link(document: DocumentInfo, path: str, relation: str) -> str:
    return f'<{API}/documents/{document.id}/{path}>; rel="{relation}"'


def _read_once(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while chunk := file.read(CHUNK):
            yield chunk
