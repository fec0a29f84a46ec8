"""What one process needs for one pass: the rules, the outside world, and ways to judge by them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from threading import Event, Lock

from sqlalchemy import Connection

from preservation.archive.database.catalog import Summary
from preservation.archive.database.dependencies import known_revocations, save_dependencies
from preservation.archive.database.properties import ValidationCache
from preservation.archive.named_files import passwords_of, supplied_of
from preservation.archive.repository import Repository
from preservation.archive.trust.in_force import trust_in_force
from preservation.archive.trust.policies import policy_in_force
from preservation.evidence.check import DataNeed, Rules
from preservation.evidence.model import Evidence, Token, ValidationItem
from preservation.evidence.plan import FetchFailures, Plan, Strategy, make_plan
from preservation.evidence.signatures.judgement import Judgement, Stamp
from preservation.evidence.signatures.walk import check_token, judge
from preservation.pki.ca.gather import Gathered, gather
from preservation.pki.ca.sources import Sources
from preservation.pki.http.client import Web
from preservation.pki.http.hosts import HostRule
from preservation.x509.certificate import Certificate


@dataclass(frozen=True)
class CurrentPass:
    """The terms of one pass, the same in every process."""

    started: datetime
    online: bool
    redirects: dict[str, str] = field(default_factory=dict)  # to a practice archive's own services


@dataclass(frozen=True)
class Evaluation:
    judgement: Judgement
    plan: Plan
    failures: FetchFailures
    outside: list[ValidationItem]


@dataclass
class Gate:
    """Until a TSA has answered well in this pass, requests go to it one at a time."""

    lock: Lock = field(default_factory=Lock)
    open: bool = False
    served: object = None  # what it was last good for
    queue: Lock = field(default_factory=Lock)  # of those who wait for its rate limit


class Services:
    def __init__(self, repository: Repository, this_pass: CurrentPass, stop: Event) -> None:
        self.repository = repository
        self.this_pass = this_pass
        self.stop = stop
        self.clock = repository.clock
        settings = self.settings = repository.settings
        self.passwords = passwords_of(repository.config)
        self.strategy = Strategy(settings.renew_before, settings.two_providers)
        self.store_has_room = False  # as the last write showed
        self._saved_bases: set[str] = set()
        self.gates = {tsa.label: Gate() for tsa in settings.tsa}

        with repository.database.read() as connection:
            policy = policy_in_force(connection)
            self.known_data = known_revocations(connection)
        self.known_data += supplied_of(repository.config)
        self.rules = Rules(trust_in_force(repository), policy, settings.strict_revocation)

        replacements = {old: new.get_secret_value() for old, new in settings.replace_urls.items()}
        proxy = settings.proxy.get_secret_value() if settings.proxy is not None else None
        self.web = Web(
            HostRule(settings.allow_hosts),
            replacements | this_pass.redirects,
            "" if this_pass.redirects else proxy,
        )
        cache = ValidationCache(repository.database)
        self.sources = Sources(
            cache, self.web if this_pass.online else None, self.rules.trust, self.clock
        )

    def evaluate(self, evidence: Evidence, outside: Sequence[ValidationItem] = ()) -> Evaluation:
        """Judge with everything that can be had now, and plan the next step."""

        def assess(items: Sequence[ValidationItem]) -> tuple[Judgement, list[list[DataNeed]]]:
            offline = not self.this_pass.online
            judgement = judge(evidence, self.rules, self.clock.now(), items, offline=offline)
            return judgement, [judgement.first_needs, judgement.needs]

        known = [item for item in evidence.positions if isinstance(item, Certificate)]
        shared = self.sources.shared_about(known)
        known_data = [*self.known_data, *outside, *shared]
        found = gather(assess, known_data, known, self.sources, self.clock.now())
        plan = make_plan(found.result, found.failures, self.strategy)
        return Evaluation(found.result, plan, found.failures, found.items)

    def check_token(self, token: Token) -> Gathered[Stamp]:
        def assess(items: Sequence[ValidationItem]) -> tuple[Stamp, list[list[DataNeed]]]:
            stamp = check_token(token, self.rules, self.clock.now(), items)
            return stamp, [stamp.check.needs]

        known = [item for item in token.signed.carried if isinstance(item, Certificate)]
        known_data = [*self.known_data, *self.sources.shared_about(known)]
        return gather(assess, known_data, known, self.sources, self.clock.now())

    @contextmanager
    def recording(self, summary: Summary | None) -> Iterator[Connection]:
        """The transaction for a judgement. What it rests on is shared, and saved once a pass."""
        with self.repository.database.write() as connection:
            if summary and summary.basis.id not in self._saved_bases:
                save_dependencies(connection, summary.basis)
            yield connection
        if summary:
            self._saved_bases.add(summary.basis.id)

    def close(self) -> None:
        self.web.close()
