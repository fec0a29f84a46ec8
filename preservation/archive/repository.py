"""An open archive: its settings, store, database and clock, found from one folder."""

import getpass
import os
import socket
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

from sqlalchemy import Connection, event

from preservation.archive import layout, ledger, queries, stretches
from preservation.archive.database import SCHEMA, Database, database_url
from preservation.archive.settings import Settings, load_settings
from preservation.archive.store import Store, open_store, prepare_store
from preservation.clock import Clock
from preservation.errors import UsageError
from preservation.text import printable

if TYPE_CHECKING:
    from preservation.archive.named_files import Copies

# This file makes an archive a sandbox, and holds the seconds by which its clock is ahead.
SANDBOX_CLOCK = "sandbox/clock"


def local_actor() -> str:
    user = str(os.getuid())
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    return printable(f"{user}@{socket.gethostname()}")


@dataclass(frozen=True)
class Site:
    """All that another process needs to open the same archive at the same time."""

    folder: Path
    settings: Settings
    clock: Clock
    is_sandbox: bool
    actor: str = field(default_factory=local_actor)
    copies: "Copies | None" = None  # of the files that the settings name
    settings_problem: str | None = None  # why these are the last good settings, not the current

    @classmethod
    def at(cls, folder: Path) -> Self:
        folder = folder.absolute()
        settings = load_settings(folder)
        marker = folder / SANDBOX_CLOCK
        if not marker.exists():
            return cls(folder, settings, Clock(), is_sandbox=False)
        try:
            offset = timedelta(seconds=float(marker.read_text()))
        except (ValueError, OverflowError):
            raise UsageError(f"{marker} must hold a number of seconds; write 0 in it.") from None
        return cls(folder, settings, Clock(offset), is_sandbox=True)


class Repository:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.settings = site.settings
        self.clock = site.clock
        self._has_whole_ledger = False  # a restored database may lack sealed events
        self.database = Database(
            database_url(site.settings.database.get_secret_value(), site.folder)
        )

    @classmethod
    def open(cls, site: Site) -> Self:
        """Brings an older database up to date."""
        repository = cls(site)
        schema = repository.database.schema()
        if schema is None:
            raise UsageError(
                f"The database of {site.folder} is missing or empty; "
                "`preservation rebuild` makes it again from the store."
            )
        if schema != SCHEMA:
            repository.database.migrate()
        return repository

    @cached_property
    def store(self) -> Store:
        store = self.store_at(self.settings.store)
        if store.get(layout.README) is None and not store.names(layout.POLICIES):
            raise UsageError(
                f"The store {store} is missing or empty; mount it, or restore it from a backup."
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
        return replica

    def acting_for(self, actor: str) -> Self:
        """The same archive and connections, with another name in the ledger."""
        other = copy(self)
        other.site = replace(self.site, actor=actor)
        return other

    def store_at(self, location: str) -> Store:
        return open_store(location, self.site.folder)

    def find(self, reference: str) -> str:
        """The id of the document that a person means."""
        with self.database.read() as connection:
            return queries.find(connection, reference)

    def log(self, connection: Connection, *entries: ledger.Entry) -> None:
        if not self._has_whole_ledger:
            stretches.adopt_stretches(connection, self.store)
            event.listen(connection, "commit", self._note_whole_ledger, once=True)
        ledger.append(connection, self.clock.now(), self.site.actor, entries)

    def _note_whole_ledger(self, _: Connection) -> None:
        self._has_whole_ledger = True

    def record(self, *entries: ledger.Entry) -> None:
        """Log events that go with no other change."""
        with self.database.write() as connection:
            self.log(connection, *entries)

    def close(self) -> None:
        self.database.close()
