"""The ledger, newest first."""

from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response

from preservation.archive.ledger import hash_chain, history
from preservation.web.pages.context import Reading
from preservation.web.pages.documents import PAGE, Number

router = APIRouter()

_FILTERS = "document", "since", "until", "kind", "actor"


@router.get("/ledger")
def ledger_page(context: Reading, request: Request, before: Number = 0) -> Response:
    given = {key: request.query_params.get(key, "").strip() for key in _FILTERS}
    with context.repository.database.read() as connection:
        wanted = history.event_filter(connection, **given)
        events = history.latest_events(connection, wanted, PAGE + 1, before)
        seal, (last, _) = history.last_seal(connection), hash_chain.head(connection)
    shown = events[:PAGE]
    older = f"/ledger?{urlencode(given | {'before': shown[-1].id})}" if events[PAGE:] else None
    return context.page(
        "ledger.html",
        events=shown,
        given=given,
        kinds=sorted(hash_chain.EventKind),
        seal=seal,
        last=last,
        older=older,
    )
