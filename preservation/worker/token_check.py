"""Whether a token, on its own, counts now, is open, or does not count."""

from dataclasses import dataclass

from preservation.evidence.check import NO_PROOF
from preservation.evidence.model import Token, ValidationItem
from preservation.evidence.signatures.judgement import Stamp
from preservation.evidence.signatures.walk import check_token
from preservation.text import as_clause
from preservation.worker.services import Services


@dataclass(frozen=True)
class TokenCheck:
    stamp: Stamp  # if the token is open, as it would be with its status
    items: list[ValidationItem]  # what it was checked with
    problem: str = ""  # why it does not count now

    @property
    def doubt(self) -> str | None:
        """The problem, if that is only that its status cannot be had."""
        return self.problem if self.problem and self.stamp.time else None


def check_alone(services: Services, token: Token) -> TokenCheck:
    found = services.check_token(token)
    stamp = found.result
    if (fault := stamp.check.fault) is None:
        return TokenCheck(stamp, found.items)
    hindered = [each.detail for each in found.failures.values() if fault.curable]
    cause = " ".join([fault.sentence.removesuffix(f" and {NO_PROOF}"), *hindered[:1]])
    if stamp.is_open:  # this overlooks a missing status, but not a hold
        stamp = check_token(token, services.rules, services.clock.now(), found.items, offline=True)
    return TokenCheck(stamp, found.items, f"its token does not count: {as_clause(cause)}")
