"""Connections and transactions, the same on SQLite and PostgreSQL."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple

from sqlalchemy import (
    URL,
    Engine,
    Executable,
    Select,
    create_engine,
    event,
    func,
    inspect,
    make_url,
    select,
    text,
)
from sqlalchemy import Connection as Connection
from sqlalchemy import Row as Row
from sqlalchemy.exc import ArgumentError, DBAPIError

from preservation.archive.database.tables import Base
from preservation.basics.errors import PreservationError, UsageError
from preservation.basics.lazy import LazyModule

alembic_command = LazyModule("alembic.command")
alembic_config = LazyModule("alembic.config")
alembic_util = LazyModule("alembic.util")

SCHEMA = "0010"  # the newest migration; importing Alembic to ask would slow every command

_WRITE_LOCK = 0x70726573  # any number that is ours alone
_FROZEN_AFTER = "5min"  # a writer that is silent for so long loses the write lock
_MISTYPED_URL = re.compile(r"^postgres(ql)?:|\b(host|dbname|password) *=")


class DatabaseError(PreservationError):
    """The database is away, full or damaged."""


def database_url(setting: str, folder: Path) -> URL:
    """A setting that is refused is not repeated, since it may hold a password."""
    wrong = UsageError(
        "`database` must be a file for SQLite, or postgresql://user:password@host/name "
        "with %40 for an @ in the password."
    )
    if "://" not in setting and not _MISTYPED_URL.search(setting):
        return URL.create("sqlite", database=str(folder / setting))
    try:
        url = make_url(setting)
    except (ArgumentError, ValueError):
        raise wrong from None
    if url.get_backend_name() in ("postgres", "postgresql") and "@" not in str(url.host):
        query = {"connect_timeout": "10", **url.query, "client_encoding": "UTF8"}
        return url.set(drivername="postgresql+psycopg", query=query)
    if url.get_backend_name() == "sqlite" and url.database:
        return URL.create("sqlite", database=str(folder / url.database))
    raise wrong


@lru_cache(maxsize=8)
def _engine(url: URL) -> Engine:
    """One for each process, so that all its threads share connections and compiled statements."""
    options: dict[str, Any] = {"pool_size": 4, "hide_parameters": True}
    if url.get_backend_name() == "sqlite":
        engine = create_engine(url, connect_args={"timeout": 120}, max_overflow=100, **options)
        event.listen(engine, "connect", _configure_sqlite)
        return engine
    options |= {"pool_pre_ping": True, "max_overflow": 2, "pool_timeout": 300}
    try:
        # At a stricter level, a writer would not see what was written while it waited.
        return create_engine(url, isolation_level="READ COMMITTED", **options)
    except ImportError:
        raise UsageError(
            "PostgreSQL needs the `postgres` extra: pip install '.[postgres]' in the source."
        ) from None
    except ArgumentError:
        raise UsageError("The hosts or ports in the `database` URL are wrong.") from None


class Database:
    def __init__(self, url: URL) -> None:
        self.url = url
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self.engine = _engine(url)
        self._before_each_query: Callable[[], None] | None = None
        # SQLite's waiting writers sleep and poll, so threads come to it one at a time.
        self._one_writer = RLock() if self.is_sqlite else nullcontext()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.explained(), self.engine.connect() as connection:
            if call := self._before_each_query:
                event.listen(connection, "before_cursor_execute", lambda *_: call())
            yield connection

    def own_session(self) -> Connection:
        """For locks that last as long as it does. It takes up no room in the pool."""
        with self.explained():
            connection = self.engine.connect().execution_options(isolation_level="AUTOCOMMIT")
            connection.detach()
            return connection

    @contextmanager
    def write(self, first: Callable[[Connection], None] | None = None) -> Iterator[Connection]:
        """One writer works at a time, so each sees the ledger's true end and no update is lost.

        `first` writes rows that no other writer wants. On PostgreSQL, no one waits for that.
        """
        with self._one_writer, self.read() as connection, connection.begin():
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                connection.exec_driver_sql(
                    f"SET LOCAL idle_in_transaction_session_timeout = '{_FROZEN_AFTER}'"
                )
            if first:
                first(connection)
            if not self.is_sqlite:
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})")
            yield connection

    def expect_many_readers(self) -> None:
        """Each write empties every connection's cache, and a large one is slow to fill again."""
        if self.is_sqlite:
            event.listen(
                self.engine, "connect", lambda new, _: new.execute("PRAGMA cache_size=-1000")
            )
            self.close()

    def before_each_query(self, call: Callable[[], None]) -> None:
        self._before_each_query = call

    def schema(self) -> str | None:
        """None if there is no database yet."""
        if self.is_sqlite and not Path(self.url.database or "").exists():
            return None
        with self.read() as connection:
            if not has_table(connection, "alembic_version"):
                return None
            version: str | None = connection.scalar(text("SELECT version_num FROM alembic_version"))
            return version

    def migrate(self) -> None:
        config = alembic_config.Config()
        config.set_main_option("script_location", str(migrations_folder()).replace("%", "%%"))
        with self.write() as connection:
            if not self.is_sqlite and connection.scalar(text("SHOW server_encoding")) != "UTF8":
                raise UsageError(
                    "The database cannot hold every name; make it with "
                    "`createdb --template=template0 --encoding=UTF8 --locale=C`."
                )
            config.attributes["connection"] = connection
            try:
                alembic_command.upgrade(config, "head")
            except alembic_util.CommandError:
                raise UsageError(
                    "The database was made by a newer version of preservation; upgrade to that."
                ) from None

    def scrub(self) -> None:
        """Leave no copy of deleted rows in SQLite's log. PostgreSQL's vacuum does that in time."""
        if self.is_sqlite:
            with self.read() as connection:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        """Ends the idle connections, so that the database's file may be replaced. It stays usable."""
        self.engine.pool.dispose()

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except DBAPIError as error:
            cause = str(error.orig).partition("\n")[0]
            if "readonly" in cause or "unable to open" in cause:
                raise DatabaseError(
                    f"The database cannot be opened ({cause}); its file and folder must be writable, "
                    "even to look."
                ) from error
            if self.is_sqlite and "I/O error" in cause:  # that is all SQLite says of a full disk
                cause += "; is the disk full?"
            raise DatabaseError(
                f"The database failed ({cause}). No document is lost: mend that and run again, "
                "or run `preservation rebuild` if it is beyond repair."
            ) from error


