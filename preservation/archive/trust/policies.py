"""The algorithm policies that an archive has adopted. Every version is kept, in the store too."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path

from sqlalchemy import Connection, select

from preservation.archive.database.connection import upsert
from preservation.archive.database.tables import PolicyVersion
from preservation.archive.documents import schedule
from preservation.archive.documents.policy_impact import apply_policy
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import read_bytes
from preservation.archive.trust import rule_changes
from preservation.basics.errors import UnreadableError, UsageError
from preservation.evidence.policy import Policy
from preservation.formats.algorithm_policy import read_policy
from preservation.text import day
from preservation.x509.algorithms import label
from preservation.x509.certificate import fingerprint

# What a policy leaves out takes its date from this one. It must never change, and is not the
# default, since a policy that an archive has adopted must mean the same in every later version.
_BASELINE = "ts-119-312-v1.5.1"
SHIPPED = ("default", "post-quantum-2035", _BASELINE)


@dataclass(frozen=True)
class LoadedPolicy:
    policy: Policy
    is_new: bool
    affected: int  # documents planned again
    skipped: list[str]  # entries for algorithms that this version does not know


@dataclass(frozen=True)
class RuleInfo:
    algorithm: str
    min_bits: int
    max_bits: int | None
    end: datetime | None


@dataclass(frozen=True)
class VersionInfo:
    version: int
    name: str
    loaded_at: datetime


@dataclass(frozen=True)
class PolicyInfo:
    version: int
    name: str
    issued: datetime
    warning: str | None
    rules: list[RuleInfo]
    versions: list[VersionInfo]


def shipped(name: str) -> bytes:
    return files(__package__).joinpath("shipped_policies", f"{name}.json").read_bytes()


@cache
def default_policy() -> Policy:
    return as_policy(shipped("default"))


@cache
def _baseline() -> Policy:
    return read_policy(shipped(_BASELINE))[0]


def age_warning(policy: Policy, now: datetime) -> str | None:
    """An archive never changes its policy by itself, so it is told when it should."""
    dated, default = f"The algorithm policy dates from {day(policy.issued)}", default_policy()
    if policy.issued < default.issued:
        return (
            f'{dated}, and a newer one is shipped ("{default.name}"); '
            "adopt it with `preservation policy load default`."
        )
    if policy.is_old(now):
        return f"{dated}; load a newer one with `preservation policy load`."
    return None


def policy_source(name: str | Path) -> bytes:
    """A file, or a shipped policy by its name. It is parsed here, to name the file in an error."""
    if str(name) in SHIPPED and not Path(name).exists():
        return shipped(str(name))
    try:
        source = Path(name).read_bytes()
        read_policy(source)
    except OSError as error:
        raise UsageError(
            f"{name} cannot be read ({error.strerror}); name a file, or one of the shipped "
            f"policies: {', '.join(SHIPPED)}."
        ) from None
    except UnreadableError as error:
        raise UsageError(f"{name} is not a policy in the format of TS 119 322. {error}.") from None
    return source


@lru_cache(maxsize=16)
def as_policy(source: bytes, version: int = 0) -> Policy:
    return replace(read_policy(source)[0], version=version, predecessor=_baseline())


def policy_in_force(connection: Connection, version: int | None = None) -> Policy:
    query = select(PolicyVersion.version, PolicyVersion.source)
    if version is not None:
        query = query.where(PolicyVersion.version == version)
    row = connection.execute(query.order_by(PolicyVersion.version.desc()).limit(1)).first()
    if row is None:
        raise UsageError(f"The archive has no policy version {version or 1}.")
    return as_policy(row.source, row.version)


def describe(connection: Connection, now: datetime, version: int | None = None) -> PolicyInfo:
    policy = policy_in_force(connection, version)
    rules = []
    for rule in policy.rules:
        name = " with ".join(label(each) for each in (rule.name, rule.hash) if each)
        rules.append(RuleInfo(name, rule.min_bits, rule.max_bits, rule.end))
    query = select(PolicyVersion.version, PolicyVersion.name, PolicyVersion.loaded_at)
    versions = [VersionInfo(*row) for row in connection.execute(query.order_by("version"))]
    warning = age_warning(policy, now)
    return PolicyInfo(policy.version, policy.name, policy.issued, warning, rules, versions)


def load(repository: Repository, source: bytes) -> LoadedPolicy:
    adopt_stored(repository)
    with repository.database.read() as connection:
        current = policy_in_force(connection)
    skipped = read_policy(source)[1]
    if source == read_bytes(repository.store, layout.policy_key(current.version)):
        return LoadedPolicy(current, False, 0, skipped)
    if not repository.store.create(layout.policy_key(current.version + 1), [source]):
        raise UsageError("Someone else has just loaded a policy; look at it, and try again.")
    affected = adopt_stored(repository)
    return LoadedPolicy(as_policy(source, current.version + 1), True, affected, skipped)


def apply_if_newer(
    repository: Repository, connection: Connection, used: Policy, ids: Collection[str]
) -> None:
    """In the transaction that records judgements, for a policy that was loaded while they were made."""
    if rule_changes.policy_version(connection) != used.version:
        policy, now = policy_in_force(connection), repository.clock.now()
        apply_policy(
            connection, used, policy, now, repository.settings.strategy, schedule.with_ids(ids)
        )


def adopt_stored(repository: Repository) -> int:
    """Adopt the store's versions that the database lacks. Returns how many documents they affect."""
    with repository.database.read() as connection:
        known = connection.scalars(select(PolicyVersion.version)).all()
    if not known:
        repository.store.create(layout.policy_key(1), [shipped("default")])
    version, affected = max(known, default=0) + 1, 0
    while source := read_bytes(repository.store, layout.policy_key(version)):
        affected += _adopt(repository, source, version)
        version += 1
    return affected


def _adopt(repository: Repository, source: bytes, version: int) -> int:
    policy, now = as_policy(source, version), repository.clock.now()
    with repository.database.write() as connection:
        row = {
            "version": version,
            "name": policy.name,
            "issued": policy.issued,
            "next_update": policy.next_update,
            "loaded_at": now,
            "source": source,
        }
        if not connection.execute(upsert(connection, PolicyVersion), row).rowcount:
            return 0
        affected = 0
        if version > 1:
            before = policy_in_force(connection, version - 1)
            affected = apply_policy(connection, before, policy, now, repository.settings.strategy)
        detail = {"version": version, "sha256": fingerprint(source), "affected": affected}
        repository.log(connection, NewEvent(EventKind.POLICY, "loaded", None, detail, policy.name))
    return affected
