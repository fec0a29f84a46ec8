"""`report` without a document: the dashboard's overview as one HTML file that needs nothing else."""

from pathlib import Path

from preservation.archive.documents.filters import Filter, matching
from preservation.archive.repository import Repository
from preservation.basics.files import write_atomically
from preservation.web import rendering
from preservation.web.pages import overview


def write_overview(repository: Repository, output: Path) -> None:
    with repository.database.read() as connection:
        values = overview.facts(repository)
        documents = matching(connection, Filter(), repository.clock.now())
        page = rendering.render(
            repository, "overview.html", live=False, documents=documents, **values
        )
        write_atomically(output, (part.encode() for part in page))
