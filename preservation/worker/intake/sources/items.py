"""What each kind of source gives to its reader."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from preservation.archive.management.metadata import Metadata

Chunks = Callable[[], Iterable[bytes]]
Identity = tuple[object, ...]


class StillChangingError(Exception):
    """A file changed while it was read. The next pass takes it."""


@dataclass(frozen=True)
class Item:
    """A row or a file. Nothing is fetched until `content` is called."""

    name: str
    identity: Identity  # if any part of it changes, it is taken in again
    content: Chunks = tuple
    records: Mapping[str, Chunks] = field(default_factory=dict)  # by what they add to its name
    metadata: Metadata = Metadata()
    fault: str | None = None  # why it is refused unread
    file_state: object = None  # if it was refused, a change in this also has it tried again


@dataclass(frozen=True)
class Unreadable:
    """A row, file or folder that could not be fetched. Each pass tries it again."""

    name: str
    cause: Exception


class Progress(Protocol):
    def is_new(self, item: Item) -> bool: ...

    def tick(self) -> None:
        """Says that the source still answers."""


class Source(Protocol):
    def items(self, progress: Progress) -> Iterator[Item | Unreadable]:
        """It may leave out those that are not new."""

    def describe(self) -> str:
        """For `doctor`."""