def migrations_folder() -> Path:
    """Inside the package when installed from a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return next(
        each for each in (package / "migrations", package.parent / "migrations") if each.is_dir()
    )


def select_as(row_type: type[NamedTuple], model: type[Base]) -> Select[Any]:
    """The model's columns that make up the fields of this type, in their order."""
    return select(*(model.__table__.c[name] for name in row_type._fields))


def has_table(connection: Connection, name: str) -> bool:
    return inspect(connection).has_table(name)


def words_from(connection: Connection, query: Select[str]) -> list[str]:
    """Its one column, in no certain order. The values must hold no space.

    They come as one row: at each row, a thread may have to wait for the interpreter.
    """
    [column] = query.subquery().columns
    return (connection.scalar(select(func.aggregate_strings(column, " "))) or "").split()


def upsert(connection: Connection, model: type[Base], *replacing: str) -> Executable:
    """An insert that, if the row is there, changes only the named columns."""
    return _upsert(connection.dialect.name, model, replacing)


@cache
def _upsert(dialect: str, model: type[Base], replacing: tuple[str, ...]) -> Executable:
    statement = import_module(f"sqlalchemy.dialects.{dialect}").insert(model.__table__)
    keys = list(model.__table__.primary_key)
    changes = {name: statement.excluded[name] for name in replacing}
    if changes:
        statement = statement.on_conflict_do_update(index_elements=keys, set_=changes)
    else:
        statement = statement.on_conflict_do_nothing(index_elements=keys)
    result: Executable = statement.execution_options(preserve_rowcount=True)
    return result


def _configure_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None  # `write` says when a transaction begins
    for pragma in (
        "journal_mode=WAL",
        "synchronous=FULL",
        "foreign_keys=ON",
        "secure_delete=ON",
        "cache_size=-20000",
    ):
        connection.execute(f"PRAGMA {pragma}")
