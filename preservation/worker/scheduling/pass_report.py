"""What a pass did, counted and logged as it goes."""

from collections import Counter
from dataclasses import dataclass, field

import structlog

from preservation.evidence.plan import Purpose
from preservation.worker.renewal.attempt import Outcome

_EXAMPLES = 20

log = structlog.get_logger()


@dataclass
class PassReport:
    examined: int = 0
    renewed: int = 0  # revisions made
    data_only: int = 0  # those of them that have no time-stamp
    trees: int = 0  # hash trees stamped, for evidence records
    waiting: int = 0
    failed: int = 0
    problems: Counter[str] = field(default_factory=Counter)  # the first few, and how often each

    @property
    def ok(self) -> bool:
        return self.failed == 0

    def add(self, outcome: Outcome, *, is_repeat: bool = False) -> None:
        about = {"document": outcome.document_id[:12], "name": outcome.name}
        self.examined += not is_repeat
        self.renewed += len(outcome.renewed)
        for reason in outcome.renewed:
            self.data_only += reason == Purpose.DATA_ALONE
            what = "data appended" if reason == Purpose.DATA_ALONE else "stamped"
            log.info(what, **about, reason=reason, state=str(outcome.state))
        if outcome.problem_kind and outcome.problem_kind.is_failure:
            self.fail(outcome.problem or "", **about)
        elif outcome.problem_kind:
            self.waiting += 1
            self._note(outcome.problem or "")
            log.warning("waiting", **about, cause=outcome.problem)

    def take_counts(self) -> dict[str, int]:
        """For a daemon's log: what has been done since it last asked."""
        counts = {key: getattr(self, key) for key in ("examined", "renewed", "waiting", "failed")}
        for key, count in counts.items():
            setattr(self, key, getattr(self, key) - count)
        self.problems.clear()
        return counts

    def add_tree(self) -> None:
        self.trees += 1

    def fail(self, problem: str, **about: str) -> None:
        self.failed += 1
        self._note(problem)
        log.error("failed", **about, cause=problem)

    def _note(self, problem: str) -> None:
        if problem in self.problems or len(self.problems) < _EXAMPLES:
            self.problems[problem] += 1
