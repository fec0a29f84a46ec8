"""The trusted lists in the store: every version that was in force, and which were, since when.

    trusted-lists/lists/<sha256>.xml      a list as it was received
    trusted-lists/indexes/<sha256>.txt    its services, in a form that is quick to open
    trusted-lists/sets/000001.json        a set of lists; the highest number is in force

A set is written after all that it names, so a crash leaves the one before it in force.
"""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING

from preservation.archive.store import layout
from preservation.archive.store.base import Store, StoreError, read_bytes
from preservation.basics.content import sha256_of
from preservation.basics.lazy import LazyModule
from preservation.evidence.trusted_lists.listing import Listing, write_index
from preservation.x509.certificate import fingerprint

if TYPE_CHECKING:
    from preservation.pki.trusted_lists import services, signed_list
else:  # they take a second to import
    services = LazyModule("preservation.pki.trusted_lists.services")
    signed_list = LazyModule("preservation.pki.trusted_lists.signed_list")

FOLDER = layout.TRUSTED_LISTS
LIST_OF_LISTS = "list of lists"  # stands where a country's code would


@dataclass(frozen=True)
class ListVersion:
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
    lists: dict[str, ListVersion] = field(default_factory=dict)  # in force, by country
    retired: dict[str, ListVersion] = field(default_factory=dict)  # they still bar older versions
    pivots: list[str] = field(default_factory=list)
    first_signers: str = ""  # a digest of the certificates from which `signers` descend
    signers: list[str] = field(default_factory=list)  # of the next list of lists, in Base64


def title(*names: str) -> str:
    if LIST_OF_LISTS in names:
        return "The list of lists"
    return f"The trusted list{'s' if len(names) > 1 else ''} of {', '.join(names)}"


def set_in_force(store: Store) -> ListSet:
    names = store.names(f"{FOLDER}/sets")
    numbers = [int(name[:6]) for name in names if re.fullmatch(r"\d{6}\.json", name)]
    return read_set(store, max(numbers, default=0))


def read_set(store: Store, number: int) -> ListSet:
    if number == 0:
        return ListSet()
    try:
        values = json.loads(read_bytes(store, set_key(number)) or b"")
        for part in ("lists", "retired"):
            values[part] = {country: ListVersion(**each) for country, each in values[part].items()}
        return ListSet(**values)
    except (ValueError, TypeError, LookupError, AttributeError):
        raise _damaged(set_key(number)) from None


def open_listing(store: Store, versions: Iterable[ListVersion]) -> Listing:
    return Listing(_read_index(store, each.sha256, each.index) for each in versions if each.index)


def files_of(chosen: ListSet) -> dict[str, str]:
    """The key and SHA-256 of each file that it names."""
    versions = chosen.lists.values()
    lists = [*chosen.pivots, *(each.sha256 for each in versions)]
    indexes = [each.index for each in versions if each.index]
    return {_list_key(each): each for each in lists} | {_index_key(each): each for each in indexes}


def digest_of(store: Store, key: str) -> str | None:
    """None if it is missing."""
    piece = store.get(key)
    return None if piece is None else sha256_of(piece)


def read_checked(store: Store, key: str, digest: str) -> bytes:
    data = read_bytes(store, key)
    if data is None or fingerprint(data) != digest:
        raise _damaged(key)
    return data


def save_list(store: Store, source: bytes) -> str:
    digest = fingerprint(source)
    store.create(_list_key(digest), [source])
    return digest


def save_index(store: Store, index: bytes) -> str:
    digest = fingerprint(index)
    store.create(_index_key(digest), [index])
    return digest


def save_set(store: Store, chosen: ListSet) -> None:
    """If another pass took this number first, its set is in force and is as good."""
    store.create(set_key(chosen.number), [json.dumps(asdict(chosen), indent=1).encode()])


def set_key(number: int) -> str:
    return f"{FOLDER}/sets/{number:06}.json"


def _read_index(store: Store, list_digest: str, digest: str) -> bytes:
    """A damaged one is worked out again from its list, so that it holds up no renewal."""
    with suppress(StoreError):
        return read_checked(store, _index_key(digest), digest)
    source = read_checked(store, _list_key(list_digest), list_digest)
    index = write_index(services.services_in(signed_list.verified_before(source)))
    if fingerprint(index) != digest:
        raise _damaged(_index_key(digest))
    return index


def _list_key(digest: str) -> str:
    return f"{FOLDER}/lists/{digest}.xml"


def _index_key(digest: str) -> str:
    return f"{FOLDER}/indexes/{digest}.txt"


def _damaged(key: str) -> StoreError:
    return StoreError(f"{key} in the store is missing or damaged; restore it from a backup.")
