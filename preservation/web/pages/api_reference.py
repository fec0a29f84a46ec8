"""The API's own OpenAPI description, as a page."""

from collections import defaultdict

from fastapi import APIRouter, Request, Response

from preservation.web.pages.context import Reading

router = APIRouter()


@router.get("/api")
def api_reference(context: Reading, request: Request) -> Response:
    description, subjects = request.app.openapi(), defaultdict(list)
    for path, operations in description["paths"].items():
        for method, operation in operations.items():
            subjects[operation["tags"][0]].append((method.upper(), path, operation))
    return context.page("api.html", subjects=subjects, schemas=description["components"]["schemas"])


@router.get("/openapi.json")
def download_description(_: Reading, request: Request) -> dict[str, object]:
    description: dict[str, object] = request.app.openapi()
    return description
