"""A document's validation report."""

from typing import Annotated, Literal

from fastapi import Query, Response

from preservation.audit.reports.etsi import as_etsi
from preservation.audit.reports.page import as_html
from preservation.library.reports import document_report, moment_asked
from preservation.web.access.users import Reader
from preservation.web.api.routing import api_router, errors, gives

router = api_router("Documents")


@router.get(
    "/documents/{document}/report",
    response_class=Response,
    responses=gives({"text/html": {}, "application/xml": {}}) | errors(404, 409),
)
def fetch_report(
    repository: Reader,
    document: str,
    form: Annotated[Literal["html", "etsi"], Query(alias="format")] = "html",
    at: Annotated[str | None, Query(description="A day, or a time in ISO 8601.")] = None,
) -> Response:
    """What its verdict rests on: as one HTML file, or in the XML of ETSI TS 119 102-2."""
    document_id = repository.find(document)
    report = document_report(repository, document_id, moment_asked(at, repository.clock.now()))
    if form == "etsi":
        body, media_type, suffix = as_etsi(report), "application/xml", "xml"
    else:
        body, media_type, suffix = as_html(report), "text/html", "html"
    disposition = f'attachment; filename="report-{document_id[:12]}.{suffix}"'
    return Response(body, media_type=media_type, headers={"Content-Disposition": disposition})
