"""Browsers that have signed in. They are kept in memory, so a restart signs everyone out."""

import secrets
import time
from dataclasses import dataclass, field
from threading import Lock

from fastapi import HTTPException, Request, Response

from preservation.web.access.users import User, holder_of

_COOKIE = "preservation_session"
_LIFETIME = 10 * 3600  # seconds: a working day


@dataclass(frozen=True)
class Notice:
    """What came of a change. The next page shows it, once."""

    tone: str  # "done", "warning" or "critical"
    text: str


@dataclass
class Session:
    user: User
    token: str | None = field(repr=False)  # if they signed in with one
    ends: float = field(default_factory=lambda: time.time() + _LIFETIME)
    csrf_token: str = field(default_factory=secrets.token_urlsafe, repr=False)
    notices: list[Notice] = field(default_factory=list)
    has_changed_something: bool = False  # since they last saw the overview


class Sessions:
    def __init__(self) -> None:
        self._open: dict[str, Session] = {}
        self._lock = Lock()

    def start(self, request: Request, response: Response, session: Session) -> None:
        key, now = secrets.token_urlsafe(), time.time()
        with self._lock:
            self._open.pop(request.cookies.get(_COOKIE, ""), None)
            self._open = {other: each for other, each in self._open.items() if each.ends > now}
            self._open[key] = session
        set_cookie(request, response, _COOKIE, key)

    def find(self, request: Request) -> Session | None:
        session = self._open.get(request.cookies.get(_COOKIE, ""))
        if session is None or session.ends <= time.time():
            return None
        is_revoked = session.token is not None and holder_of(request, session.token) is None
        return None if is_revoked else session

    def end(self, request: Request, response: Response) -> None:
        with self._lock:
            self._open.pop(request.cookies.get(_COOKIE, ""), None)
        response.delete_cookie(_COOKIE)


def sessions_of(request: Request) -> Sessions:
    sessions: Sessions = request.app.state.sessions
    return sessions


def set_cookie(
    request: Request, response: Response, name: str, value: str, max_age: int | None = None
) -> None:
    """Lax, since a browser would withhold a strict one on its way back from the identity provider."""
    oidc = request.app.state.repository.settings.oidc
    is_secure = str((oidc and oidc.public_url) or request.url).startswith("https:")
    response.set_cookie(name, value, max_age, httponly=True, samesite="lax", secure=is_secure)


def refuse_other_sites(request: Request) -> None:
    """This also guards sign-in, which has no CSRF token yet."""
    if request.headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none"):
        raise HTTPException(403, "Another site sent this request, so nothing was changed.")
