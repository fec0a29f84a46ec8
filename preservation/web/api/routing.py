"""What the API's routes share: their prefix, and the errors that they describe."""

from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter

from preservation.basics.content import MAX_SIZE
from preservation.formats.file_types import FILE_TYPES
from preservation.web.downloads import API

Responses = dict[int | str, dict[str, Any]]

BYTES = {"schema": {"type": "string", "format": "binary"}}
DOCUMENT_TYPES = {each.media_type: BYTES for each in FILE_TYPES}

_MEANINGS = {
    400: "Something in the request is wrong.",
    401: "The token is missing, unknown or revoked.",
    403: "The token's role does not allow this.",
    404: "There is no such document, revision, record or certificate.",
    409: "The document's state forbids it, or other work kept the archive busy.",
    413: f"The body is over `upload_limit`, which is at most {MAX_SIZE >> 30} GiB.",
    422: "The file is refused, or a parameter has the wrong form.",
    503: "The database or the store does not answer.",
}


@dataclass(frozen=True)
class Problem:
    detail: str | list[dict[str, Any]]  # a list if parameters have the wrong form


def errors(*statuses: int) -> Responses:
    return {each: {"model": Problem, "description": _MEANINGS[each]} for each in statuses}


def gives(content: dict[str, Any]) -> Responses:
    return {200: {"description": "The file.", "content": content}}


def takes(content: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": content}}


def api_router(subject: str) -> APIRouter:
    return APIRouter(prefix=API, tags=[subject], responses=errors(400, 401, 403, 422, 503))
