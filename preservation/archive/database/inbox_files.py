"""The state in which each file of an inbox was last seen."""

from sqlalchemy import Connection, select

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import InboxFile


def state_of(connection: Connection, path_hash: str) -> str | None:
    return connection.scalar(select(InboxFile.state).where(InboxFile.path_hash == path_hash))


def set_state(connection: Connection, path_hash: str, state: str) -> None:
    row = {"path_hash": path_hash, "state": state}
    connection.execute(upsert(connection, InboxFile, "state"), row)
