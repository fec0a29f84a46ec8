"""The state in which each file of an inbox was last seen."""

from sqlalchemy import Connection, bindparam, select

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import InboxFile

_STATE = select(InboxFile.state).where(InboxFile.path_hash == bindparam("path"))


def state_of(connection: Connection, path_hash: str) -> str | None:
    return connection.scalar(_STATE, {"path": path_hash})


def set_state(connection: Connection, path_hash: str, state: str) -> None:
    row = {"path_hash": path_hash, "state": state}
    connection.execute(upsert(connection, InboxFile, "state"), row)
