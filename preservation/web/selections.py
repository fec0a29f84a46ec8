"""What pages and API do with a selection, beyond the changes in `archive/management/actions.py`."""

import io
import tempfile
import zipfile
from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import islice
from pathlib import Path

from fastapi.responses import StreamingResponse

from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.management.selections import Selection
from preservation.archive.repository import Repository
from preservation.audit.package import PackageReport, write_package
from preservation.basics.errors import UsageError
from preservation.basics.spreadsheet import write_csv
from preservation.library import operations
from preservation.text import day
from preservation.web import downloads
from preservation.worker.scheduling.pass_report import PassReport

MOST = 5000  # documents in one request
PATIENCE = 20  # seconds to wait for other work to make way


def documents_of(
    repository: Repository, selection: Selection, *, among_versions: bool = True
) -> list[DocumentInfo]:
    found = selection.documents(repository, among_versions=among_versions)
    documents = list(islice(found, MOST + 1))
    if len(documents) > MOST:
        raise UsageError(
            f"That is more than {MOST:,} documents. Narrow the selection, or use the command line."
        )
    return documents


def renew(repository: Repository, documents: Sequence[DocumentInfo]) -> PassReport:
    ids = [each.id for each in documents]
    return operations.renew(repository, ids)


def csv_file(repository: Repository, selection: Selection) -> StreamingResponse:
    """The columns of `list --csv`, but as in the pages, only a sound document is called protected."""
    names, is_sandbox = [each.name for each in fields(DocumentInfo)], repository.config.is_sandbox
    rows = (
        [*(getattr(each, name) for name in names), is_sandbox]
        for each in map(_as_shown, selection.documents(repository))
    )
    with downloads.spool() as file:
        # Without a byte-order mark, Excel reads it in the local code page.
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        write_csv(text, [*names, "sandbox"], rows)
        text.detach()
        name = f"documents-{day(repository.clock.now())}.csv"
        return downloads.spooled_file(file, name, "text/csv")


def _as_shown(document: DocumentInfo) -> DocumentInfo:
    is_sound = document.state.is_sound
    return document if is_sound else replace(document, protected_until=None, protected_by=None)


def package_file(
    repository: Repository, selection: Selection, documents: Sequence[DocumentInfo], ledger: bool
) -> tuple[StreamingResponse, PackageReport]:
    """The bag in a ZIP file."""
    name = f"package-{day(repository.clock.now())}"
    with tempfile.TemporaryDirectory() as folder, downloads.spool() as file:
        ids, bag = [each.id for each in documents], Path(folder, name)
        report = write_package(
            repository, ids, bag, selection=str(selection), ledger=ledger, where="download"
        )
        with zipfile.ZipFile(file, "w") as archive:
            for path in sorted(Path(folder).rglob("*")):
                archive.write(path, path.relative_to(folder))
        return downloads.spooled_file(file, f"{name}.zip", downloads.ZIP_TYPE), report
