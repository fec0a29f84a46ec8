"""What an error becomes: JSON for the API, and a page for a person."""

import structlog
from fastapi import FastAPI, Request, Response
from fastapi.exception_handlers import request_validation_exception_handler
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from preservation.archive.database.connection import DatabaseError
from preservation.archive.documents.queries import NotFoundError
from preservation.archive.locking import BusyError
from preservation.archive.management.acknowledgement import NotLostError
from preservation.archive.management.retention import RetainedError
from preservation.archive.store.base import StoreError
from preservation.basics.errors import BlockedError, PreservationError, UnreadableError, UsageError
from preservation.web import rendering
from preservation.web.access.users import SignInError, repository_of
from preservation.web.pages.context import PageContext, SignInNeededError
from preservation.web.pages.sign_in import sign_in_page

log = structlog.get_logger()

_STATUS: dict[type[Exception], int] = {
    NotFoundError: 404,
    UsageError: 400,
    RetainedError: 409,
    NotLostError: 409,
    BusyError: 409,
    BlockedError: 409,
    UnreadableError: 422,
    DatabaseError: 503,
    StoreError: 503,
}


def answer(request: Request, status: int, message: str) -> Response:
    if _is_for_programs(request):
        return JSONResponse({"detail": message}, status)
    context: PageContext | None = getattr(request.state, "page", None)
    if context:
        return context.page("problem.html", status, problem=message)
    return rendering.page(repository_of(request), "problem.html", status, problem=message)


def refusal(request: Request, error: HTTPException) -> Response:
    response = answer(request, error.status_code, error.detail)
    response.headers.update(error.headers or {})
    return response


def explain_errors(app: FastAPI) -> None:
    @app.exception_handler(SignInNeededError)
    def ask_for_sign_in(request: Request, _: Exception) -> Response:
        if request.method != "GET":
            return sign_in_page(request, "You are not signed in, so nothing was changed.")
        query = f"?{request.url.query}" if request.url.query else ""
        return sign_in_page(request, destination=request.url.path + query)

    @app.exception_handler(SignInError)
    def refuse_sign_in(request: Request, error: Exception) -> Response:
        return sign_in_page(request, str(error))

    @app.exception_handler(PreservationError)
    def explain(request: Request, error: Exception) -> Response:
        status = next((code for kind, code in _STATUS.items() if isinstance(error, kind)), 500)
        if isinstance(error, DatabaseError):  # it may have come before the token was checked
            log.error("request failed", cause=str(error))
            return answer(request, status, "The database does not answer; see the server's log.")
        return answer(request, status, str(error))

    @app.exception_handler(HTTPException)
    def explain_refusal(request: Request, error: HTTPException) -> Response:
        return refusal(request, error)

    @app.exception_handler(RequestValidationError)
    async def explain_parameter(request: Request, error: RequestValidationError) -> Response:
        if _is_for_programs(request):
            return await request_validation_exception_handler(request, error)
        first = error.errors()[0]
        return answer(
            request, 422, f"In this address, `{first['loc'][-1]}` is wrong: {first['msg']}."
        )

    @app.exception_handler(ClientDisconnect)
    def give_up(request: Request, _: Exception) -> Response:
        return answer(request, 400, "The upload was broken off; send it again.")


def _is_for_programs(request: Request) -> bool:
    return request.url.path.startswith(("/api/", "/metrics"))
