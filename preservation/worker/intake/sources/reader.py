"""What runs in a source's own process: it copies new items to the spool, and reports each."""

import hashlib
import re
import shutil
import time
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field
from multiprocessing.connection import Connection as Pipe
from pathlib import Path
from tempfile import mkdtemp

from preservation.archive.database.connection import Connection
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.settings import SourceSettings
from preservation.archive.sources import inbox_files
from preservation.basics.content import MAX_SIZE
from preservation.basics.errors import PreservationError
from preservation.text import printable
from preservation.worker.intake.deliveries import Delivery, Origin
from preservation.worker.intake.sources import filesystems
from preservation.worker.intake.sources.folders import Folder
from preservation.worker.intake.sources.items import Item, Source, StillChangingError, Unreadable
from preservation.worker.intake.sources.rows import Rows
from preservation.x509.certificate import fingerprint

TAKEN = "taken"  # the state of an item that was not refused

_BATCH_ITEMS = 250
_BATCH_BYTES = 256 << 20
_TICK_SECONDS = 0.1


@dataclass(frozen=True)
class Arrival:
    key: str  # in `inbox_files`; a hash, since that table outlives a deleted document
    state_if_refused: str
    delivery: Delivery
    fault: str | None = None


@dataclass(frozen=True)
class Fetching:
    """If the reader now falls silent, this item is to blame."""

    key: str
    name: str


@dataclass(frozen=True)
class Skipped:
    name: str
    cause: str | None  # None if it is still being written


@dataclass(frozen=True)
class SpoolIsFull:
    """The reader waits for an answer."""


@dataclass(frozen=True)
class Finished:
    description: str = ""


@dataclass(frozen=True)
class Failed:
    cause: str


Message = Arrival | Fetching | Skipped | SpoolIsFull | Finished | Failed | None  # None is a tick


class _TooLargeError(Exception):
    pass


def describe(pipe: Pipe, config: ArchiveConfig, source: SourceSettings) -> None:
    try:
        pipe.send(Finished(printable(_open(pipe, config, source).describe())))
    except Exception as error:
        pipe.send(Failed(_cause(error, source)))


def read(
    pipe: Pipe, config: ArchiveConfig, source: SourceSettings, spool: Path, skip: set[str]
) -> None:
    with closing(Repository(config)) as repository, repository.database.read() as connection:
        allow_unsigned = source.allow_unsigned
        if allow_unsigned is None:
            allow_unsigned = config.settings.inbox_allows_unsigned
        reader = _Reader(pipe, connection, source, allow_unsigned, spool, skip)
        try:
            reader.copy_all(_open(pipe, config, source).items(reader))
            pipe.send(Finished())
        except Exception as error:
            pipe.send(Failed(_cause(error, source)))


def _open(pipe: Pipe, config: ArchiveConfig, source: SourceSettings) -> Source:
    module = None if source.query else filesystems.module_for(source)
    pipe.send(None)  # the imports are done, so from now on silence is the source's
    if module is None:
        return Rows(source, config.folder)
    filesystem, root = module.open_folder(source)
    return Folder(filesystem, root, config.settings.inbox_settles_in)


@dataclass
class _Reader:
    pipe: Pipe
    connection: Connection
    source: SourceSettings
    allow_unsigned: bool
    spool: Path
    skip: set[str]
    _spooled: set[str] = field(default_factory=set)  # their keys
    _bytes: int = 0
    _last_tick: float = 0
    _place: tuple[object, ...] = field(init=False)

    def __post_init__(self) -> None:
        self._place = self.source.address.place, self.source.query

    def tick(self) -> None:
        if time.monotonic() - self._last_tick > _TICK_SECONDS:
            self.pipe.send(None)
            self._last_tick = time.monotonic()

    def is_new(self, item: Item) -> bool:
        self.tick()
        key = self._key(item)
        if key in self.skip or key in self._spooled:
            return False
        state = inbox_files.state_of(self.connection, key)
        return state not in (TAKEN, self._state_if_refused(item))

    def copy_all(self, items: Iterable[Item | Unreadable]) -> None:
        for item in items:
            if isinstance(item, Unreadable):
                self.pipe.send(Skipped(item.name, _cause(item.cause, self.source)))
            elif self.is_new(item):
                self.pipe.send(Fetching(self._key(item), item.name))
                self.pipe.send(self._copy(item))
                self._spooled.add(self._key(item))
            if len(self._spooled) >= _BATCH_ITEMS or self._bytes >= _BATCH_BYTES:
                self.pipe.send(SpoolIsFull())
                self.pipe.recv()
                self._spooled, self._bytes = set(), 0

    def _copy(self, item: Item) -> Arrival | Skipped:
        folder = Path(mkdtemp(dir=self.spool))
        path, sha256, fault = folder / _file_name(item.name), "", item.fault
        try:
            sha256 = self._write(path, item.content())
            for ending, chunks in item.records.items():
                self._write(path.with_name(path.name + ending), chunks())
        except _TooLargeError:
            fault = f"It is larger than {MAX_SIZE >> 30} GiB, the limit."
        except Exception as error:
            shutil.rmtree(folder)
            is_changing = isinstance(error, StillChangingError)
            return Skipped(item.name, None if is_changing else _cause(error, self.source))
        origin = self._origin(item, sha256)
        delivery = Delivery(path, item.name, self.allow_unsigned, item.metadata, origin=origin)
        return Arrival(self._key(item), self._state_if_refused(item), delivery, fault)

    def _origin(self, item: Item, sha256: str) -> Origin:
        """A row is known by its reference alone, since its name need not be unique."""
        is_file = not self.source.query
        known_by = item.name if is_file else item.metadata.reference
        place = ascii((self.source.address.place, self.source.name, known_by))
        state = f"{self._key(item)} {self._state_if_refused(item)} {sha256}"
        return Origin(
            fingerprint(place.encode()) if known_by else None, fingerprint(state.encode()), is_file
        )

    def _write(self, path: Path, chunks: Iterable[bytes]) -> str:
        digest = hashlib.sha256()
        with path.open("wb") as file:
            for chunk in chunks:
                self.tick()
                if file.tell() + len(chunk) > MAX_SIZE:
                    raise _TooLargeError
                self._bytes += file.write(chunk)
                digest.update(chunk)
        return digest.hexdigest()

    def _key(self, item: Item) -> str:
        return fingerprint(ascii((self._place, item.identity)).encode())

    def _state_if_refused(self, item: Item) -> str:
        return f"refused {self.allow_unsigned} {item.file_state}"


def _file_name(name: str) -> str:
    """Near enough to the real one for messages, and safe whatever the source calls it."""
    return name.rpartition("/")[2][-55:].lstrip(".") or "document"


def _cause(error: Exception, source: SourceSettings) -> str:
    """As sentences, without the source's secrets."""
    if isinstance(error, PreservationError):
        return printable(str(error))
    original = getattr(error, "orig", None) or error  # SQLAlchemy's own repeats the statement
    message = source.address.without_secrets(getattr(original, "strerror", None) or str(original))
    # The rest of an S3 reply may quote the access key.
    code = re.search(r"(?<=<Code>)\w+(?=</Code>)|ConnectionRefused", message)
    said = code[0] if code else message.strip().partition("\n")[0].partition("<?xml")[0][:300]
    return printable(f"{type(original).__name__}: {said}".rstrip(". :") + ".")
