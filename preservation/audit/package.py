"""Writes documents as a BagIt bag (RFC 8493), with what it takes to check them elsewhere."""

import hashlib
import secrets
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path, PurePosixPath

from preservation.archive.database.dependencies import anchors_of
from preservation.archive.database.queries import DocumentInfo
from preservation.archive.ledger import history
from preservation.archive.ledger.hash_chain import NewEvent
from preservation.archive.records import package_names
from preservation.archive.records.export import refuse_inside_archive
from preservation.archive.records.export_folder import names_for
from preservation.archive.records.outgoing_records import ProofSource, with_its_records
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import read_bytes
from preservation.audit.premis import premis
from preservation.audit.trust import RecordAnchors, trust_files
from preservation.errors import PreservationError, UsageError
from preservation.evidence.terms import Protection
from preservation.files import write_durably
from preservation.record_files import SUFFIX
from preservation.spreadsheet import csv_bytes
from preservation.text import day


@dataclass
class PackageReport:
    documents: int = 0
    needing_records: int = 0
    lacking_records: int = 0  # of those, the ones whose current revision has none yet


def write_package(
    repository: Repository, proofs: ProofSource, documents: Iterable[DocumentInfo], output: Path
) -> PackageReport:
    """Whole or not at all."""
    refuse_inside_archive(repository, output)
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise UsageError(f"{output} exists; name a new folder for the package.")
    bag = _Bag(output.absolute().with_name(f".{secrets.token_hex(8)}.part"))
    try:
        events, report = _fill(bag, repository, proofs, documents, str(output))
        bag.root.replace(output)
    except OSError as error:
        raise PreservationError(f"{output} cannot be written ({error.strerror}).") from error
    finally:
        shutil.rmtree(bag.root, ignore_errors=True)
    repository.record(*events)
    return report


def _fill(
    bag: "_Bag",
    repository: Repository,
    proofs: ProofSource,
    documents: Iterable[DocumentInfo],
    where: str,
) -> tuple[list[NewEvent], PackageReport]:
    rows, events, record_anchors = [], [], RecordAnchors(repository)
    report = PackageReport()
    reached: set[str] = set()
    others: list[tuple[str, str, str]] = []
    for document in documents:
        outgoing = with_its_records(proofs, document.id, None)
        content = outgoing.content
        # Validators disagree on how a manifest spells a percent sign.
        names = (
            PurePosixPath("data") / each
            for each in names_for(document.name.replace("%", "_"), document.id, content)
        )
        for path in map(str, names):
            records = outgoing.record_files(path + SUFFIX)
            if all(bag.is_free(PurePosixPath(each)) for each in (path, *records)):
                break
        bag.write(path, content.chunks())
        for name, record in records.items():
            bag.write(name, [record])
            reached |= record_anchors.of(record)
        with repository.database.read() as connection:
            past = history.events(connection, document.id)
            described = premis(document, path, content, past, records)
            reached |= anchors_of(connection, document.id)
        bag.write(f"metadata/premis/{document.id}.xml", [described])
        rows.append((path, document.reference, document.tags, document.retain_until, document.hold))
        others += package_names.rows_of(path, document)
        events.append(outgoing.event(document.id, where))
        report.documents += 1
        if document.protected_by == Protection.EVIDENCE_RECORD:
            report.needing_records += 1
            report.lacking_records += outgoing.record is None

    headings = ["path", "reference", "tags", "retain until", "hold reason"]
    bag.write("metadata/documents.csv", [csv_bytes(headings, rows)])
    if others:
        bag.write(package_names.FILE, [csv_bytes(package_names.HEADINGS, others)])
    for name, data in trust_files(repository, reached):
        bag.write(f"metadata/{name}", [data])
    for key in repository.store.keys(layout.POLICIES):
        bag.write(f"metadata/{key}", [read_bytes(repository.store, key) or b""])
    bag.write("CHECKING.txt", [files(__package__).joinpath("checking.txt").read_bytes()])
    info = f"Bagging-Date: {day(repository.clock.now())}\nPayload-Oxum: {bag.payload_oxum()}\n"
    if repository.config.is_sandbox:
        info += "External-Description: SANDBOX: for practice only. Its time-stamps prove nothing.\n"
    bag.finish(info)
    return events, report


class _Bag:
    def __init__(self, root: Path) -> None:
        self.root = root
        self._hashes: dict[str, str] = {}
        self._taken: set[str] = set()  # in lower case, since the bag may travel to Windows

    def is_free(self, path: PurePosixPath) -> bool:
        under_a_file = any(str(parent).lower() in self._taken for parent in path.parents)
        return (
            str(path).lower() not in self._taken
            and not under_a_file
            and not (self.root / path).exists()
        )

    def write(self, path: str, chunks: Iterable[bytes]) -> None:
        target = self.root / path
        target.parent.mkdir(parents=True, exist_ok=True)
        write_durably(target, chunks)
        with target.open("rb") as file:
            self._hashes[path] = hashlib.file_digest(file, "sha256").hexdigest()
        self._taken.add(path.lower())

    def payload_oxum(self) -> str:
        sizes = [(self.root / p).stat().st_size for p in self._hashes if p.startswith("data/")]
        return f"{sum(sizes)}.{len(sizes)}"

    def finish(self, info: str) -> None:
        def manifest(of_payload: bool) -> bytes:
            paths = sorted(path for path in self._hashes if path.startswith("data/") == of_payload)
            return "".join(f"{self._hashes[path]}  {path}\n" for path in paths).encode()

        (self.root / "data").mkdir(exist_ok=True)
        self.write("bagit.txt", [b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"])
        self.write("bag-info.txt", [info.encode()])
        self.write("manifest-sha256.txt", [manifest(of_payload=True)])
        self.write("tagmanifest-sha256.txt", [manifest(of_payload=False)])
