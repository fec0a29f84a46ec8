"""What pages and API share: who is asking, and how a document is handed out."""

from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Annotated
from urllib.parse import quote

from fastapi import Depends, HTTPException, Request
from fastapi.responses import StreamingResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from preservation.archive.database import queries
from preservation.archive.database.api_tokens import Role, TokenInfo, list_tokens
from preservation.archive.records.export import content_of, export_event
from preservation.archive.records.export_folder import safe_path
from preservation.archive.repository import Repository
from preservation.formats.registry import file_type_of

COOKIE = "preservation_token"

_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


class SignInNeededError(Exception):
    pass


def repository_of(request: Request) -> Repository:
    repository: Repository = request.app.state.repository
    return repository


def live_token(request: Request, secret: str | None) -> TokenInfo | None:
    if not secret:
        return None
    with repository_of(request).database.read() as connection:
        return next(iter(list_tokens(connection, secret.strip())), None)


def api_user(role: Role) -> Callable[..., Repository]:
    """The API takes no cookie, so no other site can make a signed-in browser call it."""

    def check(request: Request, bearer: _Bearer) -> Repository:
        token = live_token(request, bearer.credentials if bearer else None)
        if token is None:
            advice = (
                "Send a token as `Authorization: Bearer`; `preservation token create` makes one."
            )
            raise HTTPException(401, advice, {"WWW-Authenticate": "Bearer"})
        if not token.role.includes(role):
            raise HTTPException(403, f"This needs a token with the role {role}.")
        return repository_of(request).acting_for(f"token:{token.name}")

    return check


def page_user(request: Request, bearer: _Bearer) -> Repository:
    token = live_token(request, bearer.credentials if bearer else request.cookies.get(COOKIE))
    if token is None:
        raise SignInNeededError
    return repository_of(request).acting_for(f"token:{token.name}")


def download(repository: Repository, reference: str, revision: int | None) -> StreamingResponse:
    document_id = repository.find(reference)
    content, number = content_of(repository, document_id, revision)
    with repository.database.read() as connection:
        name = queries.document(connection, document_id, repository.clock.now()).name
    repository.record(export_event(document_id, number, content, "download"))
    stem = PurePosixPath(safe_path(name)).stem + ("" if revision is None else f"-revision-{number}")
    file_type = file_type_of(content)
    file_name = quote(stem, safe="") + file_type.suffix
    headers = {
        "Content-Disposition": f"attachment; filename*=UTF-8''{file_name}",
        "Content-Length": str(content.size),
    }
    return StreamingResponse(content.chunks(), media_type=file_type.media_type, headers=headers)
