"""The to-do list, and the ways to shorten it: trusting, supplying and acknowledging."""

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from fastapi import Body, Query, Request
from fastapi.concurrency import run_in_threadpool

from preservation.archive.documents import queries
from preservation.archive.documents.causes import hex_digits
from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.ledger import refusals
from preservation.archive.ledger.refusals import Refusal
from preservation.archive.management import acknowledgement, unlocking
from preservation.archive.status import summary
from preservation.archive.status.todo import TodoItem, todo_list
from preservation.archive.trust import missing_anchors, own_anchors, supplying
from preservation.archive.trust.missing_anchors import MissingInfo
from preservation.archive.trust.own_anchors import AnchorInfo
from preservation.evidence.terms import TrustPurpose
from preservation.web.access.users import Admin, Depositor, Reader
from preservation.web.api.routing import BYTES, api_router, errors, takes
from preservation.web.bodies import read_file
from preservation.web.isolation import in_worker

router = api_router("To-do list and trust")


@dataclass(frozen=True)
class Trusted:
    anchor: AnchorInfo
    warning: str


@dataclass(frozen=True)
class Supplied:
    sha256: list[str]


@dataclass(frozen=True)
class Acknowledged:
    files: int


@router.get("/todo")
def read_todo(repository: Reader) -> list[TodoItem]:
    """Most urgent first. `/documents?cause=` lists an item's documents."""
    with repository.database.read() as connection:
        return todo_list(connection, summary.status(connection, repository.clock.now()))


@router.get("/trust/missing")
def read_missing_anchors(repository: Reader) -> list[MissingInfo]:
    """The certificates at the top of untrusted chains."""
    return [each.info for each in missing_anchors.find(repository)]


@router.get("/trust/anchors")
def read_anchors(repository: Reader) -> list[AnchorInfo]:
    """The archive's own anchors. Those of the trusted lists are not among them."""
    return own_anchors.describe(own_anchors.anchors_in_force(repository))


@router.delete("/trust/anchors/{fingerprint}", status_code=204, responses=errors(404))
def remove_anchor(repository: Admin, fingerprint: str) -> None:
    """Documents that rest on it are judged again."""
    own_anchors.remove(repository, [hex_digits(fingerprint)], list(TrustPurpose))


@router.post(
    "/trust/supplied",
    responses=errors(413),
    openapi_extra=takes({"application/octet-stream": BYTES}),
)
async def supply(repository: Depositor, request: Request) -> Supplied:
    """Takes certificates, CRLs or OCSP responses that cannot be fetched. It trusts none of them."""
    with tempfile.TemporaryDirectory() as folder:
        upload = await read_file(request, Path(folder), supplying.MAX_SIZE)
        name, data = upload.name or "The upload", upload.path.read_bytes()
    return Supplied(await run_in_threadpool(supplying.supply, repository, name, data))


@router.post("/trust/anchors", responses=errors(404))
def trust_certificate(
    repository: Admin,
    fingerprint: str,
    purposes: Annotated[list[TrustPurpose], Query(alias="for", min_length=1)],
) -> Trusted:
    """Takes it from the documents. Check the whole fingerprint with its owner first."""
    [certificate] = missing_anchors.trust(repository, [fingerprint], purposes)
    anchors = own_anchors.describe(own_anchors.anchors_in_force(repository))
    [anchor] = (each for each in anchors if each.fingerprint == certificate.fingerprint)
    return Trusted(anchor, missing_anchors.warning(certificate))


@router.post("/documents/{document}/acknowledgement", responses=errors(404, 409))
def acknowledge(repository: Admin, document: str, reason: str) -> DocumentInfo:
    """409 if it is sound, or can still be saved."""
    document_id = repository.find(document)
    acknowledgement.acknowledge(repository, [document_id], reason)
    with repository.database.read() as connection:
        return queries.document(connection, document_id, repository.clock.now())


@router.delete("/documents/{document}/acknowledgement", status_code=204, responses=errors(404))
def withdraw_acknowledgement(repository: Admin, document: str) -> None:
    """Puts it back on the to-do list."""
    acknowledgement.withdraw(repository, [repository.find(document)])


@router.post("/documents/{document}/password", status_code=204, responses=errors(404, 409))
def unlock(
    repository: Depositor, document: str, password: Annotated[str, Body(embed=True)]
) -> None:
    """Keeps an encrypted document's password, if it opens the document."""
    document_id = repository.find(document)
    in_worker(repository, partial(unlocking.unlock, document_id=document_id, password=password))


@router.get("/refusals")
def read_refusals(
    repository: Reader, limit: Annotated[int, Query(ge=1, le=100_000)] = 1000
) -> list[Refusal]:
    """The files that passes have refused and no one has acknowledged, newest first."""
    with repository.database.read() as connection:
        return refusals.list_open(connection, limit)


@router.post("/refusals/acknowledgement")
def acknowledge_refusals(repository: Admin, reason: str) -> Acknowledged:
    """All so far."""
    return Acknowledged(acknowledgement.acknowledge_refusals(repository, reason))
