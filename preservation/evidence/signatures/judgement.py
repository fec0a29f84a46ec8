"""The outcome of the chain walk, and what follows from it: verdict, protection and needs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from itertools import starmap

from preservation.evidence.check import NO_PROOF, Check, DataKind, DataNeed, expiry
from preservation.evidence.findings import Fault, Indication, Limit, earliest, gravest
from preservation.evidence.model import Change, Evidence, Signature, Token, ValidationItem
from preservation.evidence.policy import Policy
from preservation.evidence.signatures.changes import check_changes
from preservation.evidence.terms import Verdict
from preservation.text import as_clause
from preservation.x509.certificate import issued_by
from preservation.x509.revocation import OcspResponse

_NOTHING_YET = Fault(
    Indication.NO_POE, "The file has no signature or time-stamp; stamp it.", curable=True
)


def is_savable(check: Check) -> bool:
    """It passes, or would if missing data were had and its root were trusted."""
    untrusted = Indication.NO_CERTIFICATE_CHAIN_FOUND
    return all(fault.curable or fault.indication is untrusted for fault in check.faults)


@dataclass(frozen=True, eq=False)
class Stamp:
    """A token with its check."""

    token: Token
    check: Check
    covered: datetime | None  # when a later stamp proves it
    judged_offline: bool = False  # so it may count without revocation data
    presumed: bool = False  # to count in spite of its faults; only in a `Judgement.prospect`

    @property
    def time(self) -> datetime | None:
        """The time that it proves, if it counts."""
        return None if self.check.faults and not self.presumed else self.token.time

    @property
    def is_open(self) -> bool:
        """Its chain is trusted, and it lacks only revocation data to count."""
        check = self.check
        return bool(check.faults and not check.hopeless and check.path and check.path.anchored)

    def horizon(self, now: datetime, policy: Policy) -> Limit:
        """By when a stamp that counts must be renewed, if nothing else covers it.

        An anchor's expiry changes no verdict, but its CA then stops publishing revocation data.
        """
        path, signed = self.check.path, self.token.signed
        assert path is not None
        assert signed.algorithm is not None
        tsa, *issuers = path.certificates
        limits: list[Limit | None] = [expiry(tsa, "TSA"), self.check.listed_until]
        limits += self.check.revocations
        limits += [expiry(ca, "CA") for ca in issuers if ca != path.top or ca.not_after > now]
        algorithms = [signed.algorithm, *signed.digests, *starmap(issued_by, path.links)]
        limits += [policy.limit(algorithm) for algorithm in algorithms if algorithm]
        return earliest(limits) or expiry(tsa, "TSA")


@dataclass(frozen=True, eq=False)
class Assessment:
    """One signature or document time-stamp of a file, judged."""

    signature: Signature
    check: Check
    changes: tuple[Change, ...]  # made after it
    poe: datetime | None  # its earliest proof of existence: the best signature time
    inner_stamps: tuple[Stamp, ...] = ()
    attribute_checks: tuple[Check, ...] = ()
    stamp: Stamp | None = None  # if it is a document time-stamp

    @property
    def signature_stamps(self) -> tuple[Stamp, ...]:
        return self.inner_stamps[: len(self.signature.signature_stamps)]

    @property
    def archive_stamps(self) -> tuple[Stamp, ...]:
        return self.inner_stamps[len(self.inner_stamps) - len(self.signature.archive_stamps) :]

    @property
    def proving_stamps(self) -> tuple[Stamp, ...]:
        """Those inside it that were made after it, oldest first."""
        return *self.signature_stamps, *self.archive_stamps

    @property
    def checks(self) -> list[Check]:
        inner = [stamp.check for stamp in self.inner_stamps]
        return [self.check, *inner, *self.attribute_checks]

    @property
    def warnings(self) -> list[str]:
        found = [warning for check in self.checks for warning in check.warnings]
        for stamp in self.inner_stamps:
            if fault := stamp.check.fault:
                found.append(f"A time-stamp in the signature does not count: {fault.sentence}")
        for check in self.attribute_checks:
            if fault := check.fault:
                found.append(f"An attribute certificate does not pass: {fault.sentence}")
        return list(dict.fromkeys(found))


@dataclass(frozen=True, eq=False)
class Judgement:
    evidence: Evidence
    assessments: tuple[Assessment, ...]  # of its own signatures and stamps, oldest first
    positions: Mapping[ValidationItem, int]
    now: datetime
    policy: Policy
    attachments: Mapping[str, "Judgement"] = field(default_factory=dict)  # signed PDFs, by name
    enclosing: tuple[Stamp, ...] = ()  # if it is attached itself, the outer stamps over it
    presumption: "Judgement | None" = None  # see `prospect`

    @property
    def prospect(self) -> "Judgement":
        """The judgement if the stamps that may yet count did. It is for plans, never for verdicts."""
        return self.presumption or self

    @property
    def open_stamp(self) -> Stamp | None:
        """The newest document time-stamp, if it is open."""
        newest = self.assessments[-1].stamp if self.assessments else None
        return newest if newest and newest.is_open else None

    @cached_property
    def undecided(self) -> list[Check]:
        """The checks on which the proof hangs that do not pass, but may yet."""
        checks = [self.open_stamp.check] if self.open_stamp else []
        for subject, presumed in zip(self.subjects, self.prospect.subjects, strict=True):
            own = subject.check
            if own.faults and is_savable(own):
                checks.append(own)
            stands_alone = is_savable(own) and not any(each.curable for each in own.faults)
            needs_stamps = self.open_stamp or not stands_alone
            if self.presumption and needs_stamps and is_savable(presumed.check):
                checks.append(presumed.check)
                checks += [each.check for each in self.presumption.stamps if each.presumed]
        return checks

    @cached_property
    def all_assessments(self) -> list[Assessment]:
        """Those of the attachments, then its own."""
        return [*self._attached, *self.assessments]

    @cached_property
    def _attached(self) -> dict[Assessment, str]:
        """Each assessment from an attachment, with that attachment's name."""
        attachments = self.attachments.items()
        return {each: name for name, inner in attachments for each in inner.all_assessments}

    def source_of(self, assessment: Assessment) -> tuple["Judgement", list[str]]:
        """The file that holds it, and the names of the attachments that lead there."""
        if (name := self._attached.get(assessment)) is None:
            return self, []
        source, names = self.attachments[name].source_of(assessment)
        return source, [name, *names]

    def position_of(self, assessment: Assessment) -> int:
        """The least `end` of one of this file's document time-stamps that lies over it."""
        name = self._attached.get(assessment)
        positions = (each.position for each in self.evidence.attachments if each.name == name)
        return next(positions, assessment.signature.position)

    @cached_property
    def subjects(self) -> list[Assessment]:
        """What the verdict is about: the signatures, or else the first proof of existence."""
        signatures = [each for each in self.assessments if each.stamp is None]
        attached = [each for inner in self.attachments.values() for each in inner.subjects]
        return [*signatures, *attached] or list(self.assessments[:1])

    def fault_of(self, assessment: Assessment) -> Fault | None:
        if self.evidence.fault and assessment in self.subjects:
            return self.evidence.fault
        if (name := self._attached.get(assessment)) is not None:
            fault = self.attachments[name].fault_of(assessment)
            return fault and replace(fault, sentence=_in_attachment(name, fault.sentence))
        fault = gravest([*assessment.check.faults, *self._as_subject(assessment).faults])
        if fault and (cause := self._deeper_cause(assessment, fault)):
            start = fault.sentence.removesuffix(NO_PROOF)
            sentence = f"{start}the time-stamps over it do not count: {as_clause(cause.sentence)}."
            return replace(fault, sentence=sentence)
        return fault

    def warnings_of(self, assessment: Assessment) -> list[str]:
        source, _ = self.source_of(assessment)
        return list(dict.fromkeys([*assessment.warnings, *source._as_subject(assessment).warnings]))

    @cached_property
    def warnings(self) -> list[str]:
        """What a person should know of the file, whatever its verdict."""
        found = [warning for each in self.assessments for warning in self.warnings_of(each)]
        for name, inner in self.attachments.items():
            found += [_in_attachment(name, warning) for warning in inner.warnings]
        return list(dict.fromkeys([*found, *self.evidence.warnings]))

    def _as_subject(self, assessment: Assessment) -> Check:
        """A stamp that stands in for a signature must also still describe the document."""
        if assessment.stamp and assessment in self.subjects:
            return check_changes(assessment.signature, assessment.changes)
        return Check()

    def _deeper_cause(self, assessment: Assessment, fault: Fault) -> Fault | None:
        """If a stamp was made in time and does not count, that is the real fault: a lost root, say."""
        later = self.assessments[self.assessments.index(assessment) + 1 :]
        stamps = [*assessment.proving_stamps, *(each.stamp for each in later if each.stamp)]
        stamps += self.enclosing
        cause = None
        while (by := (cause or fault).since) is not None:
            in_time = [each for each in stamps if each.token.time and each.token.time < by]
            if not in_time or any(each.time for each in in_time):
                break
            cause, stamps = in_time[-1].check.fault, stamps[stamps.index(in_time[-1]) + 1 :]
        return cause

    @cached_property
    def faults(self) -> list[Fault]:
        if not self.subjects:
            return [self.evidence.fault or _NOTHING_YET]
        return list(filter(None, map(self.fault_of, self.subjects)))

    @property
    def fault(self) -> Fault | None:
        return gravest(self.faults)

    @property
    def verdict(self) -> Verdict:
        return _verdict(self.fault)

    def verdict_of(self, assessment: Assessment) -> Verdict:
        return _verdict(self.fault_of(assessment))

    @cached_property
    def stamps(self) -> list[Stamp]:
        """Document, signature and archive time-stamps, oldest first."""
        found: list[Stamp] = []
        for each in self.all_assessments:
            found += [each.stamp] if each.stamp else each.proving_stamps
        return found

    @cached_property
    def protecting(self) -> Assessment | None:
        """The newest document time-stamp that counts."""
        counting = (each for each in self.assessments if each.stamp and each.stamp.time)
        return next(reversed(list(counting)), None)

    @cached_property
    def limit(self) -> Limit | None:
        """When the first thing that holds today stops holding, unless it is stamped again."""
        return earliest(self.limits_of(lambda check: not check.faults))

    def limits_of(self, matters: Callable[[Check], bool]) -> list[Limit]:
        limits = [limit for check in self._checks() if matters(check) for limit in check.limits]
        for each in self.subjects:
            if each.stamp is None and matters(each.check):
                limits += each.check.data_limits
        return limits

    @cached_property
    def lapse(self) -> Limit | None:
        """When and why the last protection ended, if no stamp counts any more."""
        if not self.stamps or any(stamp.time for stamp in self.stamps):
            return None
        fault = self.stamps[-1].check.fault
        return Limit(fault.since, fault.sentence) if fault and fault.since else None

    @property
    def protection(self) -> Limit | None:
        """`protected_until`, with its cause. Without a time-stamp there is none."""
        return self.limit if any(stamp.time for stamp in self.stamps) else self.lapse

    @cached_property
    def needs(self) -> list[DataNeed]:
        """Essential ones first. Data for a lost cause is worth having, but not worth waiting for."""
        found = []
        for check in self._checks():
            for need in check.needs:
                if not self._is_lost(check):
                    found.append(need)
                elif need.kind is DataKind.ISSUER or self.now <= need.certificate.not_after:
                    found.append(replace(need, essential=False))
        found += self.saving_needs
        return sorted(dict.fromkeys(found), key=lambda need: not need.essential)

    @property
    def saving_needs(self) -> list[DataNeed]:
        """Data that must be there for the day when a root is trusted, or an open stamp counts."""
        return [replace(need, essential=False) for each in self.undecided for need in each.needs]

    @property
    def first_needs(self) -> list[DataNeed]:
        """Those of the newest stamp that lacks only data. Once it counts, others may fall away."""
        for stamp in reversed(self.stamps):
            if stamp.check.faults and not stamp.check.hopeless:
                return stamp.check.needs
        return []

    @cached_property
    def to_embed(self) -> list[ValidationItem]:
        """What was used and is not in the file, or no longer in its DSS (EN 319 142-1, 6.3 r to x)."""
        checks = (check for each in self.assessments for check in each.checks)
        used = dict.fromkeys(item for check in checks for item in check.used)
        inside = {c for each in used if isinstance(each, OcspResponse) for c in each.certificates}
        held = self.positions.keys() - self.evidence.dropped_from_dss
        own = [item for item in used if item not in held and item not in inside]
        attached = [item for inner in self.attachments.values() for item in inner.to_embed]
        presumed = self.presumption.to_embed if self.presumption else []
        return list(dict.fromkeys([*own, *attached, *presumed]))

    @cached_property
    def has_uncovered_data(self) -> bool:
        """The proof rests, or may come to rest, on data that the `protecting` does not cover."""
        return any(
            each.protecting and each.uncovered_by(each.protecting, self.undecided)
            for each in filter(None, (self, self.presumption))
        )

    def uncovered_by(
        self, stamp: Assessment, untrusted: Sequence[Check] = ()
    ) -> list[ValidationItem]:
        """Data that earlier signatures and stamps rest on, which this stamp does not cover.

        Of the chains that are not trusted, only those checked in `untrusted` are looked at.
        """
        return self._used_beyond(stamp.signature.end, untrusted, self.assessments.index(stamp))

    def _used_beyond(
        self, end: int, untrusted: Sequence[Check], count: int | None = None
    ) -> list[ValidationItem]:
        """By its first `count` signatures and stamps, and by those of its attachments."""
        attached = [
            item
            for inner in self.attachments.values()
            for item in inner._used_beyond(inner.evidence.size + end, untrusted)
        ]
        return attached + [
            item
            for each in self.assessments[:count]
            if each.signature.signed.fault is None
            for check in each.checks
            if check.path and (check.path.anchored or any(check is other for other in untrusted))
            for item in check.used
            if self.positions.get(item, end + 1) > end and item != check.path.top
        ]

    def _checks(self) -> Iterator[Check]:
        return (check for each in self.all_assessments for check in each.checks)

    def _is_lost(self, check: Check) -> bool:
        return check.hopeless or any(check is other for other in self._attribute_checks)

    @cached_property
    def _attribute_checks(self) -> list[Check]:
        return [check for each in self.all_assessments for check in each.attribute_checks]


def _in_attachment(name: str, sentence: str) -> str:
    return f'In the attachment "{name}": {sentence}'


def _verdict(fault: Fault | None) -> Verdict:
    return fault.indication.verdict if fault else Verdict.PASSED
