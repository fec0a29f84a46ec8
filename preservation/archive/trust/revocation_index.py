"""The database's copies of the store's revocation files, and what the ledger says of them.

The copies lie in the validation cache, under their keys in the store, and are never pruned.
"""

from datetime import UTC, datetime

from sqlalchemy import Connection, select

from preservation.archive.database.properties import CachedData, put_in_cache
from preservation.archive.database.tables import CacheEntry, Event
from preservation.archive.ledger.hash_chain import EventKind
from preservation.archive.store import layout
from preservation.archive.trust.watched_certificates import known_revocations

_FOR_EVER = datetime(9999, 1, 1, tzinfo=UTC)
_IS_REVOCATION = Event.kind == EventKind.REVOCATION.value
_FILE = Event.detail["file"].as_string()
_KEPT = select(_FILE).where(_IS_REVOCATION, Event.outcome == "kept")


def copied_keys(connection: Connection) -> set[str]:
    is_copy = CacheEntry.keep_until == _FOR_EVER, CacheEntry.key.startswith(layout.REVOCATIONS)
    return set(connection.scalars(select(CacheEntry.key).where(*is_copy)))


def copy_of(connection: Connection, key: str) -> bytes | None:
    return connection.scalar(select(CacheEntry.data).where(CacheEntry.key == key))


def save_copy(connection: Connection, key: str, data: bytes) -> None:
    put_in_cache(connection, [CachedData(key, data, _FOR_EVER)])


def logged_keys(connection: Connection) -> set[str]:
    return set(connection.scalars(_KEPT))


def is_logged(connection: Connection, key: str) -> bool:
    return connection.scalar(_KEPT.where(key == _FILE).limit(1)) is not None


def reported_without_file(connection: Connection) -> set[str]:
    """The fingerprints of revoked certificates that the ledger has, and the watch's table lacks.

    Releases that stored no file leave these behind when their database is lost.
    """
    reported = select(Event.detail["certificate"].as_string())
    reported = reported.where(_IS_REVOCATION, Event.outcome == "found")
    return set(connection.scalars(reported)) - known_revocations(connection).keys()
