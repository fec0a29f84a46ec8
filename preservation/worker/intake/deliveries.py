"""Turns what a user names (files, folders, bags) into the files to take in."""

import os
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from preservation import text
from preservation.archive.export.package_names import with_others
from preservation.archive.management.manifest import read_manifest
from preservation.archive.management.metadata import Metadata
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError, UsageError
from preservation.formats.evidence_records import file_names

_CLUTTER = {"thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Origin:
    """Where a pass found a file. Both are hashes, since they outlive a deleted document."""

    place: str | None  # where a sound copy would replace it; None if that cannot be told
    state: str  # of the place and all that is known of the file; the same after a rebuild
    is_file: bool = True  # a row's name may be that of many other rows


@dataclass(frozen=True)
class Delivery:
    path: Path
    name: str
    allow_unsigned: bool = False
    metadata: Metadata = Metadata()
    relabels: bool = True  # its reference and tags also apply to a document that is there already
    sha256: str | None = None  # if someone has said what it should be
    records: tuple[tuple[Path, str], ...] = ()  # those that its bag lists, each with its SHA-256
    is_named: bool = True  # otherwise `name` is made up, and a known document does not gain it
    origin: Origin | None = None  # None if a person or a program waits for the receipt

    def require_listed_records(self) -> None:
        """In a bag, its evidence records must be exactly those of the manifest."""
        if self.sha256 is None:
            return
        listed = dict(self.records)
        for path in [*listed, *(each.path for each in file_names.records_of(self.path))]:
            if not path.is_file():
                fault = "is missing from its bag"
            elif listed.get(path) != Content.of(path).sha256():
                fault = "is not one that its bag's manifest lists"
            else:
                continue
            name = text.printable(path.name)
            raise UnreadableError(f"Its evidence record {name} {fault}; get a sound copy.")


def deliveries(paths: Iterable[Path], allow_unsigned: bool, archive: Path) -> Iterator[Delivery]:
    """A file in a folder is named by its path within that. The archive itself is passed over.

    So is an evidence record whose document lies beside it, since the two are taken in together.
    """
    found = list(_named(paths, allow_unsigned, archive))
    records = (record for each in found for record in file_names.records_of(each.path))
    has_records = any(each.path.suffix.lower() == file_names.SUFFIX for each in found)
    taken = {record.path for record in records} if has_records else set()
    return (each for each in found if each.path not in taken)


def _named(paths: Iterable[Path], allow_unsigned: bool, archive: Path) -> Iterator[Delivery]:
    for path in map(Path.absolute, paths):
        if (path / "bagit.txt").is_file() and (path / "manifest-sha256.txt").is_file():
            yield from _from_bag(path, allow_unsigned)
        elif path.is_dir():
            for file in _walk(path, archive.resolve()):
                yield Delivery(
                    file, text.printable(file.relative_to(path).as_posix()), allow_unsigned
                )
        else:
            yield Delivery(path, text.printable(path.name), allow_unsigned)


def _walk(folder: Path, skip: Path) -> Iterator[Path]:
    """Every file but the clutter that systems leave. What is not entered is given, to be refused."""
    unreadable: list[OSError] = []
    for place, folders, names in os.walk(folder, onerror=unreadable.append):
        here = Path(place)
        folders[:] = sorted(each for each in folders if (here / each).resolve() != skip)
        yield from (here / each for each in folders if (here / each).is_symlink())
        yield from (here / name for name in sorted(names) if not is_clutter(name))
    yield from (Path(error.filename) for error in unreadable)


def is_clutter(name: str) -> bool:
    is_hidden = name.startswith("._") or (name[:1] == "." and name[-4:].lower() != ".pdf")
    return is_hidden or name.lower() in _CLUTTER


def _from_bag(bag: Path, allow_unsigned: bool) -> Iterator[Delivery]:
    listing = bag / "metadata/documents.csv"
    listed = read_manifest(listing).entries if listing.is_file() else []
    metadata = with_others(bag, {each.name: each.metadata for each in listed})
    lines = (bag / "manifest-sha256.txt").read_text("utf-8-sig", "surrogateescape").split("\n")
    hashes = {}
    for line in filter(str.strip, lines):
        sha256, _, name = line.replace("\t", " ", 1).partition(" ")
        name = name.lstrip(" *")
        if not (bag / name).resolve().is_relative_to((bag / "data").resolve()):
            raise UsageError(
                f"The bag {bag} lists {name}, which is not in its data folder; get a sound one."
            )
        hashes[name] = sha256.lower()
    owners = {name: owner for name in hashes if (owner := _document_of(name, hashes))}
    records = defaultdict(list)
    for name, owner in owners.items():
        records[owner].append((bag / name, hashes[name]))
    for name, sha256 in hashes.items():
        if name not in owners:
            shown = text.printable(name.removeprefix("data/"))
            label = metadata.get(name, Metadata())
            yield Delivery(
                bag / name, shown, allow_unsigned, label, sha256=sha256, records=(*records[name],)
            )


def _document_of(record: str, names: Container[str]) -> str | None:
    """None if it is no evidence record, or its document is not among the names."""
    return next((each for each, _ in file_names.readings(record) if each in names), None)
