"""The dashboard's pages. They only read."""

import re
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Form, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from preservation.archive.database.filters import Filter, matching
from preservation.archive.ledger import hash_chain, history
from preservation.archive.repository import Repository
from preservation.evidence.terms import State
from preservation.web import downloads, views
from preservation.web.common import COOKIE, live_token, page_user, repository_of

router = APIRouter(include_in_schema=False)

SignedIn = Annotated[Repository, Depends(page_user)]
Number = Annotated[int, Query(ge=0, le=10**12)]

PAGE = 50


def page(
    repository: Repository, template: str, status_code: int = 200, **values: Any
) -> HTMLResponse:
    return HTMLResponse("".join(views.render(repository, template, **values)), status_code)


def sign_in_page(
    request: Request, problem: str | None = None, destination: str = "/"
) -> HTMLResponse:
    response = page(
        repository_of(request), "sign_in.html", 401, problem=problem, destination=destination
    )
    response.headers["WWW-Authenticate"] = "Bearer"
    return response


@router.get("/")
def overview(repository: SignedIn) -> HTMLResponse:
    return page(repository, "overview.html", **views.overview(repository))


@router.get("/documents")
def documents(
    repository: SignedIn, search: str = "", state: str = "", cause: str = "", offset: Number = 0
) -> HTMLResponse:
    wanted = Filter(
        search=search.strip(),
        state=State(state) if state in list(State) else None,
        disposable=state == "disposable",
        on_hold=state == "hold",
        warned=state == "warned",
        acknowledged=state == "acknowledged",
        cause=cause or None,
        limit=PAGE + 1,
        offset=offset,
    )
    with repository.database.read() as connection:
        rows = list(matching(connection, wanted, repository.clock.now()))

    def link(start: int) -> str:
        chosen = {"search": search, "state": state} | ({"cause": cause} if cause else {})
        return "/documents?" + urlencode(chosen | {"offset": start})

    return page(
        repository,
        "documents.html",
        documents=rows[:PAGE],
        search=search,
        state=state,
        cause=cause,
        offset=offset,
        earlier=link(max(0, offset - PAGE)) if offset else None,
        later=link(offset + PAGE) if len(rows) > PAGE else None,
    )


@router.get("/documents/{document}")
def document_page(repository: SignedIn, document: str) -> HTMLResponse:
    return page(
        repository, "document.html", **views.document(repository, repository.find(document))
    )


@router.get("/documents/{document}/revisions/{number}")
def revision(repository: SignedIn, document: str, number: int) -> Response:
    return downloads.revision_file(repository, document, number)


@router.get("/documents/{document}/proof")
def proof(repository: SignedIn, document: str, revision: int | None = None) -> Response:
    return downloads.proof_file(repository, document, revision)


@router.get("/ledger")
def ledger_page(repository: SignedIn, before: Number = 0) -> HTMLResponse:
    with repository.database.read() as connection:
        events = history.latest_events(connection, PAGE, before)
        seal, (last, _) = history.last_seal(connection), hash_chain.head(connection)
    older = f"/ledger?before={events[-1].id}" if events and events[-1].id > 1 else None
    return page(repository, "ledger.html", events=events, seal=seal, last=last, older=older)


@router.post("/sign-in")
def sign_in(
    request: Request, token: Annotated[str, Form()] = "", destination: Annotated[str, Form()] = "/"
) -> Response:
    if not re.fullmatch(r"/(\w[\w/-]*)?(\?[\w=&%+.-]*)?", destination, re.ASCII):
        destination = "/"
    if live_token(request, token) is None:
        return sign_in_page(request, "That token is not known, or has been revoked.", destination)
    response = RedirectResponse(destination, 303)
    is_secure = request.url.scheme == "https"
    response.set_cookie(COOKIE, token.strip(), httponly=True, samesite="strict", secure=is_secure)
    return response


@router.post("/sign-out")
def sign_out() -> Response:
    response = RedirectResponse("/", 303)
    response.delete_cookie(COOKIE)
    return response
