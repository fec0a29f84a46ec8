"""Runs a [[source]]'s query in someone else's database, which is only ever read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from sqlalchemy import (
    Connection,
    Engine,
    NullPool,
    Select,
    Text,
    cast,
    column,
    create_engine,
    event,
    false,
    func,
    literal_column,
    make_url,
    null,
    select,
    text,
)
from sqlalchemy.exc import NoSuchModuleError

from preservation.archive.settings import SourceSettings
from preservation.basics.errors import UsageError

_HAS_READ_ONLY_TRANSACTIONS = {"postgresql", "mysql", "mariadb", "oracle"}
_SMALL_ROWS_AT_ONCE = 1000


class Heading(NamedTuple):
    """All of a row but its content. The values are as the driver gives them, or None."""

    name: Any
    path: Any
    reference: Any
    version: Any
    retain_until: Any


_COLUMNS = (*Heading._fields, "content")


class SourceQuery:
    """The query stands as a subquery in each statement, so that its content can be left out."""

    def __init__(self, source: SourceSettings, beside: Path) -> None:
        self._engine = _engine(source, beside)
        self._timeout = source.timeout
        # A colon would start a parameter, and a comment on the last line hide the bracket.
        written = (source.query or "").rstrip("; \t\r\n").replace(":", r"\:") + "\n"
        self._from = text(written).columns().subquery("source")
        self.columns = _known_columns(self.column_names())

    def column_names(self) -> list[str]:
        nothing: Any = select(literal_column("*")).select_from(self._from).where(false())
        with self._transaction() as connection:
            return list(connection.execute(nothing).keys())

    def count(self) -> int:
        with self._transaction() as connection:
            return connection.scalar(select(func.count()).select_from(self._from)) or 0

    def headings(self) -> Iterator[tuple[Heading, int]]:
        """Each with the number of rows that have it."""
        given = [self._column(each) for each in Heading._fields if each in self.columns]
        query = select(*map(self._column, Heading._fields), func.count()).group_by(*given)
        return self._stream(query, _SMALL_ROWS_AT_ONCE)

    def contents(self, among: Sequence[Heading]) -> Iterator[tuple[Heading, Any]]:
        """Of at least the rows that have one of these headings."""
        query = select(*map(self._column, _COLUMNS))
        for name in ("name", "reference", "version"):
            values = [getattr(each, name) for each in among]
            if None not in values:
                query = query.where(self._column(name).in_(values))
        return self._stream(query, 1)

    def _column(self, name: str) -> Any:
        if name not in self.columns:
            return null()
        found: Any = column(self.columns[name])
        # psycopg ends the whole result at one date that Python lacks, such as `infinity`.
        if self._engine.name == "postgresql" and name != "content":
            return cast(found, Text)
        return found

    def _stream(self, query: Select[*tuple[Any, ...]], at_once: int) -> Iterator[Any]:
        with self._transaction() as connection:
            streaming = connection.execution_options(yield_per=at_once)
            for *heading, last in streaming.execute(query.select_from(self._from)):
                yield Heading(*heading), last

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        """It is never committed."""
        with self._engine.connect() as connection:
            if self._engine.name in _HAS_READ_ONLY_TRANSACTIONS:
                connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            if self._engine.name == "postgresql":
                connection.exec_driver_sql("SET LOCAL DateStyle = ISO")
                # The server would go on with a query that we have given up on.
                limit = min(2000 * self._timeout.total_seconds(), 2**31 - 1)
                connection.exec_driver_sql(f"SET LOCAL statement_timeout = {limit:.0f}")
            yield connection


def _engine(source: SourceSettings, beside: Path) -> Engine:
    url = make_url(source.url.get_secret_value())
    if source.password:
        url = url.set(password=source.password.get_secret_value())
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite":
        file = quote(str(beside / (url.database or "")))
        url = url.set(database=f"file:{file}", query={"mode": "ro", "uri": "true"})
    try:
        engine = create_engine(url, poolclass=NullPool, hide_parameters=True)
    except NoSuchModuleError:
        raise UsageError(f"SQLAlchemy knows no database {url.drivername}; correct `url`.") from None
    except ImportError as error:
        raise UsageError(f"Its driver is missing; install {error.name} with pip.") from None
    if engine.name == "sqlite":
        event.listen(engine, "connect", _accept_any_text)
    return engine


def _accept_any_text(connection: Any, _record: object) -> None:
    """Otherwise one value that is not UTF-8 would end the whole result."""
    connection.text_factory = lambda data: data.decode(errors="surrogateescape")


def _known_columns(given: list[str]) -> dict[str, str]:
    """Each with the query's own spelling."""
    known = {each.lower(): each for each in given if each.lower() in _COLUMNS}
    if "name" not in known or ("content" in known) == ("path" in known):
        raise UsageError(
            f"Its query gives the columns {', '.join(given)}; it must give `name`, and either "
            "`content` or `path`. Rename them with AS."
        )
    absent = [each for each in ("reference", "version", "retain_until") if each not in known]
    for each in given:
        if close := get_close_matches(each.lower(), absent, 1, cutoff=0.8):
            raise UsageError(f"Its query gives the column {each}; is it `{close[0]}`?")
    return known
