"""Puts pages, API and monitoring together, and serves them."""

import gc
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

import structlog
import uvicorn
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.types import ASGIApp, Receive, Scope, Send

from preservation.archive.database.connection import DatabaseError
from preservation.archive.repository import Repository
from preservation.archive.settings import OidcSettings
from preservation.basics.errors import PreservationError, UsageError
from preservation.web import problems, rendering
from preservation.web.access.sessions import Sessions
from preservation.web.access.users import Reader
from preservation.web.api import archive, reports, todo
from preservation.web.api import documents as api_documents
from preservation.web.api import selections as api_selections
from preservation.web.bodies import limited
from preservation.web.metrics import metrics
from preservation.web.pages import (
    actions,
    api_reference,
    documents,
    ledger,
    overview,
    sign_in,
    trust,
    uploads,
)
from preservation.worker.processes import stop_on_signal

log = structlog.get_logger()

_POLICY = "Content-Security-Policy"
_API = api_documents, reports, api_selections, todo, archive
PAGES = sign_in, overview, documents, actions, uploads, trust, ledger, api_reference


@dataclass(frozen=True)
class _UploadLimit:
    """Middleware that holds the body of every request to `upload_limit`, whatever its route."""

    app: ASGIApp
    most: int

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        handler = self.app
        if scope["type"] == "http":
            request = Request(scope, receive)
            try:
                receive = limited(request, self.most).receive
            except HTTPException as error:
                handler = problems.refusal(request, error)
        await handler(scope, receive, send)


def make_app(repository: Repository) -> FastAPI:
    app = FastAPI(title="preservation", version="1", openapi_url=None)
    app.state.repository = repository
    app.state.sessions = Sessions()
    app.state.recent_facts = overview.RecentFacts()
    app.state.identity_provider = _identity_provider(repository.settings.oidc)
    for module in _API:
        app.include_router(module.router)
    for module in PAGES:
        app.include_router(module.router, include_in_schema=False)
    problems.explain_errors(app)
    app.add_middleware(_UploadLimit, most=repository.settings.upload_limit)

    @app.get("/healthz", include_in_schema=False)
    def health() -> Response:
        """Open to all, so it tells nothing but whether the database answers."""
        try:
            is_up = repository.database.schema() is not None
        except DatabaseError:
            is_up = False
        return JSONResponse({"ok": is_up}, 200 if is_up else 503)

    @app.get("/metrics", include_in_schema=False)
    def read_metrics(reader: Reader) -> Response:
        return Response(metrics(reader), media_type=CONTENT_TYPE_LATEST)

    @app.middleware("http")
    async def guard(
        request: Request, call_next: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        try:
            response = await call_next(request)
        except Exception:
            log.exception("request failed", path=request.url.path)
            response = problems.answer(request, 500, "The server met a fault; see its log.")
        policy = response.headers.get(_POLICY) or rendering.SECURITY_POLICY
        response.headers[_POLICY] = f"{policy}; frame-ancestors 'none'"
        response.headers["X-Content-Type-Options"] = "nosniff"
        response.headers["Referrer-Policy"] = "no-referrer"
        response.headers["Cache-Control"] = "no-store"
        if repository.config.is_sandbox:
            response.headers["Preservation-Sandbox"] = "true"
        return response

    return app


def _identity_provider(settings: OidcSettings | None) -> object:
    if settings is None:
        return None
    try:
        from preservation.web.access.oidc import IdentityProvider  # noqa: PLC0415 - an extra
    except ImportError:
        raise UsageError(
            'Sign-in through OpenID Connect needs an extra: `pip install ".[oidc]"`.'
        ) from None
    return IdentityProvider(settings)


def run_server(repository: Repository, host: str, port: int) -> None:
    app = make_app(repository)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise UsageError(
            f"Cannot listen on {host} port {port} ({cause}); choose another with --port."
        ) from None
    # asyncio leaves this out for such a socket, and each answer would wait 40 ms for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    repository.database.expect_many_readers()
    _warm_up(app, repository)
    shown = f"[{host}]" if ":" in host else host
    log.info("serving", url=f"http://{shown}:{listener.getsockname()[1]}/")
    config = uvicorn.Config(app, log_config=None, access_log=False, server_header=False)
    # uvicorn raises the signal again once it has shut down; that must end us quietly.
    with stop_on_signal():
        uvicorn.Server(config).run([listener])


def _warm_up(app: FastAPI, repository: Repository) -> None:
    """Or else the first readers would all wait for this."""
    rendering.compile_templates()
    with suppress(PreservationError):  # the overview will say what is wrong
        app.state.recent_facts.get(repository)
    gc.freeze()  # a collection would go through all that is imported, and hold up every reader
