"""What went wrong when each source was last read."""

from sqlalchemy import Connection

from preservation.archive.database.properties import get_property, set_property


def problem_of(connection: Connection, source: str) -> str | None:
    return get_property(connection, _key(source)) or None


def set_problem(connection: Connection, source: str, problem: str) -> None:
    set_property(connection, _key(source), problem)


def _key(source: str) -> str:
    return f"problem of the source {source}"
