"""Holders of tokens, and people who have signed in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Request, Security
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from preservation.archive.api_tokens import Role, list_tokens
from preservation.archive.repository import Repository
from preservation.basics.errors import PreservationError

Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


class SignInError(PreservationError):
    """The sign-in page shows it."""


@dataclass(frozen=True)
class User:
    name: str
    role: Role
    actor: str  # the name in the ledger

    def may(self, role: str) -> bool:
        return self.role.includes(Role(role))


def repository_of(request: Request) -> Repository:
    repository: Repository = request.app.state.repository
    return repository.with_present_clock()


def holder_of(request: Request, secret: str | None) -> User | None:
    """None unless it is a live token."""
    if not secret:
        return None
    with repository_of(request).database.read() as connection:
        for token in list_tokens(connection, secret.strip()):
            return User(token.name, token.role, f"token:{token.name}")
    return None


def _api_user(role: Role) -> Callable[..., Repository]:
    """The API takes no cookie, so no other site can make a signed-in browser call it."""

    def check(request: Request, bearer: Bearer) -> Repository:
        user = holder_of(request, bearer.credentials if bearer else None)
        if user is None:
            advice = (
                "Send a token as `Authorization: Bearer`; `preservation token create` makes one."
            )
            raise HTTPException(401, advice, {"WWW-Authenticate": "Bearer"})
        if not user.may(role):
            raise HTTPException(403, f"This needs a token with the role {role}.")
        return repository_of(request).acting_for(user.actor)

    return check


# As a scope, each route's role shows in the OpenAPI description.
Reader = Annotated[Repository, Security(_api_user(Role.READ), scopes=[Role.READ])]
Depositor = Annotated[Repository, Security(_api_user(Role.DEPOSIT), scopes=[Role.DEPOSIT])]
Admin = Annotated[Repository, Security(_api_user(Role.ADMIN), scopes=[Role.ADMIN])]
