"""Whom the operator trusts, and for what: `trust add`, `trust remove` and the `trust` setting."""

import json
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from sqlalchemy import Connection

from preservation.archive import journal
from preservation.archive.database.properties import get_property, set_property
from preservation.archive.documents import schedule
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.named_files import anchors_of
from preservation.archive.repository import ArchiveConfig, Repository
from preservation.archive.store import layout, repairs, replica
from preservation.archive.trust import anchor_sets
from preservation.archive.trust.anchor_sets import (
    AnchorSet,
    AnchorUse,
    certificate_key,
    stored_certificate,
)
from preservation.basics.errors import UsageError
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.terms import TrustPurpose
from preservation.evidence.trusted_lists.listing import Listing
from preservation.pki.anchors import is_sandbox, read_anchors, require_whole
from preservation.x509.certificate import Certificate, fingerprint

_REVIEWED = "anchors of the last pass"  # the version of their set
_BEFORE_SETS = "anchors"  # their names by fingerprint, as a pass noted them before there were sets


@dataclass(frozen=True)
class Anchors:
    """The anchors in force: those added to the newest set, and those now in the `trust` setting."""

    history: list[AnchorSet]
    uses: dict[str, AnchorUse]
    certificates: dict[str, Certificate]  # except those of which every copy is lost
    absent: list[Path]  # entries of `trust` that do not exist, for which the copies serve

    def as_trust(self, listing: Listing | None = None) -> Trust:
        serving = {each: self.uses[key].serves for key, each in self.certificates.items()}
        return Trust((), listing, serving)


@dataclass(frozen=True)
class AnchorInfo:
    fingerprint: str
    name: str | None  # None if its certificate is lost
    purposes: list[TrustPurpose]
    in_settings: bool
    not_after: datetime | None
    since: datetime | None  # with these purposes; None until a pass has seen it in the settings


@dataclass(frozen=True)
class ChangeInfo:
    version: int
    at: datetime | None
    by: str
    fingerprint: str
    name: str | None
    purposes: list[TrustPurpose]  # from then on; none if it was removed


def anchors_in_force(repository: Repository) -> Anchors:
    config, history = repository.config, _history(repository)
    recorded, found = history[-1].anchors, anchors_of(config)
    certificates = {each.fingerprint: each for group in found.values() for each in group}
    entries: dict[str, set[str]] = {}
    for path in config.settings.trust:
        entry = _entry_of(config, path)
        if path in found:
            held = [each.fingerprint for each in found[path]]
        elif not (held := [key for key, use in recorded.items() if entry in use.settings]):
            raise UsageError(f"{path} does not exist; restore it, or correct the settings.")
        for key in held:
            entries.setdefault(key, set()).add(entry)
    added = {key: use.purposes for key, use in recorded.items() if use.purposes}
    uses = {
        key: AnchorUse(purposes=added.get(key, ()), settings=tuple(sorted(entries.get(key, ()))))
        for key in sorted({*added, *entries})
    }
    for key in sorted(uses.keys() - certificates.keys()):
        if certificate := _certificate(repository, key):
            certificates[key] = certificate
    refuse_sandbox(certificates.values(), config)
    absent = [path for path in config.settings.trust if path not in found]
    return Anchors(history, uses, certificates, absent)


def refuse_sandbox(anchors: Iterable[Certificate], config: ArchiveConfig) -> None:
    practice = next(filter(is_sandbox, anchors), None)
    if practice and not config.is_sandbox:
        raise UsageError(
            f"The trust anchor {practice} is from the sandbox and proves nothing. Remove it, "
            "or make a practice archive with `preservation init --sandbox`."
        )


def read_new_anchors(paths: Sequence[Path], config: ArchiveConfig) -> list[Certificate]:
    for path in paths:
        if not path.exists():
            raise UsageError(f"{path} does not exist; check the path.")
    anchors = list(dict.fromkeys(read_anchors(paths)))
    require_whole(paths)
    if paths and not anchors:
        raise UsageError(f"{paths[0]} holds no certificate; give one as PEM, DER or PKCS#7.")
    refuse_sandbox(anchors, config)
    return anchors


