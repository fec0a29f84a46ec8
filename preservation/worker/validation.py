"""Judges with all the validation data that can be had: the file's, the cache's and the CAs'."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from preservation.archive.database.properties import ValidationCache
from preservation.archive.named_files import supplied_of
from preservation.archive.repository import Repository
from preservation.archive.trust.in_force import trust_in_force
from preservation.archive.trust.policies import policy_in_force
from preservation.archive.trust.revocations import KeptRevocations
from preservation.archive.trust.watched_certificates import known_revocations
from preservation.evidence.check import DataNeed, Rules
from preservation.evidence.model import Evidence, Token, ValidationItem
from preservation.evidence.plan import FetchFailures, Plan, make_plan
from preservation.evidence.signatures.assessments import Stamp
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.walk import check_token, judge
from preservation.evidence.strategy import Strategy
from preservation.pki.ca.gather import gather
from preservation.pki.ca.sources import Sources
from preservation.pki.http.client import Web
from preservation.text import as_clause
from preservation.x509.certificate import Certificate

Planner = Callable[[Judgement, FetchFailures, Strategy], Plan]


@dataclass(frozen=True)
class Evaluation:
    judgement: Judgement
    plan: Plan
    failures: FetchFailures
    outside: list[ValidationItem]  # what it was judged with, beside the file's own data


@dataclass(frozen=True)
class TokenCheck:
    stamp: Stamp  # if the token is open, as it would be with its status
    items: list[ValidationItem]  # what it was checked with
    problem: str = ""  # why it does not count now

    @property
    def doubt(self) -> str | None:
        """The problem, if that is only that its status cannot be had."""
        return self.problem if self.problem and self.stamp.time else None


class Validator:
    def __init__(self, repository: Repository, web: Web | None) -> None:
        """Without `web`, it goes by what is cached."""
        settings, self.clock, self.online = repository.settings, repository.clock, web is not None
        with repository.database.read() as connection:
            policy = policy_in_force(connection)
            # Until the first pass after an upgrade, only the watch's table has these.
            watched = [item for each in known_revocations(connection).values() for item in each]
        self.revocations = KeptRevocations(repository)
        self.known_data = [*watched, *supplied_of(repository.config)]
        self._learn_revocations()
        self.strategy = settings.strategy
        self.rules = Rules(trust_in_force(repository), policy, self.strategy.strict_revocation)
        cache = ValidationCache(repository.database)
        on_answer = self.revocations.note if self.online else None
        self.sources = Sources(cache, web, self.rules.trust, self.clock, on_answer)

    def catch_up_revocations(self) -> None:
        """At the start of a pass, before anything is judged."""
        self.revocations.catch_up()
        self._learn_revocations()

    def _learn_revocations(self) -> None:
        known = [*self.known_data, *self.revocations.of_authorities()]
        self.known_data = list(dict.fromkeys(known))

    def evaluate(
        self,
        evidence: Evidence,
        outside: Sequence[ValidationItem] = (),
        planner: Planner = make_plan,
    ) -> Evaluation:
        """Judge a document, and plan its next step."""

        def assess(items: Sequence[ValidationItem]) -> tuple[Judgement, list[list[DataNeed]]]:
            judged = judge(evidence, self.rules, self.clock.now(), items, offline=not self.online)
            return judged, [judged.first_needs, judged.needs]

        held = [*evidence.positions, *(item for each in evidence.records for item in each.items)]
        known = [item for item in dict.fromkeys(held) if isinstance(item, Certificate)]
        data = [*self.known_data, *outside, *self.sources.shared_about(known)]
        data += self.revocations.about([*known, *_signers_in(evidence)])
        found = gather(assess, data, known, self.sources, self.clock.now())
        plan = planner(found.result, found.failures, self.strategy)
        return Evaluation(found.result, plan, found.failures, found.items)

    def check_token(self, token: Token) -> TokenCheck:
        """Whether a token on its own counts now, is open, or does not count."""

        def assess(items: Sequence[ValidationItem]) -> tuple[Stamp, list[list[DataNeed]]]:
            stamp = check_token(token, self.rules, self.clock.now(), items)
            return stamp, [stamp.check.needs]

        known = [item for item in token.signed.carried if isinstance(item, Certificate)]
        data = [*self.known_data, *self.sources.shared_about(known)]
        found = gather(assess, data, known, self.sources, self.clock.now())
        stamp = found.result
        if (fault := stamp.check.fault) is None:
            return TokenCheck(stamp, found.items)
        details = [each.detail for each in found.failures.values() if fault.curable]
        cause = " ".join([fault.event or fault.sentence, *details[:1]])
        if stamp.is_open:  # this overlooks a missing status, but not a hold
            stamp = check_token(token, self.rules, self.clock.now(), found.items, offline=True)
        return TokenCheck(stamp, found.items, f"its token does not count: {as_clause(cause)}")


def _signers_in(evidence: Evidence) -> Iterator[Certificate]:
    for signature in evidence.signatures:
        yield from filter(None, [signature.signed.signer, *signature.attribute_certificates])
    for attachment in evidence.attachments:
        yield from _signers_in(attachment.evidence)
