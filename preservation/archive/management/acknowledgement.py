"""A person's word that a loss has been seen. It changes no state and no verdict.

A document's acknowledgement is in its label, so the store keeps it and a deletion erases it.
"""

from collections.abc import Sequence

from preservation.archive import journal
from preservation.archive.database.connection import Connection
from preservation.archive.documents import catalog, queries
from preservation.archive.ledger import refusals
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.management.metadata import clean, relabel
from preservation.archive.repository import Repository
from preservation.archive.store.labels import Acknowledgement
from preservation.basics.errors import PreservationError, UsageError
from preservation.evidence.terms import Cause, ProblemKind, State

_WHY_NOT = {
    State.PROTECTED: "It is protected.",
    State.DUE: "It is protected.",
    State.PENDING: "Its evidence is still being gathered.",
    State.LAPSED: "A new time-stamp stops further loss, so let a pass stamp it first.",
    State.BLOCKED: "It is blocked; act on the reason first.",
}


class NotLostError(PreservationError):
    """The document is sound, or can still be saved."""


def acknowledge(repository: Repository, ids: Sequence[str], reason: str) -> None:
    """If one of them cannot be acknowledged, none is."""
    reason = _required(reason)
    with repository.database.read() as connection:
        causes = {each: _final_cause(repository, connection, each) for each in ids}
    with journal.writing(repository):
        for document_id, cause in causes.items():
            given = Acknowledgement(cause=cause, reason=reason)
            relabel(repository, document_id, {"acknowledgement": given})


def withdraw(repository: Repository, ids: Sequence[str]) -> None:
    with journal.writing(repository):
        for document_id in ids:
            relabel(repository, document_id, {"acknowledgement": None})


def acknowledge_refusals(repository: Repository, reason: str) -> int:
    """All so far. Returns how many there were."""
    reason = _required(reason)
    with repository.database.write() as connection:
        if count := refusals.count_open(connection):
            event = NewEvent(
                EventKind.ACKNOWLEDGEMENT, refusals.SEEN, None, {"files": count}, reason
            )
            repository.log(connection, event)
    return count


def _required(reason: str) -> str:
    if not clean(reason):
        raise UsageError("An acknowledgement needs a reason; it is kept in the ledger.")
    return clean(reason)


def _final_cause(repository: Repository, connection: Connection, document_id: str) -> str:
    row = catalog.document_row(connection, document_id)
    if row is None:
        raise queries.NotFoundError(f"The document {document_id[:12]} has been deleted.")
    info = queries.document(connection, document_id, repository.clock.now())
    if info.cause is Cause.UNOPENABLE and row.problem_kind == ProblemKind.BLOCKED:
        return str(row.cause)
    if info.state in _WHY_NOT:
        why = _WHY_NOT[info.state]
    elif info.cause in (None, Cause.UNSORTED):
        why = "This version has not judged it yet; run a pass first."
    elif info.cause and info.cause.is_final:
        return str(row.cause)
    else:
        why = f"It can still be saved. {row.remedy or info.reason}"
    raise NotLostError(f"{info.name} ({info.id[:12]}) cannot be acknowledged. {why}")
