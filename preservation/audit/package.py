"""Writes documents as a BagIt bag (RFC 8493), with what it takes to check them elsewhere."""

import hashlib
import secrets
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path, PurePosixPath

from preservation.archive.documents.dependencies import anchors_of
from preservation.archive.export import package_names
from preservation.archive.export.evidence_records import Outgoing, with_its_records
from preservation.archive.export.revisions import refuse_inside_archive
from preservation.archive.export.to_folder import names_for
from preservation.archive.ledger import history
from preservation.archive.ledger.hash_chain import NewEvent
from preservation.archive.named_files import passwords_of
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import read_bytes
from preservation.audit.ledger_excerpt import ExcerptReport, LedgerExcerpt
from preservation.audit.premis import premis
from preservation.audit.reports.building import Reporter
from preservation.audit.reports.page import as_html
from preservation.audit.trust import RecordAnchors, trust_files
from preservation.basics.errors import PreservationError, UsageError
from preservation.basics.files import write_durably
from preservation.basics.spreadsheet import csv_bytes
from preservation.evidence.terms import Protection
from preservation.formats.evidence_records.file_names import SUFFIX
from preservation.text import counted, day, printable
from preservation.worker.evidence_records.proofs import Proofs
from preservation.worker.renewal.preview import Examination, Preview
from preservation.worker.validation import Validator


@dataclass
class PackageReport:
    documents: int = 0
    needing_records: int = 0
    lacking_records: int = 0  # of those, the ones whose current revision has none yet
    with_earlier_records: int = 0
    ledger: ExcerptReport | None = None

    @property
    def warnings(self) -> list[str]:
        """What it lacks, and a later one would have."""
        found = []
        if self.ledger and self.ledger.unsealed:
            found.append(
                f"Not sealed, and so not checkable: {counted(self.ledger.unsealed, 'event')}. "
                "A pass seals the ledger once a day; write the package again then."
            )
        if self.lacking_records:
            found.append(
                f"For {self.lacking_records:,} that need an evidence record, the current revision "
                "has none yet. A pass makes one within a day; write the package again then."
            )
        return found


def write_package(
    repository: Repository,
    ids: Iterable[str],
    output: Path,
    *,
    selection: str,
    ledger: bool = False,
    where: str | None = None,  # for the events, if `output` is only a stop on its way
) -> PackageReport:
    """Whole or not at all. `ledger` adds the sealed files that hold the documents' events.

    `selection` says how they were chosen (ETSI TS 119 511, 7.16). It goes into the event of each,
    where deleting another would not erase it, so it must not list their names.
    """
    refuse_inside_archive(repository, output)
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise UsageError(f"{output} exists; name a new folder for the package.")
    bag = _Bag(output.absolute().with_name(f".{secrets.token_hex(8)}.part"))
    try:
        packer = _Packer(repository, bag, ledger)
        note = f"{where or output}, a package of {selection}"
        events = [packer.add(each, note) for each in dict.fromkeys(ids)]
        package = packer.finish(selection)
        bag.root.replace(output)
    except OSError as error:
        raise PreservationError(f"{output} cannot be written ({error.strerror}).") from error
    finally:
        shutil.rmtree(bag.root, ignore_errors=True)
    shared = {"package": package, "documents": len(events), "with_ledger": ledger}
    repository.record(*(replace(each, detail={**each.detail, **shared}) for each in events))
    return packer.report


