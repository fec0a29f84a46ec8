"""Puts pages, API and monitoring together, and serves them."""

import socket
from collections.abc import Awaitable, Callable

import structlog
import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST

from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.queries import NotFoundError
from preservation.archive.locking import BusyError
from preservation.archive.records.acknowledgement import NotLostError
from preservation.archive.records.disposal import RetainedError
from preservation.archive.repository import Repository
from preservation.archive.store.base import StoreError
from preservation.errors import BlockedError, PreservationError, UsageError
from preservation.processes import stop_on_signal
from preservation.web import pages, rest, rest_reports, rest_todo, views
from preservation.web.common import SignInNeededError
from preservation.web.metrics import metrics

log = structlog.get_logger()

_STATUS: dict[type[Exception], int] = {
    NotFoundError: 404,
    UsageError: 400,
    RetainedError: 409,
    NotLostError: 409,
    BusyError: 409,
    BlockedError: 409,
    DatabaseError: 503,
    StoreError: 503,
}


def make_app(repository: Repository) -> FastAPI:
    app = FastAPI(title="preservation", version="1", openapi_url=None)
    app.state.repository = repository
    app.include_router(rest.router)
    app.include_router(rest_todo.router)
    app.include_router(rest_reports.router)
    app.include_router(pages.router)

    @app.get("/healthz", include_in_schema=False)
    def health() -> Response:
        """Open to all, so it tells nothing but whether the database answers."""
        try:
            is_up = repository.database.schema() is not None
        except DatabaseError:
            is_up = False
        return JSONResponse({"ok": is_up}, 200 if is_up else 503)

    @app.get("/metrics", include_in_schema=False)
    def read_metrics(reader: rest.Reader) -> Response:
        return Response(metrics(reader), media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(SignInNeededError)
    def ask_for_sign_in(request: Request, _: Exception) -> Response:
        query = f"?{request.url.query}" if request.url.query else ""
        return pages.sign_in_page(request, destination=request.url.path + query)

    @app.exception_handler(PreservationError)
    def explain(request: Request, error: Exception) -> Response:
        status = next((code for kind, code in _STATUS.items() if isinstance(error, kind)), 500)
        message = str(error)
        if isinstance(error, DatabaseError):  # it may have come before the token was checked
            log.error("request failed", cause=message)
            message = "The database does not answer; see the server's log."
        if request.url.path.startswith(("/api/", "/metrics")):
            return JSONResponse({"detail": message}, status)
        return pages.page(repository, "problem.html", status, problem=message)

    @app.middleware("http")
    async def guard(
        request: Request, call_next: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        try:
            response = await call_next(request)
        except Exception:
            log.exception("request failed", path=request.url.path)
            response = JSONResponse({"detail": "The server met a fault; see its log."}, 500)
        response.headers["Content-Security-Policy"] = (
            f"{views.content_security_policy()}; frame-ancestors 'none'"
        )
        response.headers["X-Content-Type-Options"] = "nosniff"
        response.headers["Referrer-Policy"] = "no-referrer"
        response.headers["Cache-Control"] = "no-store"
        if repository.config.is_sandbox:
            response.headers["Preservation-Sandbox"] = "true"
        return response

    return app


def run_server(repository: Repository, host: str, port: int) -> None:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise UsageError(
            f"Cannot listen on {host} port {port} ({cause}); choose another with --port."
        ) from None
    shown = f"[{host}]" if ":" in host else host
    log.info("serving", url=f"http://{shown}:{listener.getsockname()[1]}/")
    config = uvicorn.Config(
        make_app(repository), log_config=None, access_log=False, server_header=False
    )
    # uvicorn raises the signal again once it has shut down; that must end us quietly.
    with stop_on_signal():
        uvicorn.Server(config).run([listener])
