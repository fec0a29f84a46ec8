"""Where trusted lists come from, the web or a folder, and who may sign the list of lists."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Protocol

from preservation.basics.errors import UnreadableError, UsageError
from preservation.pki.http.client import Request, Web
from preservation.pki.trusted_lists.signed_list import (
    Heading,
    Pointer,
    SignedList,
    heading_of,
    looks_like_list,
    pivot_urls,
    verify,
)
from preservation.text import as_clause
from preservation.x509.certificate import Certificate

MAX_LIST = 64 << 20
MAX_PIVOTS = 50


class ListSource(Protocol):
    """Nothing that it gives has been verified."""

    problems: list[str]  # those that belong to no one list

    def list_of_lists(self) -> bytes: ...

    def pivots(self, list_of_lists: bytes) -> Iterator[bytes]:
        """Oldest first."""

    def national(self, pointer: Pointer) -> bytes: ...


class WebSource:
    def __init__(self, web: Web, url: str) -> None:
        self.problems: list[str] = []
        self._web = web
        self._url = url

    def list_of_lists(self) -> bytes:
        return self._web.fetch(Request(self._url, MAX_LIST, named=True))

    def pivots(self, list_of_lists: bytes) -> Iterator[bytes]:
        for url in pivot_urls(list_of_lists)[-MAX_PIVOTS:]:
            yield self._web.fetch(Request(url, MAX_LIST))

    def national(self, pointer: Pointer) -> bytes:
        return self._web.fetch(Request(pointer.url, MAX_LIST))


class FolderSource:
    """Files are known by what they hold, so their names do not matter and old ones may stay."""

    def __init__(self, folder: Path) -> None:
        self.problems: list[str] = []
        self._folder = folder

    def list_of_lists(self) -> bytes:
        return self._newest(None)

    def pivots(self, list_of_lists: bytes) -> Iterator[bytes]:
        return map(_read, self._versions(None)[:-1])

    def national(self, pointer: Pointer) -> bytes:
        return self._newest(pointer.country)

    def _newest(self, country: str | None) -> bytes:
        if versions := self._versions(country):
            return _read(versions[-1])
        raise UsageError(f"No readable file in {self._folder} holds it")

    def _versions(self, country: str | None) -> list[Path]:
        return [
            file
            for heading, file in self._files
            if (None if heading.is_list_of_lists else heading.country) == country
        ]

    @cached_property
    def _files(self) -> list[tuple[Heading, Path]]:
        found = []
        for file in filter(Path.is_file, sorted(self._folder.glob("*"))):
            try:
                data = _read(file)
                # Notes and checksums may lie beside the lists.
                if looks_like_list(data) or file.suffix.lower() == ".xml":
                    found.append((heading_of(data), file))
            except UnreadableError as error:  # it may be the newest version
                self.problems.append(
                    f"{file} was passed over: {as_clause(str(error))}. Copy it again, or remove it."
                )
        return sorted(found, key=lambda pair: (pair[0].sequence, pair[0].issued))


def authenticate(
    source: ListSource, signers: Sequence[Certificate], known_up_to: int, now: datetime
) -> list[SignedList]:
    """The pivots that were needed, and last the list of lists.

    A pivot is an earlier list of lists in which the old signers name the new ones. Those up to
    `known_up_to`, and those from before our youngest signer, are history: they must not bring back
    a signer who has been dropped since.
    """
    data = source.list_of_lists()
    if not heading_of(data).is_list_of_lists:
        raise UnreadableError("It is a national list")
    with suppress(UnreadableError):
        return [verify(data, signers, now)]
    pivots, youngest = [], max((each.not_before for each in signers), default=now)
    for each in source.pivots(data):
        # One that does not verify may be older than our signers; it is simply of no help.
        with suppress(UnreadableError):
            pivot = verify(each, signers)
            heading = pivot.heading
            if (
                heading.is_list_of_lists
                and heading.sequence > known_up_to
                and heading.issued >= youngest
            ):
                signers, known_up_to = next_signers(pivot) or signers, heading.sequence
                pivots.append(pivot)
    return [*pivots, verify(data, signers, now)]


def next_signers(list_of_lists: SignedList) -> list[Certificate]:
    own = (pointer for pointer in list_of_lists.pointers() if pointer.is_list_of_lists)
    return [signer for pointer in own for signer in pointer.signers]


def _read(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            return stream.read(MAX_LIST)
    except OSError as error:
        raise UnreadableError(f"It cannot be read ({error.strerror})") from None
