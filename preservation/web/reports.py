"""`report`: a page of the dashboard as one HTML file that needs nothing else."""

from pathlib import Path

from preservation.archive.database.filters import Filter, matching
from preservation.archive.records.export import refuse_inside_archive
from preservation.archive.repository import Repository
from preservation.errors import UsageError
from preservation.files import write_atomically
from preservation.web import views

_MARK = b'<meta name="generator" content="preservation">'


def write_report(
    repository: Repository, document: str | None, output: Path, *, overwrite: bool
) -> None:
    refuse_inside_archive(repository, output)
    if output.exists() and not overwrite and not _is_report(output):
        raise UsageError(f"{output} exists and is no report; choose another name, or use --force.")
    with repository.database.read() as connection:
        if document:
            values = views.document(repository, repository.find(document))
            page = views.render(repository, "document.html", live=False, **values)
        else:
            values = views.overview(repository)
            documents = matching(connection, Filter(), repository.clock.now())
            page = views.render(
                repository, "overview.html", live=False, documents=documents, **values
            )
        write_atomically(output, (part.encode() for part in page))


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(500)
    return not start or _MARK in start
