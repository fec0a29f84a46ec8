"""What a seed chooses before a life begins: the archive's settings, and the PKI around it."""

from dataclasses import dataclass, fields
from datetime import UTC, datetime, timedelta
from random import Random
from typing import Any, Self

MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)
YEAR = 365 * DAY

# Algorithms end on fixed dates, so a life starts on one too.
START = datetime(2027, 1, 10, 9, tzinfo=UTC)
MOVE_TO_ML_DSA = datetime(2032, 6, 1, tzinfo=UTC)
END_OF_CURVES = datetime(2035, 1, 1, tzinfo=UTC)  # in the policy `post-quantum-2035`

RECORDS, TIMESTAMPS = "evidence-records", "document-timestamps"
PROVIDERS = "first", "second"
LIMITS: dict[str, dict[str, Any]] = {
    "none": {},
    "a budget": {"budget": 8, "budget_period": "day"},
    "a rate limit": {"rate_limit": "6 per 12h"},
}


@dataclass(frozen=True)
class Setup:
    """The defaults are the plainest choices, towards which a failure is shrunk."""

    renew_with: str = TIMESTAMPS
    providers: tuple[str, ...] = PROVIDERS[:1]  # in the order of the settings
    two_providers: bool = False
    digest: str = "sha512"
    replica: bool = False
    limit: str = "none"  # on each TSA's tokens
    rhythm: timedelta = DAY  # of the passes
    notice: timedelta = 12 * DAY  # how long before a deadline the operator looks at `status`
    first_tsa_life: timedelta = 6 * YEAR
    second_tsa_life: timedelta = 6 * YEAR
    cas_end_early: bool = False  # before the TSA certificates that they issue
    ocsp_lasts: timedelta = 7 * DAY
    crl_lasts: timedelta = 7 * DAY
    post_quantum: bool = False  # the providers move to ML-DSA, and the policy ends the curves

    @classmethod
    def choose(cls, chance: Random) -> Self:
        providers = chance.choice([PROVIDERS[:1], PROVIDERS, PROVIDERS])
        tsa_lives = [years * YEAR for years in (4, 6, 6, 8, 11)]
        return cls(
            renew_with=chance.choice([RECORDS, TIMESTAMPS]),
            providers=providers,
            two_providers=len(providers) > 1 and chance.random() < 0.3,
            replica=chance.random() < 0.4,
            limit=chance.choices(list(LIMITS), [6, 1, 1])[0],
            rhythm=chance.choice([6 * HOUR, 6 * HOUR, DAY, DAY, 7 * DAY, 60 * DAY]),
            notice=chance.choice([3 * DAY, 12 * DAY]),
            first_tsa_life=chance.choice(tsa_lives),
            second_tsa_life=chance.choice(tsa_lives),
            cas_end_early=chance.random() < 0.2,
            ocsp_lasts=chance.choice([MINUTE, 8 * HOUR, 2 * DAY, 7 * DAY]),
            crl_lasts=chance.choice([DAY, 7 * DAY, 90 * DAY, YEAR]),
            post_quantum=chance.random() < 0.2,
        )

    @property
    def has_second_proof(self) -> bool:
        """The archive promises that either provider may be compromised."""
        return len(self.providers) > 1 and (self.renew_with == TIMESTAMPS or self.two_providers)

    def unusual(self) -> dict[str, Any]:
        """The choices that differ from the defaults."""
        chosen = ((each, getattr(self, each.name)) for each in fields(self))
        return {each.name: value for each, value in chosen if value != each.default}

    def __str__(self) -> str:
        told = [f"{name} = {in_words(value)}" for name, value in self.unusual().items()]
        return "An archive with " + (", ".join(told) or "the plainest setup") + "."


def in_words(value: object) -> str:
    if isinstance(value, tuple):
        return " and ".join(value)
    if isinstance(value, timedelta):
        units = (YEAR, "year"), (DAY, "day"), (HOUR, "hour"), (MINUTE, "minute")
        count, name = next((value // unit, name) for unit, name in units if not value % unit)
        return f"{count} {name}{'s' if count != 1 else ''}"
    return str(value).lower()