def add(
    repository: Repository, anchors: Sequence[Certificate], purposes: Collection[TrustPurpose]
) -> None:
    """They keep any purposes that they have."""
    keys = [each.fingerprint for each in anchors]
    _change(repository, keys, lambda before: before | set(purposes), anchors)


def remove(
    repository: Repository, references: Sequence[str], purposes: Collection[TrustPurpose]
) -> list[str]:
    """Returns their fingerprints. All are removed, or none."""
    in_force = anchors_in_force(repository)
    keys = list(dict.fromkeys(key for each in references for key in _find(in_force, each)))
    for key in keys:
        name, use = in_force.certificates.get(key, key[:16]), in_force.uses[key]
        if use.settings:
            raise UsageError(
                f"The anchor {name} is in the `trust` setting, and so serves every purpose. "
                "Take it out of there first."
            )
        if use.serves.isdisjoint(purposes):
            raise UsageError(f"The anchor {name} is trusted only for {_words(use.serves)}.")
    _change(repository, keys, lambda before: before - set(purposes))
    return keys


def record_settings(repository: Repository) -> Anchors:
    """Copies the anchors of the `trust` setting into the store, and notes any that have left it."""
    return _change(repository, [], set)


def review(connection: Connection, now: datetime) -> None:
    """A pass that was running during a change went on judging by the anchors before it."""
    sets = [AnchorSet(), *anchor_sets.logged_sets(connection)]
    reviewed = int(get_property(connection, _REVIEWED) or 0)
    since = [each for each in sets if each.version >= reviewed]
    for before, after in pairwise(since):
        _judge_again(connection, before, after, now)
    if since[1:]:
        set_property(connection, _REVIEWED, str(since[-1].version))


def describe(anchors: Anchors) -> list[AnchorInfo]:
    infos = []
    for key, use in anchors.uses.items():
        certificate, since = anchors.certificates.get(key), None
        for each in reversed(anchors.history):
            if each.serves(key) != use.serves:
                break
            since = each.since
        name, not_after = (certificate.name, certificate.not_after) if certificate else (None, None)
        purposes = _in_order(use.serves)
        infos.append(AnchorInfo(key, name, purposes, bool(use.settings), not_after, since))
    return sorted(infos, key=lambda each: each.name or "")


def changes(repository: Repository) -> Iterator[ChangeInfo]:
    for before, after in pairwise(_history(repository)):
        yield from _differences(repository, before, after)


def _history(repository: Repository) -> list[AnchorSet]:
    """From the empty set on."""
    with repository.database.read() as connection:
        logged = [AnchorSet(), *anchor_sets.logged_sets(connection)]
    return [*logged, *anchor_sets.stored_sets(repository.store, logged[-1].version)]


def _change(
    repository: Repository,
    keys: Sequence[str],
    change: Callable[[set[TrustPurpose]], set[TrustPurpose]],
    new: Sequence[Certificate] = (),
) -> Anchors:
    """The store first: after a crash, the next change or pass finds the set and logs it."""
    store = repository.store
    if copy := repository.available_replica:  # it may have a newer set than a restored store
        for key in sorted(set(copy.keys(layout.TRUST)) - set(store.keys(layout.TRUST))):
            replica.copy(copy, store, key)
    while True:
        _log_stored(repository)
        in_force = anchors_in_force(repository)
        newest, uses = in_force.history[-1], dict(in_force.uses)
        for key in keys:
            use = uses.get(key, AnchorUse())
            purposes = tuple(_in_order(change(set(use.purposes))))
            uses[key] = AnchorUse(purposes=purposes, settings=use.settings)
        uses = {key: use for key, use in uses.items() if use.serves}
        for each in (*in_force.certificates.values(), *new):
            if not stored_certificate([store], each.fingerprint):
                repairs.put_back(store, certificate_key(each.fingerprint), layout.TRUST, [each.der])
        if uses == newest.anchors:
            return in_force
        now, actor = repository.clock.now(), repository.config.actor
        chosen = AnchorSet(version=newest.version + 1, since=now, by=actor, anchors=uses)
        with journal.writing(repository):
            repository.explain_folder(layout.TRUST)
            store.create(anchor_sets.set_key(chosen.version), [chosen.encode()])


