"""Until when each algorithm may be relied on."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from preservation.evidence.findings import Limit
from preservation.x509.algorithms import HASHES, Algorithm, label

NEVER = datetime(1970, 1, 1, tzinfo=UTC)  # the end of an algorithm that was never acceptable
FOREVER = datetime.max.replace(tzinfo=UTC)
OLD_AFTER = timedelta(days=3 * 365)

STAMP_HASHES = ("sha512", "sha3_512", "sha384", "sha3_384", "sha256", "sha3_256")

_PADDING = "RSA PKCS#1 v1.5 padding"
# What a TSA could sign with instead, by the name of its family.
_SUCCESSORS = {
    "RSA-PSS": Algorithm(scheme="rsa-pss", bits=3072),
    "ECDSA": Algorithm(scheme="ecdsa", bits=384),
    "ML-DSA": Algorithm(scheme="ml-dsa-65"),
}


@dataclass(frozen=True)
class Rule:
    """One evaluation of TS 119 322. It is about a hash, a curve, or a scheme with some key sizes."""

    name: str
    hash: str = ""  # of a scheme, where the rule is for that pair alone
    min_bits: int = 0
    max_bits: int | None = None
    end: datetime | None = None

    def admits(self, bits: int) -> bool:
        return not bits or (self.min_bits <= bits and bits <= (self.max_bits or bits))


@dataclass(frozen=True, eq=False)
class Policy:
    name: str
    issued: datetime
    rules: tuple[Rule, ...]
    next_update: datetime | None = None
    version: int = 0  # its number in an archive
    # Lists drop algorithms once they are history. Those keep the dates that this one has for them.
    predecessor: "Policy | None" = None
    _limits: dict[Algorithm, Limit | None] = field(default_factory=dict, init=False, repr=False)

    def limit(self, algorithm: Algorithm) -> Limit | None:
        """When this use of cryptography ends, and which part of it ends first."""
        if algorithm not in self._limits:
            self._limits[algorithm] = self._work_out(algorithm)
        return self._limits[algorithm]

    def stamp_hash(self, preferred: str, needed_until: datetime) -> str:
        """The preferred hash, or a longer-lived one if it ends too soon."""
        if self._end(preferred) > needed_until:
            return preferred
        return max(preferred, *STAMP_HASHES, key=self._end)

    def replacement(self, limit: Limit) -> str | None:
        """What to ask a TSA for, if this is an algorithm's end. Its next certificate will not do."""
        if (part := limit.algorithm) is None:
            return None
        if part in map(label, HASHES.values()):
            return "a stronger hash"
        names = [
            family if part == _PADDING else str(successor)  # or else the key's size matters
            for family, successor in _SUCCESSORS.items()
            if self._end(successor.scheme, bits=successor.bits) > limit.at
        ]
        *others, last = names or ["a stronger algorithm"]
        return f"{', '.join(others)} or {last}" if others else last

    def is_old(self, now: datetime) -> bool:
        return now > (self.next_update or self.issued + OLD_AFTER)

    def _work_out(self, algorithm: Algorithm) -> Limit | None:
        ends = []
        if algorithm.hash:
            ends.append((self._end(algorithm.hash), label(algorithm.hash)))
        if algorithm.scheme:
            end = self._end(algorithm.scheme, algorithm.hash, algorithm.bits)
            part = str(Algorithm("", algorithm.scheme, algorithm.bits))
            if algorithm.scheme == "rsa" and self._ends_for_padding(algorithm, end):
                part = _PADDING
            ends.append((end, part))
        if any(rule.name == algorithm.curve for rule in self.rules):
            ends.append((self._end(algorithm.curve), algorithm.curve))
        end, part = min(ends, key=lambda each: each[0])
        return None if end == FOREVER else Limit(end, f"{part} ends", part)

    def _ends_for_padding(self, rsa: Algorithm, end: datetime) -> bool:
        """The same key would last longer with PSS, and no longer key would help without it."""
        with_pss = self._end("rsa-pss", rsa.hash, rsa.bits)
        return end < with_pss and end >= self._end("rsa", rsa.hash)

    def _end(self, name: str, hash_name: str = "", bits: int = 0) -> datetime:
        if name == "md5":  # EN 319 142-1, 6.2.1
            return NEVER
        named = [rule for rule in self.rules if rule.name == name]
        rules = (
            [rule for rule in named if rule.hash == hash_name]
            or [rule for rule in named if not rule.hash]
            or named
        )
        ends = [rule.end or FOREVER for rule in rules if rule.admits(bits)]
        if ends:
            return max(ends)
        if self.predecessor is None:
            return NEVER
        return min(self.predecessor._end(name, hash_name, bits), self.issued)
