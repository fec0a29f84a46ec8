"""Small facts about the archive as a whole, and the cache of validation data."""

import hashlib
from datetime import datetime

from sqlalchemy import Connection, bindparam, delete, select, update

from preservation.archive.database.connection import Database, upsert
from preservation.archive.database.tables import CacheEntry, Property

_PROPERTY = select(Property.value).where(Property.key == bindparam("key"))
_CACHED = select(CacheEntry.data).where(CacheEntry.key == bindparam("key"))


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
    current, before = (
        hashlib.sha256(repr(values).encode()).hexdigest(),
        get_property(connection, key),
    )
    if before != current:
        set_property(connection, key, current)
    return before not in (None, current)


class ValidationCache:
    """In the database, so that one download serves every worker on every machine."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, key: str) -> bytes | None:
        with self._database.read() as connection:
            return connection.scalar(_CACHED, {"key": key})

    def put(self, key: str, data: bytes, keep_until: datetime) -> None:
        """Newer data under a key is kept for at least as long as the older would have been."""
        with self._database.write() as connection:
            row = {"key": key, "data": data, "keep_until": keep_until}
            connection.execute(upsert(connection, CacheEntry, "data"), row)
            _prolong(connection, key, keep_until)

    def prolong(self, key: str, keep_until: datetime) -> None:
        with self._database.write() as connection:
            _prolong(connection, key, keep_until)

    def prune(self, before: datetime) -> None:
        with self._database.write() as connection:
            connection.execute(delete(CacheEntry).where(CacheEntry.keep_until < before))


def _prolong(connection: Connection, key: str, keep_until: datetime) -> None:
    shorter = CacheEntry.key == key, CacheEntry.keep_until < keep_until
    connection.execute(update(CacheEntry).where(*shorter).values(keep_until=keep_until))