def _log_stored(repository: Repository) -> None:
    """Makes an event of each set in the store that has none yet."""
    with repository.database.write() as connection:
        repository.adopt_sealed_events(connection)
        before = [_before_sets(connection), *anchor_sets.logged_sets(connection)][-1]
        for after in anchor_sets.stored_sets(repository.store, before.version):
            _judge_again(connection, before, after, repository.clock.now())
            detail = {
                "version": after.version,
                "added": after.minus(before),
                "removed": before.minus(after),
                "in_force": after.model_dump(mode="json"),
            }
            note = "; ".join(map(_in_words, _differences(repository, before, after))) or None
            entry = NewEvent(EventKind.TRUST, anchor_sets.CHANGED, None, detail, note)
            repository.log(connection, entry)
            before = after


def _before_sets(connection: Connection) -> AnchorSet:
    noted = json.loads(get_property(connection, _BEFORE_SETS) or "{}")
    return AnchorSet(anchors=dict.fromkeys(noted, AnchorUse(purposes=tuple(TrustPurpose))))


def _judge_again(
    connection: Connection, before: AnchorSet, after: AnchorSet, now: datetime
) -> None:
    removed = before.minus(after)
    if removed or after.minus(before):
        schedule.mark_due(connection, schedule.NOT_PROTECTED, now)
    if removed:
        why = "A trust anchor has been removed"
        schedule.suspend_verdicts(connection, schedule.depending_on(removed), now, why)


def _differences(
    repository: Repository, before: AnchorSet, after: AnchorSet
) -> Iterator[ChangeInfo]:
    for key in dict.fromkeys([*after.minus(before), *before.minus(after)]):
        certificate, purposes = _certificate(repository, key), _in_order(after.serves(key))
        name = certificate.name if certificate else None
        yield ChangeInfo(after.version, after.since, after.by, key, name, purposes)


def _in_words(change: ChangeInfo) -> str:
    name = change.name or change.fingerprint[:16]
    return f"+ {name} (for {_words(change.purposes)})" if change.purposes else f"- {name}"


def _certificate(repository: Repository, key: str) -> Certificate | None:
    """The replica is opened only if it is needed."""
    return stored_certificate([repository.store], key) or stored_certificate(repository.stores, key)


def _find(anchors: Anchors, reference: str) -> list[str]:
    """By the start of a fingerprint, by name, or as all those in a file."""
    digits = re.sub(r"[:\s]", "", reference).lower()
    found = [key for key, each in anchors.certificates.items() if each.name == reference]
    if not found and len(digits) >= 4:
        found = [key for key in anchors.uses if key.startswith(digits)]
    if len(found) > 1:
        choices = ", ".join(key[:16] for key in found[:5])
        raise UsageError(f'"{reference}" fits several anchors; use a fingerprint: {choices}.')
    if not found and reference and os.path.exists(reference):  # noqa: PTH110 - it never raises
        in_file = (each.fingerprint for each in read_anchors([Path(reference)]))
        found = [key for key in in_file if key in anchors.uses]
    if not found:
        raise UsageError(f'"{reference}" is no trust anchor; see `preservation trust list`.')
    return found


def _entry_of(config: ArchiveConfig, path: Path) -> str:
    """A hash, since the ledger can never forget a path. It stays the same if the archive moves."""
    portable = path.relative_to(config.folder) if path.is_relative_to(config.folder) else path
    return fingerprint(bytes(portable))[:16]


def _in_order(purposes: Collection[TrustPurpose]) -> list[TrustPurpose]:
    return [each for each in TrustPurpose if each in purposes]


def _words(purposes: Collection[TrustPurpose]) -> str:
    return ", ".join(_in_order(purposes))
