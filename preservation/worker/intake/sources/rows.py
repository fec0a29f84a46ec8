"""The rows of an SQL query, as items."""

import hashlib
import pickle
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

from preservation.archive.management.dates import parse_date
from preservation.archive.management.metadata import Metadata, clean
from preservation.archive.settings import SourceSettings
from preservation.archive.sources.query import Heading, SourceQuery
from preservation.basics.content import CHUNK
from preservation.basics.errors import PreservationError, UsageError
from preservation.formats.evidence_records import file_names
from preservation.text import as_clause, counted, printable
from preservation.worker.intake.inbox import state_of_file
from preservation.worker.intake.sources.items import Item, Progress, StillChangingError, Unreadable

_Row = TypeVar("_Row")

_CONTENTS_AT_ONCE = 250  # with three values for each, that is within every database's limit


class _Wanted(NamedTuple):
    heading: Heading
    is_versioned: bool


class Rows:
    def __init__(self, settings: SourceSettings, beside: Path) -> None:
        self._query = SourceQuery(settings, beside)
        self._folder = settings.folder
        self._beside = beside

    def describe(self) -> str:
        if self._folder and not self._folder.is_dir():
            raise UsageError(f"{self._folder} is not there; mount it, or correct `folder`.")
        columns = self._query.columns
        found = f"Its query gives {counted(self._query.count(), 'row')} of {', '.join(columns)}."
        if "content" in columns and "version" not in columns:
            found += " Without a column `version`, each pass fetches all of them."
        return found

    def items(self, progress: Progress) -> Iterator[Item | Unreadable]:
        headings = _read_ahead(self._query.headings(), progress)
        if "path" in self._query.columns:
            yield from (self._with_file(heading) for heading, _ in headings)
            return
        while some := list(islice(headings, _CONTENTS_AT_ONCE)):
            wanted = []
            for heading, rows in some:
                item = _item(heading)
                # A version says nothing of one row if another has the same heading.
                is_versioned = rows == 1 and heading.version is not None
                if item.fault:
                    yield item
                elif not is_versioned or progress.is_new(item):
                    wanted.append(_Wanted(heading, is_versioned))
            if wanted:
                yield from self._fetched(wanted, progress)

    def _fetched(self, wanted: list[_Wanted], progress: Progress) -> Iterator[Item | Unreadable]:
        by_values = {_values(each.heading): each for each in wanted}
        missing = dict(by_values)
        try:
            for heading, content in self._query.contents([each.heading for each in wanted]):
                progress.tick()
                if found := by_values.get(_values(heading)):
                    missing.pop(_values(heading), None)
                    yield _with_content(heading, content, is_versioned=found.is_versioned)
        except Exception as error:
            self._query.column_names()  # raises if the fault is the server's, not one row's
            if len(wanted) == 1:
                yield Unreadable(_item(wanted[0].heading).name, error)
            else:  # an error ends the whole result, and does not say which row caused it
                for half in (wanted[: len(wanted) // 2], wanted[len(wanted) // 2 :]):
                    progress.tick()
                    yield from self._fetched(half, progress)
            return
        for each in missing.values():
            cause = PreservationError("Its row changed while it was being read.")
            yield Unreadable(_item(each.heading).name, cause)

    def _with_file(self, heading: Heading) -> Item | Unreadable:
        item = _item(heading)
        if item.fault:
            return item
        written = _text(heading.path)
        if not written or "\0" in written:
            return replace(item, fault="Its row has no usable `path`; correct the row.")
        path = (self._folder or self._beside) / written
        try:
            if self._folder and not path.resolve().is_relative_to(self._folder.resolve()):
                fault = "Its `path` leads out of the source's `folder`; correct one of them."
                return replace(
                    item, identity=(*item.identity, "outside", self._folder), fault=fault
                )
            path.stat()
            if not path.is_file():
                raise PreservationError("Its `path` is not a regular file.")
        except (OSError, RuntimeError, PreservationError) as error:  # a disk may not be mounted
            return Unreadable(item.name, error)
        state = state_of_file(path)
        records = {each.path: state_of_file(each.path) for each in file_names.records_of(path)}
        changing = [*records.values(), *([state] if heading.version is None else [])]
        return replace(
            item,
            identity=(*item.identity, *changing),
            file_state=state,
            content=partial(_file_chunks, path, state),
            records={
                each.name.removeprefix(path.name): partial(_file_chunks, each, its_state)
                for each, its_state in records.items()
            },
        )


def _read_ahead(rows: Iterable[_Row], progress: Progress) -> Iterator[_Row]:
    """Through a file, so that neither a transaction nor memory is held while they are taken in."""
    with tempfile.TemporaryFile() as file:
        for row in rows:
            progress.tick()
            pickle.dump(row, file)
        end = file.tell()
        file.seek(0)
        while file.tell() < end:
            yield pickle.load(file)


def _item(heading: Heading) -> Item:
    identity, reference = _values(heading), _text(heading.reference).strip()
    name = _text(heading.name).strip()
    shown = printable(name or reference or _text(heading.path) or "A row")[:200]
    try:
        if not name:
            raise ValueError("it has no `name`")
        if re.search("[\ud800-\udfff]", name + reference):
            raise ValueError("its `name` or `reference` is not UTF-8")
        metadata = Metadata(reference or None, retain_until=_date(heading.retain_until)).cleaned()
        return Item(clean(name), identity, metadata=metadata)
    except (ValueError, UsageError) as error:
        cause = printable(as_clause(str(error)))
        return Item(shown, identity, fault=f"Its row must be corrected: {cause}.")


def _with_content(heading: Heading, content: object, *, is_versioned: bool) -> Item:
    item = _item(heading)
    if item.fault:
        return item
    if isinstance(content, str):  # signed XML may be kept as text
        content = content.encode(errors="surrogateescape")
    if not isinstance(content, bytes | bytearray | memoryview) or not content:
        fault = "Its `content` is empty or is not bytes; correct the row or the query."
        # Under another identity, so that it is taken in once it is filled, whatever its version.
        return replace(item, identity=(*item.identity, "no content"), fault=fault)
    digest = () if is_versioned else (hashlib.sha256(content).hexdigest(),)
    return replace(item, identity=(*item.identity, *digest), content=lambda: [bytes(content)])


def _values(heading: Heading) -> tuple[str | None, ...]:
    return tuple(None if each is None else _text(each) for each in heading)


def _text(value: object) -> str:
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value).decode(errors="surrogateescape")
    return "" if value is None else str(value)


def _date(value: object) -> date | None:
    written = _text(value).strip()
    if written == "infinity":
        return date.max
    with suppress(ValueError):
        return datetime.fromisoformat(written).date()
    try:
        return parse_date(written) if written else None
    except ValueError:
        raise ValueError(
            f'its `retain_until` "{written[:40]}" is not a date such as 2035-12-31'
        ) from None


def _file_chunks(path: Path, state: str) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(partial(file.read, CHUNK), b"")
    if state_of_file(path) != state:
        raise StillChangingError
