"""The archive as a whole: its ledger and its policy."""

from typing import Annotated, Any

from fastapi import Query, Request

from preservation.archive.ledger import history
from preservation.archive.ledger.hash_chain import EventKind
from preservation.archive.ledger.history import EventInfo
from preservation.archive.status.summary import ArchiveSummary, summary
from preservation.archive.trust import policies
from preservation.archive.trust.policies import PolicyInfo
from preservation.web.access.users import Reader
from preservation.web.api.routing import api_router, errors

router = api_router("Ledger and policy")


@router.get("/events", responses=errors(404))
def search_events(
    repository: Reader,
    document: str | None = None,
    since: str | None = None,
    until: str | None = None,
    kind: EventKind | None = None,
    actor: str | None = None,
    before: Annotated[int, Query(ge=0, le=2**31 - 1)] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> list[EventInfo]:
    """Newest first. Both days are included. For the next page, give the last `id` as `before`."""
    with repository.database.read() as connection:
        wanted = history.event_filter(connection, document, since, until, kind, actor)
        return history.latest_events(connection, wanted, limit, before)


@router.get("/status")
def read_status(repository: Reader) -> ArchiveSummary:
    """The counts of `preservation status`. `/documents` has a filter for most of them."""
    with repository.database.read() as connection:
        return summary(connection, repository.clock.now())


@router.get("/policy")
def read_policy(repository: Reader) -> PolicyInfo:
    """The algorithm policy in force."""
    with repository.database.read() as connection:
        return policies.describe(connection, repository.clock.now())


@router.get("/openapi.json", include_in_schema=False)
def read_schema(_: Reader, request: Request) -> dict[str, Any]:
    schema: dict[str, Any] = request.app.openapi()
    return schema
