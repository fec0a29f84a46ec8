"""The list of documents, and one document's page with its pictures and downloads."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

from fastapi import APIRouter, Query, Request, Response

from preservation.archive.documents import queries
from preservation.archive.documents.filters import Filter, checked_filter, matching
from preservation.archive.ledger import history
from preservation.archive.status.todo import todo_item
from preservation.archive.trust import missing_anchors
from preservation.audit.reports.timeline import timeline
from preservation.basics.errors import UnreadableError
from preservation.evidence.terms import Protection, Verdict
from preservation.library.operations import examine
from preservation.library.reports import document_report, moment_asked
from preservation.web import downloads, previews, rendering
from preservation.web.api.reports import fetch_report
from preservation.web.file_check import can_be_compared
from preservation.web.pages.context import Reading

router = APIRouter()

Number = Annotated[int, Query(ge=0, le=2**31 - 1)]

PAGE = 50
_CONDITIONS = Filter.model_fields.keys() - {"limit", "offset"}
# The list of states offers these filters too.
_AS_STATES = {
    "disposable": "disposable",
    "hold": "on_hold",
    "warned": "warned",
    "one_provider": "one_provider",
    "one_copy": "one_copy",
    "acknowledged": "acknowledged",
}


def given_filters(query: Mapping[str, Any]) -> dict[str, str]:
    """A form sends its empty fields too."""
    given = {key: str(value).strip() for key, value in query.items() if key in _CONDITIONS}
    return {key: value for key, value in given.items() if value}


def as_filter(given: Mapping[str, str], **paging: int) -> Filter:
    conditions: dict[str, Any] = {**given, **paging}
    if given.get("state") in _AS_STATES:
        conditions[_AS_STATES[conditions.pop("state")]] = True
    return checked_filter(conditions)


@router.get("/documents")
def list_documents(context: Reading, request: Request, offset: Number = 0) -> Response:
    given, repository = given_filters(request.query_params), context.repository
    wanted, now = as_filter(given, limit=PAGE + 1, offset=offset), repository.clock.now()
    with repository.database.read() as connection:
        rows = list(matching(connection, wanted, now))
        item = todo_item(connection, wanted.cause, now) if wanted.cause else None

    def link(start: int) -> str:
        return "/documents?" + urlencode(given | {"offset": start})

    return context.page(
        "documents.html",
        documents=rows[:PAGE],
        given=given,
        todo_item=item,
        offset=offset,
        earlier=link(max(0, offset - PAGE)) if offset else None,
        later=link(offset + PAGE) if len(rows) > PAGE else None,
    )


@router.get("/documents/{document}")
def show_document(context: Reading, document: str) -> Response:
    repository = context.repository
    found = examine(repository, repository.find(document))
    detail, info, report = found.detail, found.detail.document, found.detail.report
    with repository.database.read() as connection:
        events = list(history.events(connection, info.id))
    # A check that found nothing is told once, not once a quarter for a century.
    checks = [each for each in events if (each.kind, each.outcome) == ("fixity", "sound")]
    return context.page(
        "document.html",
        detail=detail,
        document=info,
        # The state is from the last pass, and the report from this moment. Both must agree.
        is_sound=info.state.is_sound and report is not None and report.verdict is Verdict.PASSED,
        needs_password=found.needs_password,
        needs_record=info.protected_by == Protection.EVIDENCE_RECORD,
        # The page tells of the need for a record in its own words, with a link.
        warnings=found.validation.judgement.warnings if found.validation else info.warnings,
        untrusted=missing_anchors.of_document(repository, info.id),
        comparable=[
            each for each in (report.signatures if report else []) if can_be_compared(each)
        ],
        has_pages=previews.has_pages(repository, info.id),
        timeline=detail.coverage and timeline(detail.coverage, detail.coverage.since),
        events=[each for each in events if (each.kind, each.outcome) != ("fixity", "sound")],
        checks=checks,
    )


@router.get("/documents/{document}/first-page")
def first_page(context: Reading, document: str) -> Response:
    repository = context.repository
    try:
        picture = previews.first_page(repository, repository.find(document))
    except UnreadableError as error:
        words = rendering.render(repository, "no_picture.svg", problem=str(error))
        return Response("".join(words), media_type="image/svg+xml")
    return Response(picture, media_type="image/png")


@router.get("/documents/{document}/changes")
def changes(context: Reading, document: str, end: int) -> Response:
    detail = examine(context.repository, context.repository.find(document)).detail
    signatures = filter(can_be_compared, detail.report.signatures if detail.report else [])
    signature = next((each for each in signatures if each.end == end), None)
    if signature is None:
        raise queries.NotFoundError("No intact signature with later changes ends there.")
    comparison = previews.changes_after(context.repository, detail.document.id, end)
    return context.page(
        "changes.html", document=detail.document, signature=signature, comparison=comparison
    )


@router.get("/documents/{document}/report")
def validation_report(
    context: Reading, document: str, at: str = "", format: Literal["html", "etsi"] = "html"
) -> Response:
    repository = context.repository
    if format == "etsi":
        return fetch_report(repository, document, format, at)
    moment = moment_asked(at, repository.clock.now())
    return rendering.report_page(document_report(repository, repository.find(document), moment))


@router.get("/documents/{document}/content")
def current_revision(context: Reading, document: str) -> Response:
    return downloads.revision_file(context.repository, document, None)


@router.get("/documents/{document}/revisions/{number}")
def revision(context: Reading, document: str, number: int) -> Response:
    return downloads.revision_file(context.repository, document, number)


@router.get("/documents/{document}/proof")
def proof(context: Reading, document: str, revision: int | None = None) -> Response:
    return downloads.proof_file(context.repository, document, revision)
