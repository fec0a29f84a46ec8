"""The documents that a person means: those that are named, or all that fit a filter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from preservation.archive.documents import queries
from preservation.archive.documents.filters import Filter, matching
from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.repository import Repository
from preservation.basics.errors import UsageError
from preservation.text import counted


@dataclass(frozen=True)
class Selection:
    named: Sequence[str] = ()  # ids, starts of ids, or names
    fitting: Filter | None = None

    def __post_init__(self) -> None:
        if bool(self.named) == (self.fitting is not None):
            raise UsageError("Either name documents or give filters, as for `preservation list`.")
        given = self.fitting.model_dump() if self.fitting else {}
        # A script's unset variable must not select the whole archive.
        for key, value in given.items():
            if isinstance(value, str) and not value.strip():
                raise UsageError(f"The filter `{key}` is empty; give it a value, or leave it out.")

    def documents(
        self, repository: Repository, *, among_versions: bool = True
    ) -> Iterator[DocumentInfo]:
        """Without `among_versions`, a name that several versions share is refused."""
        now = repository.clock.now()
        with repository.database.read() as connection:
            if self.fitting is not None:
                yield from matching(connection, self.fitting, now)
            ids = [
                queries.find(connection, each, among_versions=among_versions) for each in self.named
            ]
            yield from (queries.document(connection, each, now) for each in dict.fromkeys(ids))

    def __str__(self) -> str:
        """It goes into events that outlast a deletion, so it lists no names."""
        if self.fitting is None:
            return counted(len(set(self.named)), "named document")
        given = self.fitting.model_dump(mode="json", exclude_defaults=True)
        conditions = [key if value is True else f"{key}={value}" for key, value in given.items()]
        return f"documents with {', '.join(conditions)}" if conditions else "all documents"
