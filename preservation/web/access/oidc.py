"""Sign-in through OpenID Connect: the authorization code flow, with PKCE."""

import json
import secrets
import ssl
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import astuple, dataclass
from typing import Any, Self

import httpx2
from authlib.common.errors import AuthlibBaseError
from authlib.integrations.starlette_client import OAuth
from joserfc.errors import JoseError

from preservation.archive.api_tokens import Role
from preservation.archive.settings import OidcSettings
from preservation.basics.errors import UsageError
from preservation.text import printable
from preservation.web.access.users import SignInError, User

_TIMEOUT = 15  # seconds
_NAME_CLAIMS = "preferred_username", "email", "sub"
_AGAIN = "Please sign in again."


@dataclass(frozen=True)
class Attempt:
    """What the browser keeps in a cookie while it is at the identity provider."""

    state: str
    nonce: str
    code_verifier: str
    destination: str

    def encode(self) -> str:
        return urlsafe_b64encode(json.dumps(astuple(self)).encode()).decode().rstrip("=")

    @classmethod
    def decode(cls, cookie: str) -> Self:
        try:
            return cls(*map(str, json.loads(urlsafe_b64decode(cookie + "=="))))
        except (TypeError, ValueError):
            raise SignInError(
                f"That took too long, or began in another browser. {_AGAIN}"
            ) from None


@dataclass(frozen=True)
class Person:
    user: User
    subject: str  # the provider's lasting id for them


class IdentityProvider:
    def __init__(self, settings: OidcSettings) -> None:
        self._settings = settings
        try:
            tls = ssl.create_default_context(cafile=settings.tls_ca)
        except OSError:
            raise UsageError(
                f"`oidc.tls_ca`: {settings.tls_ca} holds no PEM certificate."
            ) from None
        self._client = OAuth().register(
            "provider",
            client_id=settings.client_id,
            client_secret=settings.client_secret and settings.client_secret.get_secret_value(),
            server_metadata_url=f"{settings.issuer.rstrip('/')}/.well-known/openid-configuration",
            client_kwargs={
                "scope": " ".join(dict.fromkeys(["openid", *settings.scopes])),
                "code_challenge_method": "S256",
                "timeout": _TIMEOUT,
                "verify": tls,
            },
        )

    async def begin(self, callback: str, destination: str) -> tuple[str, Attempt]:
        """Returns where to send the browser."""
        async with _explaining():
            made = await self._client.create_authorization_url(callback)
        return made["url"], Attempt(
            made["state"], made["nonce"], made["code_verifier"], destination
        )

    async def finish(self, callback: str, attempt: Attempt, answer: Mapping[str, str]) -> Person:
        if not secrets.compare_digest(answer.get("state", "").encode(), attempt.state.encode()):
            raise SignInError(f"That answer belongs to another sign-in. {_AGAIN}")
        if "code" not in answer:
            raise SignInError(f"The identity provider did not sign you in. {_AGAIN}")
        issuer = self._settings.issuer.rstrip("/")
        expected = {
            "iss": {"essential": True, "values": [issuer, f"{issuer}/"]},
            "aud": {"essential": True, "values": [self._settings.client_id]},
        }
        async with _explaining():
            token = await self._client.fetch_access_token(
                callback, code=answer["code"], code_verifier=attempt.code_verifier
            )
            claims = await self._client.parse_id_token(token, attempt.nonce, expected)
            if not claims:
                raise SignInError("The identity provider sent no ID token; tell its operator.")
            if not self._groups(claims) and "userinfo_endpoint" in self._client.server_metadata:
                more = await self._client.userinfo(token=token)
                claims = more | claims if more.get("sub") == claims["sub"] else claims
        return self._person(claims)

    def _person(self, claims: Mapping[str, Any]) -> Person:
        settings, groups = self._settings, self._groups(claims)
        choices = [settings.name_claim, "sub"] if settings.name_claim else _NAME_CLAIMS
        name = printable(str(next(claims[each] for each in choices if claims.get(each))))[:200]
        for role, allowed in (
            (Role.ADMIN, settings.admin_groups),
            (Role.DEPOSIT, settings.deposit_groups),
            (Role.READ, settings.read_groups),
        ):
            if groups.intersection(allowed):
                return Person(User(name, role, f"user:{name}"), printable(str(claims["sub"])))
        raise SignInError(f"{name} is in no group that may use this archive; ask its operator.")

    def _groups(self, claims: Mapping[str, Any]) -> set[str]:
        """The claim's own name may hold dots. Otherwise they mark a path."""
        claim = self._settings.groups_claim
        found: Any = claims
        for step in [claim] if claim in claims else claim.split("."):
            found = found.get(step) if isinstance(found, Mapping) else None
        listed = found if isinstance(found, list) else [found]
        return {each for each in listed if isinstance(each, str)}


@asynccontextmanager
async def _explaining() -> AsyncIterator[None]:
    """The libraries' own messages may quote a code or a token."""
    advice = "Try again, or tell the archive's operator."
    try:
        yield
    except httpx2.HTTPError as error:
        cause = type(error).__name__
        raise SignInError(f"The identity provider does not answer ({cause}). {advice}") from None
    except (AuthlibBaseError, JoseError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = printable(str(getattr(error, "error", None) or type(error).__name__))[:60]
        raise SignInError(
            f"The identity provider's answer is refused ({cause}). {advice}"
        ) from None
