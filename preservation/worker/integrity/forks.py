"""Two histories of one archive, as when a backup is restored and worked on without the replica.

The database's history goes on. The other's ledger, policies and sets of anchors have taken the same
numbers, so they move to `forks/NAME/`. Its documents and trees are adopted like any others.
"""

from collections.abc import Iterator
from contextlib import suppress

from preservation.archive import journal
from preservation.archive.evidence_records.adoption import sound_copy_in
from preservation.archive.ledger import history, segments
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.archive.store import layout, repairs
from preservation.archive.store.base import Store
from preservation.archive.trust.list_sets import digest_of
from preservation.basics.content import Content
from preservation.basics.errors import UnreadableError
from preservation.worker.findings import Finding, FindingKind

_NUMBERED = layout.POLICIES, f"{layout.TRUST}/sets", f"{layout.TRUSTED_LISTS}/sets"


def fork_findings(repository: Repository, *, repair: bool) -> Iterator[Finding]:
    for store in repository.stores:
        if not (keys := _other_history(repository, store)):
            continue
        path, what = f"{store}/{keys[0]}", "From here on it holds another history of this archive"
        if repair:
            folder = _keep_apart(repository, store, keys)
            yield Finding(FindingKind.REPAIRED, path, f"{what}, which is now kept in {folder}.")
        else:
            detail = f"{what}. `verify --repair` or the next pass keeps both."
            yield Finding(FindingKind.DAMAGED, path, detail)


def kept_files(repository: Repository) -> dict[str, str]:
    """The key and SHA-256 of each file of the other histories. Empty if none has been met."""
    with repository.database.read() as connection:
        meetings = [event.detail for event in history.events(connection, kind=EventKind.FORK)]
    return {key: sha256 for meeting in meetings for key, sha256 in meeting["files"].items()}


def _other_history(repository: Repository, store: Store) -> list[str]:
    """Its files in this store, in the order in which they were made."""
    with suppress(UnreadableError), repository.database.write() as connection:
        segments.adopt_segments(connection, repository.stores)
    with repository.database.read() as connection:
        numbers = segments.foreign_numbers(connection, store)
    keys = [key(number) for number in numbers for key in (segments.events_key, segments.token_key)]
    if store is not repository.store:
        keys += _second_seal(repository, store, numbers)
        keys += _other_versions(repository.store, store) if numbers else []
        keys += _other_trees(repository.store, store) if numbers else []
    return [key for key in keys if store.get(key)]


def _second_seal(repository: Repository, copy: Store, foreign: list[int]) -> list[str]:
    """If the histories parted while a segment awaited its seal, each has bought one."""
    shared = [number for number in segments.numbers_in([copy]) if number not in foreign][-1:]
    for number in shared:
        key = segments.token_key(number)
        differs = digest_of(copy, key) != digest_of(repository.store, key)
        if differs and all(segments.sealed_copies([store], number) for store in repository.stores):
            return [key]
    return []


def _other_versions(store: Store, copy: Store) -> Iterator[str]:
    """In each numbered series, the replica's files from the first that differs from the store's."""
    for folder in _NUMBERED:
        has_parted = False
        for key in copy.keys(folder):
            ours, theirs = digest_of(store, key), digest_of(copy, key)
            has_parted |= ours not in (None, theirs)
            if has_parted and ours != theirs:
                yield key


def _other_trees(store: Store, copy: Store) -> Iterator[str]:
    """Format 2 counted its trees, so each history may have a sound one of the same number."""
    for number in filter(None, map(layout.tree_number, copy.names(layout.TREES))):
        ours, theirs = (sound_copy_in(each, number) for each in (store, copy))
        if ours and theirs and ours.sha256() != theirs.sha256():
            yield layout.tree_key(number)


def _keep_apart(repository: Repository, source: Store, keys: list[str]) -> str:
    """Returns their new folder. The first file names it and goes last, so a crash loses nothing."""
    digests = {key: digest_of(source, key) or "" for key in keys}
    folder = f"{layout.FORKS}/{digests[keys[0]][:16]}"
    files = {f"{folder}/{key}": sha256 for key, sha256 in digests.items()}
    journal.ask_for_comparison(repository)
    repository.explain_folder(layout.FORKS)
    for key in keys:
        for store in repository.stores:
            if (piece := source.get(key)) and digest_of(store, f"{folder}/{key}") != digests[key]:
                repairs.put_back(store, f"{folder}/{key}", layout.FORKS, Content([piece]).chunks())
    if not files.keys() <= kept_files(repository).keys():
        detail = {"folder": folder, "files": files}
        repository.record(NewEvent(EventKind.FORK, "met", None, detail))
    for key in reversed(keys):
        source.remove(key)
    return folder
