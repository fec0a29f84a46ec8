"""Signing in with a token or through OpenID Connect, and signing out."""

import re
from typing import TYPE_CHECKING

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, RedirectResponse

from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.basics.lazy import LazyModule
from preservation.web import rendering
from preservation.web.access.sessions import Session, refuse_other_sites, sessions_of, set_cookie
from preservation.web.access.users import holder_of, repository_of
from preservation.web.bodies import read_form

if TYPE_CHECKING:
    from preservation.web.access import oidc
else:
    oidc = LazyModule("preservation.web.access.oidc")  # an extra

router = APIRouter()

_ATTEMPT = "preservation_sign_in"
_ATTEMPT_LASTS = 600  # seconds
_CALLBACK = "/sign-in/callback"


def sign_in_page(
    request: Request, problem: str | None = None, destination: str = "/"
) -> HTMLResponse:
    repository = repository_of(request)
    response = rendering.page(
        repository,
        "sign_in.html",
        401,
        problem=problem,
        destination=destination,
        has_provider=repository.settings.oidc is not None,
    )
    response.headers["WWW-Authenticate"] = "Bearer"
    return response


@router.post("/sign-in", dependencies=[Depends(refuse_other_sites)])
async def sign_in_with_token(request: Request) -> Response:
    form = await read_form(request)
    token, destination = str(form.get("token", "")), _own_page(str(form.get("destination")))
    user = await run_in_threadpool(holder_of, request, token)
    if user is None:
        return sign_in_page(request, "That token is not known, or has been revoked.", destination)
    response = RedirectResponse(destination, 303)
    sessions_of(request).start(request, response, Session(user, token))
    return response


@router.get("/sign-in/provider")
async def go_to_provider(request: Request, destination: str = "/") -> Response:
    url, attempt = await _provider(request).begin(_callback(request), _own_page(destination))
    response = RedirectResponse(url, 303)
    set_cookie(request, response, _ATTEMPT, attempt.encode(), _ATTEMPT_LASTS)
    return response


@router.get(_CALLBACK)
async def return_from_provider(request: Request) -> Response:
    provider = _provider(request)
    attempt = oidc.Attempt.decode(request.cookies.get(_ATTEMPT, ""))
    person = await provider.finish(_callback(request), attempt, request.query_params)
    # A name can pass to another person, so the ledger ties it to the provider's own id.
    detail = {"role": person.user.role, "subject": person.subject}
    repository = repository_of(request).acting_for(person.user.actor)
    await run_in_threadpool(
        repository.record, NewEvent(EventKind.ACCESS, "signed in", None, detail)
    )
    response = RedirectResponse(_own_page(attempt.destination), 303)
    response.delete_cookie(_ATTEMPT)
    sessions_of(request).start(request, response, Session(person.user, None))
    return response


@router.post("/sign-out", dependencies=[Depends(refuse_other_sites)])
def sign_out(request: Request) -> Response:
    response = RedirectResponse("/", 303)
    sessions_of(request).end(request, response)
    return response


def _provider(request: Request) -> "oidc.IdentityProvider":
    provider: oidc.IdentityProvider | None = request.app.state.identity_provider
    if provider is None:
        raise HTTPException(404, "This archive has no identity provider; sign in with a token.")
    return provider


def _callback(request: Request) -> str:
    settings = repository_of(request).settings.oidc
    return str((settings and settings.public_url) or request.base_url).rstrip("/") + _CALLBACK


def _own_page(destination: str) -> str:
    is_own = re.fullmatch(r"/(\w[\w/-]*)?(\?[\w=&%+.:-]{0,1000})?", destination, re.ASCII)
    return destination if is_own else "/"