class _Packer:
    def __init__(self, repository: Repository, bag: "_Bag", ledger: bool) -> None:
        validator = Validator(repository, None)
        passwords = passwords_of(repository.config)
        self._repository, self._bag = repository, bag
        self._proofs = Proofs(repository, passwords, validator)
        self._preview = Preview(repository, passwords, validator, repository.clock.now())
        self._reporter = Reporter.of(self._preview)
        self._excerpt = LedgerExcerpt(repository, validator) if ledger else None
        self._record_anchors = RecordAnchors(repository)
        self._reached: set[str] = set()  # anchors, by fingerprint
        self._rows: list[tuple[object, ...]] = []
        self._other_names: list[tuple[str, str, str]] = []
        self.report = PackageReport()

    def add(self, document_id: str, note: str) -> NewEvent:
        bag, (found, outgoing) = self._bag, self._examine(document_id)
        while outgoing.revision != found.detail.revisions[-1].number:  # a pass has renewed it
            found, outgoing = self._examine(document_id)
        document, content = found.detail.document, outgoing.content
        # Validators disagree on how a manifest spells a percent sign.
        names = names_for(document.name.replace("%", "_"), document_id, content)
        for path in (str(PurePosixPath("data") / each) for each in names):
            records = outgoing.record_files(path + SUFFIX)
            if all(bag.is_free(PurePosixPath(each)) for each in (path, *records)):
                break
        bag.write(path, content.chunks())
        for name, record in records.items():
            bag.write(name, [record])
            self._reached |= self._record_anchors.of(record)
        with self._repository.database.read() as connection:
            past = list(history.events(connection, document_id))
            self._reached |= anchors_of(connection, document_id)
            if self._excerpt:
                self._excerpt.add(connection, document_id, past)
        described = premis(document, path, content, past, records)
        bag.write(f"metadata/premis/{document_id}.xml", [described])
        report = f"metadata/reports/{document_id}.html"
        bag.write(report, [as_html(self._reporter.on_document(self._preview, found))])
        kept = document.reference, document.tags, document.retain_until, document.hold
        self._rows.append((path, *kept, report))
        self._other_names += package_names.rows_of(path, document)
        self.report.documents += 1
        if document.protected_by == Protection.EVIDENCE_RECORD:
            self.report.needing_records += 1
            self.report.lacking_records += outgoing.record is None
        self.report.with_earlier_records += bool(outgoing.earlier)
        return outgoing.event(document_id, note)

    def _examine(self, document_id: str) -> tuple[Examination, Outgoing]:
        found = self._preview.examine(document_id)
        needs_record = found.detail.document.protected_by == Protection.EVIDENCE_RECORD
        return found, with_its_records(self._proofs, document_id, None, needs_record=needs_record)

    def finish(self, selection: str) -> str:
        """Returns the SHA-256 of the tag manifest, which stands for every file of the package."""
        repository, bag = self._repository, self._bag
        headings = ["path", "reference", "tags", "retain until", "hold reason", "report"]
        bag.write("metadata/documents.csv", [csv_bytes(headings, self._rows)])
        if self._other_names:
            bag.write(package_names.FILE, [csv_bytes(package_names.HEADINGS, self._other_names)])
        if self._excerpt:
            for name, chunks in self._excerpt.files():
                bag.write(f"metadata/{name}", chunks)
            self._reached |= self._excerpt.anchors
            self.report.ledger = self._excerpt.report
        for name, data in trust_files(repository, self._reached):
            bag.write(f"metadata/{name}", [data])
        for key in repository.store.keys(layout.POLICIES):
            bag.write(f"metadata/{key}", [read_bytes(repository.store, key) or b""])
        bag.write("CHECKING.txt", [files(__package__).joinpath("checking.txt").read_bytes()])
        info = f"Bagging-Date: {day(repository.clock.now())}\nPayload-Oxum: {bag.payload_oxum()}\n"
        info += f"Internal-Sender-Description: A package of {printable(selection)}\n"
        if repository.config.is_sandbox:
            info += (
                "External-Description: SANDBOX: for practice only. Its time-stamps prove nothing.\n"
            )
        return bag.finish(info)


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

    def finish(self, info: str) -> str:
        def manifest(of_payload: bool) -> bytes:
            paths = sorted(path for path in self._hashes if path.startswith("data/") == of_payload)
            return "".join(f"{self._hashes[path]}  {path}\n" for path in paths).encode()

        (self.root / "data").mkdir(exist_ok=True)
        self.write("bagit.txt", [b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"])
        self.write("bag-info.txt", [info.encode()])
        self.write("manifest-sha256.txt", [manifest(of_payload=True)])
        self.write("tagmanifest-sha256.txt", [manifest(of_payload=False)])
        return self._hashes["tagmanifest-sha256.txt"]
