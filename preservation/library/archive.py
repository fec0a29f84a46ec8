"""The library's front: an archive.

Modules that take long to import are imported only when a method needs them.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any, Self

from preservation.archive.documents.filters import checked_filter, matching
from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.locking import exclusively
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.status.summary import ArchiveSummary, summary
from preservation.basics.files import AnyPath
from preservation.basics.lazy import LazyModule

if TYPE_CHECKING:
    from preservation.archive.export.to_file import Exported
    from preservation.library import operations
    from preservation.worker.intake.receipts import Receipt
    from preservation.worker.renewal.preview import DocumentDetail, PlannedWork
    from preservation.worker.scheduling.pass_report import PassReport
else:
    operations = LazyModule("preservation.library.operations")


class Archive:
    """Use it in a `with` block. Adding and renewing start worker processes, so a script must call
    them under `if __name__ == "__main__":`."""

    def __init__(self, folder: AnyPath) -> None:
        self._repository = Repository.open(ArchiveConfig.at(Path(folder)))

    @classmethod
    def create(
        cls,
        folder: AnyPath,
        *,
        tsa: Sequence[str] = (),
        trust: Sequence[AnyPath] = (),
        trust_tsa: Sequence[AnyPath] = (),
        allow_hosts: Sequence[str] | None = None,
        database: str = "archive.db",
        store: str = "store",
        sandbox: bool = False,
        eu_trusted_lists: bool = False,
        renew_with: str = "document-timestamps",
    ) -> Self:
        """With `sandbox` and no TSA, a practice archive that brings its own.

        Without `allow_hosts`, it may ask any public host; a practice archive, only its TSAs' hosts.
        """
        from preservation.archive.creation import InitOptions, create_archive

        anchors, for_tsas = [Path(each) for each in trust], [Path(each) for each in trust_tsa]
        options = InitOptions(
            tsa,
            anchors,
            allow_hosts,
            database,
            store,
            sandbox,
            eu_trusted_lists,
            for_tsas,
            renew_with,
        )
        if sandbox and not tsa:
            from preservation.sandbox.practice import create_practice_archive

            create_practice_archive(Path(folder), options)
        else:
            create_archive(Path(folder), options)
        return cls(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._repository.close()

    @property
    def is_sandbox(self) -> bool:
        return self._repository.config.is_sandbox

    def add(self, *paths: AnyPath, allow_unsigned: bool = False) -> "list[Receipt]":
        """Files, folders and packages. A file that is refused has a receipt that says why."""
        from preservation.worker.intake.deliveries import deliveries

        files = deliveries(map(Path, paths), allow_unsigned, self._repository.config.folder)
        return operations.take_in(self._repository, list(files))

    def run(self, stop: Event | None = None) -> "PassReport":
        """One pass. Setting `stop` ends it after the documents that it has begun."""
        with exclusively(self._repository):
            return operations.run(self._repository, stop)

    def renew(self, *documents: str) -> "PassReport":
        """Stamp these now, due or not."""
        ids = list(dict.fromkeys(map(self._repository.find, documents)))
        return operations.renew(self._repository, ids)

    def preview(self) -> "Iterator[PlannedWork]":
        """What a pass would set out to do. It contacts no one and changes nothing."""
        with operations.open_services(self._repository, online=False) as services:
            yield from services.preview().planned_work()

    def documents(self, **conditions: Any) -> Iterator[DocumentInfo]:
        """By name. The conditions are those of `preservation list`, with underscores."""
        wanted = checked_filter(conditions)
        with self._repository.database.read() as connection:
            yield from matching(connection, wanted, self._repository.clock.now())

    def document(self, document: str) -> "DocumentDetail":
        """By its id, the start of its id, or its name."""
        return operations.examine(self._repository, self._repository.find(document)).detail

    def status(self) -> ArchiveSummary:
        with self._repository.database.read() as connection:
            return summary(connection, self._repository.clock.now())

    def export(
        self,
        document: str,
        output: AnyPath,
        *,
        revision: int | None = None,
        evidence_record: AnyPath | None = None,
        overwrite: bool = False,
    ) -> "Exported":
        """With `evidence_record`, it writes a record there, and the revision that it proves.

        Without, a document that needs its record gets it beside `output`, with `.ers` added.
        """
        from preservation.archive.export.to_file import export_document

        return export_document(
            self._repository,
            lambda: operations.proofs(self._repository),
            self._repository.find(document),
            Path(output),
            revision,
            evidence_record=None if evidence_record is None else Path(evidence_record),
            overwrite=overwrite,
        )
