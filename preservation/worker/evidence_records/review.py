"""Judges the chains again, and passes on to the documents whatever has changed for them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from preservation.archive.database.connection import Connection, DatabaseError
from preservation.archive.database.properties import has_changed
from preservation.archive.documents import dependencies, schedule
from preservation.archive.documents.code_version import CODE_VERSION
from preservation.archive.documents.dependencies import (
    DependencySet,
    dependencies_of,
    provider_key,
    tree_key,
)
from preservation.archive.documents.schedule import AT_ONCE
from preservation.archive.evidence_records import protected_documents, tree_index
from preservation.archive.evidence_records.protected_documents import Extension
from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_index import ChainState, TreeRow
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.repository import Repository
from preservation.archive.store import layout
from preservation.archive.store.base import StoreError
from preservation.basics.errors import explained
from preservation.evidence.evidence_records import limits_of, record_providers, renewal_date
from preservation.evidence.findings import announced, earliest
from preservation.evidence.terms import DAILY
from preservation.worker.evidence_records.chains import JudgedChain, choose_head, judge_chain
from preservation.worker.integrity.tree_fixity import check_trees
from preservation.worker.validation import Validator


@dataclass(frozen=True)
class _Result:
    """All that is kept of one chain's judgement, since there may be thousands."""

    row: TreeRow  # as it was before
    columns: dict[str, Any]
    dependency_set: DependencySet | None = None
    extension: Extension | None = None  # if it has a new head, and every token counts

    @property
    def has_changed(self) -> bool:
        return any(getattr(self.row, name) != value for name, value in self.columns.items())


