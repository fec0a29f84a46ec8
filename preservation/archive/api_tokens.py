"""Tokens for the dashboard and the API. Only their hashes are stored."""

import hashlib
import re
import secrets
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum, auto

from sqlalchemy import Connection, select, update

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import ApiToken
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.basics.errors import UsageError
from preservation.text import printable


class Role(StrEnum):
    """Each may do what those before it may."""

    READ = auto()
    DEPOSIT = auto()
    ADMIN = auto()

    def includes(self, other: "Role") -> bool:
        return list(Role).index(self) >= list(Role).index(other)


@dataclass(frozen=True)
class TokenInfo:
    name: str
    role: Role
    created_at: datetime
    revoked_at: datetime | None


def create_token(repository: Repository, name: str, role: Role) -> str:
    if not re.fullmatch(r"[\w.@-]{1,64}", name):
        raise UsageError("A token's name is up to 64 letters, digits, dots and dashes.")
    secret = f"prs_{secrets.token_urlsafe(32)}"
    now = repository.clock.now()
    row = {"name": name, "role": role, "sha256": _hashed(secret), "created_at": now}
    with repository.database.write() as connection:
        if not connection.execute(upsert(connection, ApiToken), row).rowcount:
            raise UsageError(
                f"The name {name} has been used; the ledger needs a new one for each token."
            )
        detail = {"token": name, "role": role}
        repository.log(connection, NewEvent(EventKind.ACCESS, "created", None, detail))
    return secret


def revoke_token(repository: Repository, name: str) -> None:
    live = update(ApiToken).where(ApiToken.name == printable(name), ApiToken.revoked_at.is_(None))
    with repository.database.write() as connection:
        if not connection.execute(live.values(revoked_at=repository.clock.now())).rowcount:
            raise UsageError(f"There is no live token {name}; see `preservation token list`.")
        repository.log(connection, NewEvent(EventKind.ACCESS, "revoked", None, {"token": name}))


def list_tokens(connection: Connection, secret: str | None = None) -> list[TokenInfo]:
    """With a secret, the live token that has it."""
    query = select(ApiToken.name, ApiToken.role, ApiToken.created_at, ApiToken.revoked_at)
    if secret is not None:
        query = query.where(ApiToken.sha256 == _hashed(secret), ApiToken.revoked_at.is_(None))
    rows = connection.execute(query.order_by(ApiToken.name))
    return [TokenInfo(row.name, Role(row.role), row.created_at, row.revoked_at) for row in rows]


def _hashed(secret: str) -> str:
    """It has 256 random bits, so a slow hash would add nothing."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
