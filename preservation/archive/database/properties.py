"""Small facts about the archive as a whole, and the cache of validation data."""

import hashlib
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, select, update

from preservation.archive.database.connection import Database, upsert
from preservation.archive.database.tables import CacheEntry, Property

NEW_IN_CACHE = "new in the cache"  # a random mark, until the watch has looked

_PROPERTY = select(Property.value).where(Property.key == bindparam("key"))
_CACHED = select(CacheEntry.data).where(CacheEntry.key == bindparam("key"))
_PROLONG = (
    update(CacheEntry)
    .where(CacheEntry.key == bindparam("entry"), CacheEntry.keep_until < bindparam("until"))
    .values(keep_until=bindparam("until"))
)


class CachedData(NamedTuple):
    key: str
    data: bytes
    keep_until: datetime


_HELD_BACK: ContextVar[list[CachedData] | None] = ContextVar("held back", default=None)


def get_property(connection: Connection, key: str) -> str | None:
    return connection.scalar(_PROPERTY, {"key": key})


def get_time(connection: Connection, key: str) -> datetime | None:
    value = get_property(connection, key)
    return datetime.fromisoformat(value) if value else None


def set_property(connection: Connection, key: str, value: str | datetime) -> None:
    written = value.isoformat() if isinstance(value, datetime) else value
    connection.execute(upsert(connection, Property, "value"), {"key": key, "value": written})


def has_changed(connection: Connection, key: str, *values: object) -> bool:
    """Since the last call with this key. The first call is no change."""
    before = get_property(connection, key)
    if before != _digest(values):
        set_property(connection, key, _digest(values))
    return before not in (None, _digest(values))


def would_have_changed(connection: Connection, key: str, *values: object) -> bool:
    """What `has_changed` would say. It writes nothing."""
    return get_property(connection, key) not in (None, _digest(values))


def _digest(values: tuple[object, ...]) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()


class ValidationCache:
    """In the database, so that one download serves every worker on every machine."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, key: str) -> bytes | None:
        with self._database.read() as connection:
            return connection.scalar(_CACHED, {"key": key})

    def put(self, key: str, data: bytes, keep_until: datetime) -> None:
        with self._database.write() as connection:
            put_in_cache(connection, [CachedData(key, data, keep_until)])
            set_property(connection, NEW_IN_CACHE, secrets.token_hex(8))

    def put_soon(self, key: str, data: bytes, keep_until: datetime) -> None:
        """For data that no other worker waits for. See `holding_back`."""
        if (held_back := _HELD_BACK.get()) is None:
            self.put(key, data, keep_until)
        else:
            held_back.append(CachedData(key, data, keep_until))

    def prolong(self, key: str, keep_until: datetime) -> None:
        with self._database.write() as connection:
            connection.execute(_PROLONG, {"entry": key, "until": keep_until})

    def prune(self, before: datetime) -> None:
        with self._database.write() as connection:
            connection.execute(delete(CacheEntry).where(CacheEntry.keep_until < before))


@contextmanager
def holding_back(entries: list[CachedData]) -> Iterator[None]:
    """What this context gives to `put_soon` goes into `entries`, for the caller's own transaction."""
    before = _HELD_BACK.set(entries)
    try:
        yield
    finally:
        _HELD_BACK.reset(before)


def put_in_cache(connection: Connection, entries: Sequence[CachedData]) -> None:
    """Newer data under a key is kept for at least as long as the older would have been."""
    if entries:
        connection.execute(upsert(connection, CacheEntry, "data"), [e._asdict() for e in entries])
        connection.execute(_PROLONG, [{"entry": e.key, "until": e.keep_until} for e in entries])