@dataclass(frozen=True)
class ChainReview:
    repository: Repository
    validator: Validator

    def run(self) -> tuple[list[str], list[str]]:
        """Daily, and at once if what the chains are judged by has changed.

        Returns the damage that it has found, and its other problems.
        """
        now = self.validator.clock.now()
        damage: list[str] = []
        problems: list[str] = []
        try:
            results = self._judge_stale(now, problems, has_checked_files=False)
        except DamagedTreeError:
            damage += check_trees(self.repository, only_due=False)
            results = self._judge_stale(now, problems, has_checked_files=True)
        if results:
            with self.repository.database.write() as connection:
                self._record(connection, results, now)
        return damage, problems

    def choose_heads(self) -> None:
        """For a rebuild, which judges the documents offline and leaves the rest to a pass."""
        reader = TreeReader(self.repository)
        with self.repository.database.read() as connection:
            numbers = [row.number for row in tree_index.chains(connection)]
        for number in numbers:
            if head := choose_head(reader, self.validator, number):
                with self.repository.database.write() as connection:
                    tree_index.set_columns(connection, [number], head=head)

    def _judge_stale(
        self, now: datetime, problems: list[str], *, has_checked_files: bool
    ) -> list[_Result]:
        with self.repository.database.write() as connection:
            if has_changed(connection, "what the trees were judged by", *self._conditions()):
                tree_index.judge_all_again(connection)
            rows = tree_index.chains(connection)
        reader, results = TreeReader(self.repository), []

        def judge(row: TreeRow) -> _Result | None:
            try:
                return self._judge(reader, row, now)
            except DamagedTreeError:
                if not (has_checked_files or row.is_damaged):
                    raise
                return _Result(row, {"state": ChainState.BROKEN, "head": None, "due_at": None})
            except (DatabaseError, StoreError):
                raise
            except Exception as error:  # one bad chain never stops the others
                problems.append(
                    f"{layout.tree_key(row.number)} cannot be judged. {explained(error)}"
                )
                return None

        for oldest, *others in _alike(rows, now):
            if _is_stale(oldest, now):
                results.append(result := judge(oldest))
                if result is None or result.has_changed:
                    results += map(judge, others)
        return list(filter(None, results))

    def _conditions(self) -> tuple[object, ...]:
        rules = self.validator.rules
        anchors = sorted((a.fingerprint, sorted(rules.trust.purposes_of(a))) for a in rules.trust)
        known = sorted({each.fingerprint for each in self.validator.known_data})
        strategy = self.validator.strategy
        return CODE_VERSION, rules.policy.version, rules.strict, anchors, known, strategy

    def _judge(self, reader: TreeReader, row: TreeRow, now: datetime) -> _Result:
        with self.repository.database.read() as connection:
            is_needed = tree_index.is_needed(connection, row.number)
        if not is_needed:  # its head still tells which hash-tree renewals have the best of it
            head = choose_head(reader, self.validator, row.number) or row.head
            ended = {
                "state": ChainState.ENDED,
                "head": head,
                "due_at": None,
                "dependency_set": None,
            }
            return _Result(row, ended)
        if row.is_damaged:
            raise DamagedTreeError(row.number)
        chain = judge_chain(reader, self.validator, row.number)
        dependency_set, policy = (
            dependencies_of(chain.validation.judgement),
            self.validator.rules.policy,
        )
        providers = record_providers(chain.stamps, now, policy, self.validator.strategy)
        columns = {
            "head": chain.head,
            "state": chain.state,
            "provider": provider_key(*providers) if len(providers) == 1 else None,
            "deadline": chain.outlast,
            "due_at": chain.due_at,
            "dependency_set": dependency_set.id,
        }
        is_covered = (row.head or row.number) in chain.branch[:-1]
        is_renewed = is_covered and chain.state is ChainState.SOUND
        return _Result(
            row,
            columns,
            dependency_set,
            self._extension(chain, dependency_set, now) if is_renewed else None,
        )

    def _extension(
        self, chain: JudgedChain, dependency_set: DependencySet, now: datetime
    ) -> Extension:
        last, policy = chain.stamps[-1], self.validator.rules.policy
        limit, deadline = earliest(last.check.limits), earliest(limits_of(last, now, policy))
        assert limit is not None and deadline is not None and last.token.signed.signer is not None
        columns = {
            "protected_until": limit.at,
            "limited_by": limit.cause,
            "deadline": deadline.at,
            "due_at": renewal_date(last, now, policy, self.validator.strategy),
            "tsa": last.token.signed.signer.name,
            "stamped_at": last.time,
        }
        return Extension(chain.head, dependency_set, columns, announced(deadline))

    def _record(self, connection: Connection, results: Sequence[_Result], now: datetime) -> None:
        for dependency_set in {
            each.dependency_set.id: each.dependency_set for each in results if each.dependency_set
        }.values():
            dependencies.save(connection, dependency_set)
        for each in results:
            tree_index.set_columns(connection, [each.row.number], judged_at=now, **each.columns)
            _tell_documents(connection, each.row, each.columns["state"])
        ends = {each.columns.get("head"): each.columns.get("deadline") for each in results}
        for head, deadline in ends.items():
            if head and deadline:  # a new policy or a revocation may have moved it
                tree_index.set_columns(connection, [head], deadline=deadline)
        self._extend(connection, results, now)

    def _extend(self, connection: Connection, results: Sequence[_Result], now: datetime) -> None:
        """Documents go by their chain's head, so all chains under one must have fared alike."""
        by_old_head: dict[int, list[_Result]] = defaultdict(list)
        for each in results:
            if each.columns["state"] is not ChainState.ENDED:
                by_old_head[each.row.head or each.row.number].append(each)
        unmoved = {row.head for row in tree_index.chains(connection)}
        renewed: dict[int, list[int]] = defaultdict(list)
        extensions, moved = {}, []
        for old, group in by_old_head.items():
            heads = {each.extension and each.extension.tree for each in group}
            if any(each.columns.get("head", old) != old for each in group):
                moved.append(old)
            if (extension := group[0].extension) and len(heads) == 1 and old not in unmoved:
                renewed[extension.tree].append(old)
                extensions[extension.tree] = extension
        for tree, extension in extensions.items():
            count = protected_documents.extend(connection, renewed[tree], extension, now)
            detail = {key: extension.columns[key] for key in ("protected_until", "due_at")}
            detail |= {"tree": tree, "renewed": renewed[tree], "documents": count}
            if count:
                event = NewEvent(EventKind.EVIDENCE_RECORD, "extended", None, detail)
                self.repository.log(connection, event)
        if moved:
            schedule.mark_due(
                connection, schedule.depending_on(list(map(tree_key, moved))), AT_ONCE
            )


def _alike(rows: Sequence[TreeRow], now: datetime) -> list[list[TreeRow]]:
    """Groups of chains, oldest first. Nothing has changed for a group unless it has for its oldest.

    That holds for sound chains that are not due, and rest on the same certificates and algorithms.
    """
    groups: dict[object, list[TreeRow]] = defaultdict(list)
    for row in rows:
        is_judged = row.judged_at is not None and row.judged_at <= now
        is_quiet = is_judged and row.state == ChainState.SOUND and row.due_at and now < row.due_at
        groups[(row.dependency_set, row.provider) if is_quiet else row.number].append(row)
    return list(groups.values())


def _is_stale(row: TreeRow, now: datetime) -> bool:
    is_recent = row.judged_at is not None and now - DAILY < row.judged_at <= now
    return not is_recent or row.state == ChainState.OPEN


def _tell_documents(connection: Connection, row: TreeRow, state: ChainState) -> None:
    """Those of a chain that breaks get new records. Those of one that mends may pass again."""
    if state in (row.state or ChainState.SOUND, ChainState.ENDED):
        return
    documents = tree_index.documents_in([row.number])
    if state is ChainState.BROKEN:
        why = "A time-stamp of its evidence record no longer counts"
        schedule.suspend_verdicts(
            connection, documents & schedule.PROTECTED_BY_RECORD, AT_ONCE, why
        )
    elif ChainState.BROKEN not in (state, row.state):
        documents &= schedule.NOT_PROTECTED
    schedule.mark_due(connection, documents, AT_ONCE)
