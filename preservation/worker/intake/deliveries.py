"""Turns what a user names (files, folders, bags) into the files to take in."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from preservation import record_files, text
from preservation.archive.records.manifest import read_manifest
from preservation.archive.records.metadata import Metadata
from preservation.errors import UsageError

_CLUTTER = {"thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Delivery:
    path: Path
    name: str
    allow_unsigned: bool = False
    metadata: Metadata = Metadata()
    relabels: bool = True  # its metadata also applies to a document that is there already
    sha256: str | None = None  # if someone has said what it should be


def deliveries(paths: Iterable[Path], allow_unsigned: bool, archive: Path) -> Iterator[Delivery]:
    """A file in a folder is named by its path within that. The archive itself is passed over.

    So is an evidence record whose document lies beside it, since the two are taken in together.
    """
    found = list(_named(paths, allow_unsigned, archive))
    records = (record for each in found for record in record_files.records_of(each.path))
    has_records = any(each.path.suffix.lower() == record_files.SUFFIX for each in found)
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
        for name in sorted(names):
            is_hidden = name.startswith("._") or (name[0] == "." and name[-4:].lower() != ".pdf")
            if not is_hidden and name.lower() not in _CLUTTER:
                yield here / name
    yield from (Path(error.filename) for error in unreadable)


def _from_bag(bag: Path, allow_unsigned: bool) -> Iterator[Delivery]:
    listing = bag / "metadata/documents.csv"
    listed = read_manifest(listing).entries if listing.is_file() else []
    metadata = {each.name: each.metadata for each in listed}
    lines = (bag / "manifest-sha256.txt").read_text("utf-8-sig", "surrogateescape").split("\n")
    for line in filter(str.strip, lines):
        sha256, _, name = line.replace("\t", " ", 1).partition(" ")
        name = name.lstrip(" *")
        if not (bag / name).resolve().is_relative_to((bag / "data").resolve()):
            raise UsageError(
                f"The bag {bag} lists {name}, which is not in its data folder; get a sound one."
            )
        shown = text.printable(name.removeprefix("data/"))
        yield Delivery(
            bag / name, shown, allow_unsigned, metadata.get(name, Metadata()), sha256=sha256.lower()
        )
