"""The two jobs for evidence records: renewing those that are due, and making them for new revisions."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import structlog

from preservation.archive.database.connection import DatabaseError
from preservation.archive.database.properties import has_changed, set_property
from preservation.archive.documents import schedule
from preservation.archive.documents.providers import trees_exposed_to
from preservation.archive.documents.schedule import AT_ONCE
from preservation.archive.evidence_records import tree_index, waiting_leaves
from preservation.archive.evidence_records.tree_file import DamagedTreeError
from preservation.archive.evidence_records.tree_index import TreeRow
from preservation.archive.evidence_records.tree_reader import TreeReader
from preservation.archive.repository import Repository
from preservation.archive.status.conditions import RECORD_PROBLEM
from preservation.basics.errors import PreservationError, RepairNeededError, explained
from preservation.evidence.plan import is_near
from preservation.evidence.terms import DAILY, MARGIN
from preservation.worker.evidence_records.building import TreeBuilder, TreeStamper
from preservation.worker.evidence_records.review import ChainReview
from preservation.worker.integrity.tree_fixity import check_trees
from preservation.worker.timestamping import NoTokenError, Priority, TokenRequirements
from preservation.worker.validation import Validator
from preservation.x509.algorithms import Algorithm

# A file as received gets a tree, then its validation data is appended, and that revision needs another
# tree. Only a near deadline allows a second tree on the same day.
_MOST_ROUNDS = 3
_MOST_TOLD = 3  # problems

log = structlog.get_logger()


@dataclass
class TreeProblems:
    """What the first job of a pass meets, the second tells of."""

    damage: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    waits: list[str] = field(default_factory=list)  # normal, but told of if documents hang on them
    has_failed_to_join: bool = False


@dataclass
class TreeJob:
    repository: Repository
    validator: Validator
    stamper: TreeStamper
    problems: TreeProblems

    def __post_init__(self) -> None:
        self._review = ChainReview(self.repository, self.validator)
        self._hash_name = self.stamper.timestamper.hash_name

    def renew_due(self) -> None:
        self.problems.damage += check_trees(self.repository, only_due=True)
        self._review_chains()
        self._follow_change_of_hash()
        for hash_name in dict.fromkeys(row.hash for row in self._chains()):
            with self._buying():
                self._renew_if_due(hash_name)
        if any(tsa.rate_limit for tsa in self.repository.settings.tsa):  # a budget keeps it a token
            with self._buying():
                self._join_if_due()

    def take_in_revisions(self, renew_woken: Callable[[], None]) -> None:
        """Stamps a tree over those that wait for one. It raises what has gone wrong in either job.

        `renew_woken` looks at the documents that have waited for that tree.
        """
        for _ in range(_MOST_ROUNDS):
            with self._buying():
                self._join_if_due()
            self._add_other_provider()
            if not self._has_woken_documents():
                break
            renew_woken()
        found = list(dict.fromkeys([*self.problems.damage, *self.problems.failures]))
        with self.repository.database.write() as connection:
            set_property(connection, RECORD_PROBLEM, " ".join([*self.problems.waits, *found][:1]))
        if found:
            kind = RepairNeededError if self.problems.damage else PreservationError
            raise kind(" ".join(found[:_MOST_TOLD]))

    def _review_chains(self) -> None:
        damage, failures = self._review.run()
        self.problems.damage += damage
        self.problems.failures += failures

    @contextmanager
    def _buying(self) -> Iterator[None]:
        try:
            yield
        except NoTokenError as error:
            if error.problem_kind.is_failure:
                self.problems.failures.append(str(error))
            else:
                self.problems.waits.append(str(error))
                log.warning("an evidence record is waiting", cause=str(error))
        except DatabaseError:
            raise
        except DamagedTreeError as error:
            self.problems.damage.append(str(error))
        except Exception as error:  # the documents that hang on it must be told of
            self.problems.failures.append(explained(error))

    def _chains(self) -> list[TreeRow]:
        """Those that can be read. One in which nothing counts may yet mend, and costs nothing."""
        with self.repository.database.read() as connection:
            return [row for row in tree_index.chains(connection) if row.head]

    def _follow_change_of_hash(self) -> None:
        """Each document is read again, and its new hash kept until a tree takes it."""
        hash_name = self._hash_name()
        with self.repository.database.write() as connection:
            if has_changed(connection, "hash of the trees", hash_name):
                schedule.mark_due(connection, schedule.ALL, AT_ONCE)
            schedule.mark_due(connection, waiting_leaves.hashed_otherwise(hash_name), AT_ONCE)

    def _renew_if_due(self, hash_name: str) -> None:
        now, policy = self.validator.clock.now(), self.validator.rules.policy
        rows = [row for row in self._chains() if row.hash == hash_name]
        due = [row for row in rows if row.due_at and row.due_at <= now]
        if hash_end := policy.limit(Algorithm(hash_name)):  # only a new hash gets past that
            due = [row for row in due if (row.deadline or now) < hash_end.at]
        if not due:
            return
        deadlines = [row.deadline for row in due]
        outlast = min(filter(None, deadlines)) if all(deadlines) else None
        is_urgent = outlast is None or is_near(outlast, now)
        required = TokenRequirements(outlast, None, is_urgent, priority=Priority.RECORD_RENEWAL)
        # A token that lacks its status is covered only when it must be: it could not gain it later.
        ready = [row for row in rows if row.state != tree_index.ChainState.OPEN or row in due]
        self._renew(ready, required)

    def _add_other_provider(self) -> None:
        """For each chain that rests on one provider, and has a document that no other protects."""
        strategy, hash_name = self.validator.strategy, self._hash_name()
        if len(self.repository.settings.tsa) < 2 or (
            strategy.by_record and not strategy.two_providers
        ):
            return
        rows = [row for row in self._chains() if row.provider and row.hash == hash_name]
        rows = [row for row in rows if row.state != tree_index.ChainState.OPEN]
        until = self.validator.clock.now() + strategy.renew_before
        worthwhile = TokenRequirements(until, priority=Priority.RECORD)
        for provider in dict.fromkeys(row.provider for row in rows if row.provider):
            with self.repository.database.read() as connection:
                numbers = trees_exposed_to(connection, provider)
            exposed = [row for row in rows if row.provider == provider and row.number in numbers]
            if exposed and (required := self.stamper.avoiding(provider, worthwhile)):
                with suppress(NoTokenError):  # its own alert tells of a TSA that keeps failing
                    self._renew(exposed, required)

    def _renew(self, rows: Sequence[TreeRow], required: TokenRequirements) -> None:
        builder = TreeBuilder(TreeReader(self.repository), self.validator, rows[0].hash)
        numbers = [row.number for row in rows]
        with self.repository.database.write() as connection:  # first, in case of a crash
            tree_index.set_columns(connection, numbers, judged_at=None)
        tree = builder.renewal(numbers)
        self.problems.damage += builder.problems
        if tree.leaves:
            self.stamper.stamp(tree, required)
            self._review_chains()

    def _join_if_due(self) -> None:
        hash_name, now = self._hash_name(), self.validator.clock.now()
        builder = TreeBuilder(TreeReader(self.repository), self.validator, hash_name)
        with self.repository.database.read() as connection:
            last = tree_index.newest_time(connection)
            if self.problems.has_failed_to_join or not waiting_leaves.has_ready(
                connection, hash_name
            ):
                return
            is_urgent = waiting_leaves.has_ready(connection, hash_name, (now, now + MARGIN))
            if last and now < last + DAILY and not is_urgent:
                return
            entries = list(waiting_leaves.ready(connection, hash_name))
        self.problems.has_failed_to_join = True
        tree = builder.over_revisions(entries)
        self.problems.damage += builder.problems
        if tree.leaves:
            priority = Priority.RECORD_RENEWAL if is_urgent else Priority.RECORD
            self.stamper.stamp(tree, TokenRequirements(may_be_open=is_urgent, priority=priority))
            self.problems.has_failed_to_join = False
            self._review_chains()

    def _has_woken_documents(self) -> bool:
        with self.repository.database.read() as connection:
            return bool(schedule.due_ids(connection, AT_ONCE, 1))
