"""The trusted lists in the store: every version that was in force, and which were, since when.

    trusted-lists/lists/<sha256>.xml      a list as it was received
    trusted-lists/indexes/<sha256>.txt    its services, in a form that is quick to open
    trusted-lists/sets/000001.json        a set of lists; the highest number is in force

A set is written after all that it names, so a crash leaves the one before it in force.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field

from preservation.archive.store import Store, StoreError, read_bytes
from preservation.evidence.certificate import fingerprint
from preservation.evidence.listing import Listing

FOLDER = "trusted-lists"
LIST_OF_LISTS = "list of lists"  # stands where a country's code would


@dataclass(frozen=True)
class Version:
    """One issue of one list. Times are ISO 8601 in UTC, so they compare as text."""

    sequence: int
    issued: str
    next_update: str | None
    sha256: str
    index: str | None = None  # the SHA-256 of a national list's index


@dataclass(frozen=True)
class ListSet:
    number: int = 0  # 0 is the empty set that comes before the first
    since: str = ""
    lists: dict[str, Version] = field(default_factory=dict)  # in force, by country
    retired: dict[str, Version] = field(default_factory=dict)  # they still bar older versions
    pivots: list[str] = field(default_factory=list)
    first_signers: str = ""  # a digest of the certificates from which `signers` descend
    signers: list[str] = field(default_factory=list)  # of the next list of lists, in Base64


def title(name: str) -> str:
    return "The list of lists" if name == LIST_OF_LISTS else f"The trusted list of {name}"


def set_in_force(store: Store) -> ListSet:
    names = store.names(f"{FOLDER}/sets")
    numbers = [int(name[:6]) for name in names if re.fullmatch(r"\d{6}\.json", name)]
    return read_set(store, max(numbers, default=0))


def read_set(store: Store, number: int) -> ListSet:
    if number == 0:
        return ListSet()
    try:
        values = json.loads(read_bytes(store, _set_key(number)) or b"")
        for part in ("lists", "retired"):
            values[part] = {country: Version(**each) for country, each in values[part].items()}
        return ListSet(**values)
    except (ValueError, TypeError, LookupError, AttributeError):
        raise _damaged(_set_key(number)) from None


def open_listing(store: Store, versions: Iterable[Version]) -> Listing:
    def read(digest: str) -> bytes:
        index = read_bytes(store, _index_key(digest))
        if index is None or fingerprint(index) != digest:
            raise _damaged(_index_key(digest))
        return index

    return Listing(read(each.index) for each in versions if each.index)


def keep_list(store: Store, source: bytes) -> str:
    digest = fingerprint(source)
    store.create(f"{FOLDER}/lists/{digest}.xml", [source])
    return digest


def keep_index(store: Store, index: bytes) -> str:
    digest = fingerprint(index)
    store.create(_index_key(digest), [index])
    return digest


def keep_set(store: Store, chosen: ListSet) -> None:
    """If another pass took this number first, its set is in force and is as good."""
    store.create(_set_key(chosen.number), [json.dumps(asdict(chosen), indent=1).encode()])


def _set_key(number: int) -> str:
    return f"{FOLDER}/sets/{number:06}.json"


def _index_key(digest: str) -> str:
    return f"{FOLDER}/indexes/{digest}.txt"


def _damaged(key: str) -> StoreError:
    return StoreError(f"{key} in the store is missing or damaged; restore it from a backup.")
