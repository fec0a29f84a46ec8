"""What a harness is, and the practice world in which its seeds are made and judged."""

import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random

from preservation.archive.trust.policies import default_policy
from preservation.basics.clock import Clock
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.check import Rules
from preservation.evidence.model import Evidence, ValidationItem
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.report import report
from preservation.evidence.signatures.walk import judge
from preservation.evidence.terms import Verdict
from preservation.sandbox.world import Sandbox
from preservation.x509.certificate import Certificate

# Fixed, so that a kept input takes the same way on any day.
MADE_AT = datetime(2027, 1, 10, 9, tzinfo=UTC)
JUDGED_AT = MADE_AT + timedelta(days=1)

ByteMutator = Callable[[bytes], bytes]  # libFuzzer's own, which knows no format
Mutator = Callable[[bytes, Random, ByteMutator], bytes]


@dataclass(frozen=True)
class Harness:
    seeds: Callable[[Sandbox], Iterable[bytes]]
    # Whether the input is sound in the end. Any error but a PreservationError is a finding.
    run: Callable[[bytes], bool]
    mutate: Mutator

    def make_seeds(self) -> list[bytes]:
        clock = Clock(MADE_AT - datetime.now(UTC))
        with tempfile.TemporaryDirectory() as folder, Sandbox(Path(folder), clock) as sandbox:
            return list(self.seeds(sandbox))


def trusting_roots(items: Iterable[ValidationItem]) -> Rules:
    """An input brings its own anchors, so it needs no keys from the run that found it."""
    certificates = (each for each in items if isinstance(each, Certificate))
    roots = [each for each in certificates if each.subject == each.issuer]
    return Rules(Trust(roots), default_policy())


def judged(evidence: Evidence) -> Judgement:
    in_records = (item for record in evidence.records for item in record.items)
    in_signatures = (
        item for signature in evidence.signatures for item in signature.validation_data
    )
    rules = trusting_roots([*evidence.positions, *in_records, *in_signatures])
    return judge(evidence, rules, JUDGED_AT, offline=True)


def passes(evidence: Evidence) -> bool:
    return report(judged(evidence)).verdict == Verdict.PASSED
