"""/api/v1/: the to-do list, and the two ways to shorten it: trusting and acknowledging."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Query

from preservation.archive.database import queries
from preservation.archive.database.queries import DocumentInfo
from preservation.archive.ledger import refusals
from preservation.archive.ledger.refusals import Refusal
from preservation.archive.records import acknowledgement
from preservation.archive.todo import TodoItem, todo_list
from preservation.archive.trust import missing_anchors, own_anchors
from preservation.archive.trust.missing_anchors import MissingInfo
from preservation.archive.trust.own_anchors import AnchorInfo
from preservation.evidence.terms import TrustPurpose
from preservation.web import downloads
from preservation.web.rest import Admin, Reader

router = APIRouter(prefix=downloads.API)


@dataclass(frozen=True)
class Trusted:
    anchor: AnchorInfo
    warning: str


@dataclass(frozen=True)
class Acknowledged:
    files: int


@router.get("/todo")
def read_todo(repository: Reader) -> list[TodoItem]:
    """Most urgent first. `/documents?cause=` lists an item's documents."""
    with repository.database.read() as connection:
        return todo_list(connection, queries.status(connection, repository.clock.now()))


@router.get("/trust/missing")
def read_missing_anchors(repository: Reader) -> list[MissingInfo]:
    """The certificates at the top of untrusted chains."""
    return [each.info for each in missing_anchors.find(repository)]


@router.post("/trust/anchors")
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


@router.post("/documents/{document}/acknowledgement")
def acknowledge(repository: Admin, document: str, reason: str) -> DocumentInfo:
    """409 if it is sound, or can still be saved."""
    document_id = repository.find(document)
    acknowledgement.acknowledge(repository, [document_id], reason)
    with repository.database.read() as connection:
        return queries.document(connection, document_id, repository.clock.now())


@router.delete("/documents/{document}/acknowledgement", status_code=204)
def withdraw_acknowledgement(repository: Admin, document: str) -> None:
    """Puts it back on the to-do list."""
    acknowledgement.withdraw(repository, [repository.find(document)])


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
