"""An open archive: its settings, store, database and clock, found from one folder."""

import getpass
import os
import socket
from collections.abc import Collection
from contextlib import ExitStack, suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from sqlalchemy import Connection, event, select

from preservation.archive.database.connection import SCHEMA, Database, DatabaseError, database_url
from preservation.archive.database.properties import get_property
from preservation.archive.database.tables import Event, PolicyVersion
from preservation.archive.documents import queries
from preservation.archive.ledger import hash_chain, segments
from preservation.archive.settings import Settings
from preservation.archive.settings_file import load_settings
from preservation.archive.store import layout, validation_data
from preservation.archive.store.base import Store, StoreError, prepare_store, read_bytes
from preservation.archive.store.opening import open_store
from preservation.basics.clock import Clock
from preservation.basics.errors import UsageError
from preservation.text import printable

# This file makes an archive a sandbox, and holds its clock.
SANDBOX_CLOCK = "sandbox/clock"

REBUILDING = "a rebuild has begun"  # a property, set until it is done


class UnfinishedRebuildError(UsageError):
    """The database holds only a part of the archive, so none of its answers would be true."""


def local_actor() -> str:
    user = str(os.getuid())
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    return printable(f"{user}@{socket.gethostname()}")


@dataclass(frozen=True)
class FileCopies:
    """The files that the settings name, as plain bytes and text that travel to each worker."""

    anchors: dict[Path, list[bytes]]
    supplied: list[bytes]
    passwords: list[str] = field(repr=False)
    passwords_changed: int | None


@dataclass(frozen=True)
class ArchiveConfig:
    """All that another process needs to open the same archive at the same time."""

    folder: Path
    settings: Settings
    clock: Clock
    is_sandbox: bool
    actor: str = field(default_factory=local_actor)
    copies: FileCopies | None = None
    settings_problem: str | None = None  # why these are the last good settings, not the current

    @classmethod
    def at(cls, folder: Path, settings: Settings | None = None) -> Self:
        folder = folder.absolute()
        settings = settings or load_settings(folder)
        marker = folder / SANDBOX_CLOCK
        if not marker.exists():
            return cls(folder, settings, Clock(), is_sandbox=False)
        try:
            clock = Clock.from_text(marker.read_text())
        except (ValueError, OverflowError):
            raise UsageError(f"{marker} must hold a number of seconds; write 0 in it.") from None
        return cls(folder, settings, clock, is_sandbox=True)


