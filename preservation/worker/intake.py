"""Takes one file in. It contacts no one, and never changes the user's file."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum, auto
from pathlib import Path
from typing import Any

from preservation.archive import catalog, layout
from preservation.archive.database import DatabaseError
from preservation.archive.dependencies import save_basis
from preservation.archive.ledger import Entry, EventKind
from preservation.archive.parts import read_label, write_label
from preservation.errors import BlockedError, PreservationError, UnreadableError
from preservation.evidence.terms import Setback, State
from preservation.pdf.content import Content
from preservation.pdf.reader import read_document
from preservation.text import instant, printable
from preservation.worker.bench import Bench
from preservation.worker.renewal import unexpected

_CLUTTER = {"thumbs.db", "desktop.ini"}


class Result(StrEnum):
    ADDED = auto()
    KNOWN = auto()
    REFUSED = auto()


@dataclass(frozen=True)
class Delivery:
    path: Path
    name: str
    allow_unsigned: bool = False


@dataclass(frozen=True)
class Receipt:
    file: str
    name: str
    result: Result
    id: str | None = None
    reason: str | None = None


def deliveries(paths: Iterable[Path], allow_unsigned: bool, skip: Path) -> Iterator[Delivery]:
    """A file in a folder is named by its path within that. `skip` is the archive's own folder."""
    for path in paths:
        if not path.is_dir():
            yield Delivery(path.absolute(), printable(path.name), allow_unsigned)
            continue
        for file in walk(path.absolute(), skip.resolve()):
            name = file.relative_to(path.absolute()).as_posix()
            yield Delivery(file, printable(name), allow_unsigned)


def walk(folder: Path, skip: Path) -> Iterator[Path]:
    """Every file but the clutter that systems leave. A folder that cannot be read is given too."""
    unreadable: list[OSError] = []
    for place, folders, names in os.walk(folder, onerror=unreadable.append):
        here = Path(place)
        folders[:] = sorted(each for each in folders if (here / each).resolve() != skip)
        yield from (here / each for each in folders if (here / each).is_symlink())
        for name in sorted(names):
            is_hidden = name.startswith("._") or (
                name[0] == "." and not name.lower().endswith(".pdf")
            )
            if not is_hidden and name.lower() not in _CLUTTER:
                yield here / name
    yield from (Path(error.filename) for error in unreadable)


def take_in(bench: Bench, delivery: Delivery) -> Receipt:
    try:
        return _take_in(bench, delivery)
    except DatabaseError:
        raise
    except PreservationError as error:
        return refuse(bench, delivery, str(error))
    except OSError as error:
        return refuse(bench, delivery, f"It cannot be read ({error.strerror}); check the path.")
    except Exception as error:  # one bad document never stops the others
        return refuse(bench, delivery, unexpected(error))


def refuse(bench: Bench, delivery: Delivery, cause: str) -> Receipt:
    bench.repository.record(
        Entry(EventKind.INTAKE, Result.REFUSED, note=f"{delivery.name}: {cause}")
    )
    return Receipt(printable(str(delivery.path)), delivery.name, Result.REFUSED, reason=cause)


def _take_in(bench: Bench, delivery: Delivery) -> Receipt:
    repository, file = bench.repository, printable(str(delivery.path))
    if delivery.path.is_dir():
        raise UnreadableError(
            "It is a link to a folder, or a folder that cannot be read; add it by itself."
        )
    if delivery.path.exists() and not delivery.path.is_file():
        raise UnreadableError("It is not a regular file.")
    content = Content.of(delivery.path)
    document_id = content.sha256()
    with repository.database.read() as connection:
        if known := catalog.holder_of(connection, document_id):
            return Receipt(file, delivery.name, Result.KNOWN, known)

    summary = None
    columns: dict[str, Any]
    try:
        evidence = read_document(content, bench.passwords).evidence
    except BlockedError as error:
        columns = {"state": State.BLOCKED, "reason": str(error), "setback": Setback.BLOCKED}
    else:
        if not evidence.signatures and not delivery.allow_unsigned:
            raise UnreadableError(
                "It has no signature; to have it time-stamped alone, use --allow-unsigned."
            )
        appraisal = bench.appraise(evidence)
        summary = catalog.summarise(appraisal.judgement, appraisal.plan)
        columns = summary.columns

    now = bench.clock.now()
    label = {
        "id": document_id,
        "name": delivery.name,
        "added_at": instant(now),
        "size": content.size,
    }
    # The label goes first: a document without its name would be worse than a name without one.
    write_label(repository.store, document_id, label)
    if not repository.store.create(
        layout.part_key(document_id, 0), _unchanged(content, document_id)
    ):
        label = read_label(repository.store, document_id) or label

    with repository.database.write() as connection:
        version = bench.rules.policy.version
        if not catalog.insert_document(connection, label, content.size, version, now):
            return Receipt(file, delivery.name, Result.KNOWN, document_id)
        if summary and summary.basis.id not in bench.saved_bases:
            save_basis(connection, summary.basis)
        catalog.update_document(connection, document_id, 1, columns)
        repository.log(
            connection,
            Entry(
                EventKind.INTAKE, Result.ADDED, document_id, {"size": content.size}, delivery.name
            ),
            catalog.judgement_event(document_id, columns),
        )
    if summary:
        bench.saved_bases.add(summary.basis.id)
    return Receipt(file, delivery.name, Result.ADDED, document_id, columns["reason"])


def _unchanged(content: Content, expected: str) -> Iterator[bytes]:
    """A large file is read twice, and must be the same file both times."""
    state = hashlib.sha256()
    for chunk in content.chunks():
        state.update(chunk)
        yield chunk
    if state.hexdigest() != expected:
        raise UnreadableError(
            "It changed while it was being read; add it again when it is complete."
        )
