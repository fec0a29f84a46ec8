"""What pages and API share: who is asking."""

from collections.abc import Callable
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from preservation.archive.database.api_tokens import Role, TokenInfo, list_tokens
from preservation.archive.repository import Repository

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
