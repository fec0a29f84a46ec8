"""One or many documents, chosen by name or by the filters of `list`."""

from typing import Any

from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict

from preservation.archive.documents.filters import Filter
from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.management import actions
from preservation.archive.management.actions import Edit, Outcome
from preservation.archive.management.selections import Selection
from preservation.archive.repository import Repository
from preservation.basics.errors import UsageError
from preservation.web import downloads, selections
from preservation.web.access.users import Admin, Reader
from preservation.web.api.routing import BYTES, api_router, errors, gives
from preservation.worker.scheduling.pass_report import PassReport

router = api_router("Selections")

_ERRORS = errors(404, 409)


class Chosen(BaseModel):
    """Give either `documents` or `where`. An empty `where` fits every document."""

    model_config = ConfigDict(extra="forbid")

    documents: list[str] = []
    where: Filter | None = None

    @property
    def selection(self) -> Selection:
        return Selection(self.documents, self.where)

    def found_in(self, repository: Repository, **options: Any) -> list[DocumentInfo]:
        return selections.documents_of(repository, self.selection, **options)


class Editing(Chosen):
    name: str | None = None
    reference: str | None = None
    retain_until: str | None = None
    add_tags: list[str] = []
    remove_tags: list[str] = []
    remove_names: list[str] = []
    remove_references: list[str] = []


class Holding(Chosen):
    reason: str


class Disposing(Chosen):
    reason: str
    early: bool = False
    expected: int


class Packaging(Chosen):
    ledger: bool = False


@router.post("/selection/edit", responses=_ERRORS)
def edit(repository: Admin, body: Editing) -> list[Outcome]:
    """A field that is left out stays as it is. An empty reference or date removes it."""
    wanted = Edit(**body.model_dump(exclude={"documents", "where"}))
    return actions.edit(repository, body.found_in(repository), wanted)


@router.post("/selection/hold", responses=_ERRORS)
def hold(repository: Admin, body: Holding) -> list[Outcome]:
    """A document that is on hold already keeps both reasons."""
    return actions.hold(repository, body.found_in(repository), body.reason)


@router.post("/selection/release", responses=_ERRORS)
def release(repository: Admin, body: Chosen) -> list[Outcome]:
    """Lifts their holds, whatever the reasons."""
    return actions.release(repository, body.found_in(repository))


@router.post("/selection/dispose", responses=_ERRORS)
def dispose(repository: Admin, body: Disposing) -> list[Outcome]:
    """Deletes them for good, if there are exactly `expected`. One that must be kept has a `refusal`."""
    documents = body.found_in(repository, among_versions=False)
    if len(documents) != body.expected:
        raise UsageError(f"{len(documents)} fit, not {body.expected}, so none was deleted.")
    return actions.dispose(
        repository, documents, body.reason, early=body.early, patience=selections.PATIENCE
    )


@router.post("/selection/renew", responses=_ERRORS)
def renew(repository: Admin, body: Chosen) -> PassReport:
    """Stamps them now, due or not. Each costs a token."""
    return selections.renew(repository, body.found_in(repository))


@router.post(
    "/selection/csv",
    response_class=StreamingResponse,
    responses=gives({"text/csv": BYTES}) | errors(404),
)
def list_as_csv(repository: Reader, body: Chosen) -> StreamingResponse:
    """The columns of `list --csv`, for any number of documents."""
    return selections.csv_file(repository, body.selection)


@router.post(
    "/selection/package",
    response_class=StreamingResponse,
    responses=gives({downloads.ZIP_TYPE: BYTES}) | _ERRORS,
)
def fetch_package(repository: Reader, body: Packaging) -> StreamingResponse:
    """What `export --package` writes, in a ZIP file. `Preservation-Warning` says what it lacks."""
    documents = body.found_in(repository)
    file, report = selections.package_file(repository, body.selection, documents, body.ledger)
    if report.warnings:
        file.headers["Preservation-Warning"] = " ".join(report.warnings)
    return file
