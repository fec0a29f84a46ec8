"""How the last refresh of the trusted lists went. It is light, so that any command may ask."""

from collections.abc import Sequence

from sqlalchemy import Connection

from preservation.archive.memos import recall, remember

_PROBLEM = "trusted lists problem"


def refresh_problem(connection: Connection) -> str | None:
    """Why some list may be out of date, until a refresh finds nothing wrong."""
    return recall(connection, _PROBLEM) or None


def note_problems(connection: Connection, problems: Sequence[str]) -> None:
    remember(connection, _PROBLEM, " ".join(problems))