class Repository:
    def __init__(self, config: ArchiveConfig) -> None:
        self.config = config
        self.settings = config.settings
        self.clock = config.clock
        self._has_whole_ledger = False  # a restored database may lack sealed events
        self.database = Database(
            database_url(config.settings.database.get_secret_value(), config.folder)
        )

    @classmethod
    def open(cls, config: ArchiveConfig) -> Self:
        repository = cls(config)
        repository.connect()
        return repository

    def connect(self) -> None:
        """Anew, since the database may have been replaced. It brings an older one up to date."""
        database, folder = self.database, self.config.folder
        database.close()
        self._has_whole_ledger = False
        with ExitStack() as on_failure:
            on_failure.callback(database.close)
            if (schema := database.schema()) is None:
                raise UsageError(
                    f"The database of {folder} is missing or empty; "
                    "`preservation rebuild` makes it again from the store."
                )
            if schema != SCHEMA:
                database.migrate()
            with database.read() as connection:
                has_policy = connection.scalar(select(PolicyVersion.version).limit(1))
                is_whole = has_policy and not get_property(connection, REBUILDING)
            if not is_whole:
                raise UnfinishedRebuildError(
                    f"A rebuild of {folder} is under way, or was cut short. "
                    "`preservation rebuild` or the next pass finishes it."
                )
            on_failure.pop_all()

    @cached_property
    def store(self) -> Store:
        store = self.store_at(self.settings.store)
        if store.get(layout.README) is None and not store.names(layout.POLICIES):
            raise UsageError(
                f"The store {store} is missing or empty; mount it, or copy a backup or the "
                "replica there."
            )
        return store

    @cached_property
    def replica(self) -> Store | None:
        if self.settings.replica is None:
            return None
        replica = self.store_at(self.settings.replica)
        if str(replica) == str(self.store):
            raise UsageError("`replica` must be another place than `store`.")
        if replica.get(layout.README) is None:
            # Its folder must exist: a missing one may be a disk that is not mounted.
            prepare_store(replica)
        elif (theirs := segments.first_hash(replica)) and self._first_hash() not in (None, theirs):
            raise UsageError(
                f"The replica {replica} holds the ledger of another archive; name an empty folder."
            )
        return replica

    @cached_property
    def available_replica(self) -> Store | None:
        """For work that must go on while the replica is away. The job that copies to it complains."""
        try:
            return self.replica
        except (StoreError, UsageError):
            return None

    def require_replica(self) -> None:
        """For work that would go wrong without it, if the settings name one."""
        try:
            self.replica  # noqa: B018
        except StoreError as error:
            raise StoreError(
                f"The replica is needed for this. {error} If it is gone for good, take `replica` "
                "out of the settings."
            ) from error

    @property
    def stores(self) -> list[Store]:
        """The store, and after it the replica if that is available."""
        return [self.store, self.available_replica] if self.available_replica else [self.store]

    def _first_hash(self) -> str | None:
        sealed = segments.first_hash(self.store)
        with suppress(DatabaseError):  # it may be what is to be rebuilt
            if sealed is None and self.database.schema():
                with self.database.read() as connection:
                    return connection.scalar(select(Event.hash).where(Event.id == 1))
        return sealed

    def acting_for(self, actor: str) -> Self:
        """The same archive and connections, with another name in the ledger."""
        other = copy(self)
        other.config = replace(self.config, actor=actor)
        return other

    def with_present_clock(self) -> Self:
        """For a process that lasts: `sandbox advance` moves a practice archive's clock."""
        if not self.config.is_sandbox:
            return self
        other = copy(self)
        other.clock = ArchiveConfig.at(self.config.folder, self.settings).clock
        other.config = replace(self.config, clock=other.clock)
        return other

    def store_at(self, location: str) -> Store:
        return open_store(location, self.config.folder)

    def explain_folder(self, folder: str) -> None:
        """An older store's README says nothing of this folder, and is never rewritten."""
        if folder.encode() not in (read_bytes(self.store, layout.README) or b""):
            self.store.create(f"{folder}/{layout.README}", [layout.README_TEXT.encode()])

    def save_validation_data(self, pieces: Collection[bytes]) -> None:
        """Before the tree or the stretch of the ledger that names them."""
        if pieces:
            self.explain_folder(layout.VALIDATION_DATA)
        for piece in pieces:
            validation_data.save(self.store, piece)

    def find(self, reference: str, *, among_versions: bool = True) -> str:
        """The id of the document that a person means."""
        with self.database.read() as connection:
            return queries.find(connection, reference, among_versions=among_versions)

    def log(self, connection: Connection, *entries: hash_chain.NewEvent) -> None:
        self.adopt_sealed_events(connection)
        hash_chain.append(connection, self.clock.now(), self.config.actor, entries)

    def adopt_sealed_events(self, connection: Connection) -> None:
        if not self._has_whole_ledger:
            segments.adopt_segments(connection, self.stores)
            event.listen(connection, "commit", self._note_whole_ledger, once=True)

    def _note_whole_ledger(self, _: Connection) -> None:
        self._has_whole_ledger = True

    def record(self, *entries: hash_chain.NewEvent) -> None:
        """Log events that go with no other change."""
        with self.database.write() as connection:
            self.log(connection, *entries)

    def close(self) -> None:
        self.database.close()
