"""The outcome of the chain walk, and what follows from it: verdict, protection and needs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import dropwhile

from preservation.evidence.check import Check, DataKind, DataNeed
from preservation.evidence.findings import Fault, Indication, Limit, earliest, gravest
from preservation.evidence.model import Evidence, ValidationItem
from preservation.evidence.policy import Policy
from preservation.evidence.signatures.assessments import Assessment, RecordAssessment, Stamp
from preservation.evidence.signatures.changes import check_changes
from preservation.evidence.terms import Protection, Verdict
from preservation.text import as_clause
from preservation.x509.revocation import OcspResponse

_NOTHING_YET = Fault(
    Indication.NO_POE, "The file has no signature or time-stamp; stamp it.", curable=True
)


_SAME_OCCASION = timedelta(days=30)


def is_savable(check: Check) -> bool:
    """It passes, or would if missing data were had and its root were trusted."""
    untrusted = Indication.NO_CERTIFICATE_CHAIN_FOUND
    return all(fault.curable or fault.indication is untrusted for fault in check.faults)


@dataclass(frozen=True, eq=False)
class Judgement:
    evidence: Evidence
    assessments: tuple[Assessment, ...]  # of its own signatures and stamps, oldest first
    positions: Mapping[ValidationItem, int]
    now: datetime
    policy: Policy
    attachments: Mapping[str, "Judgement"] = field(default_factory=dict)  # signed PDFs, by name
    enclosing: tuple[Stamp, ...] = ()  # if it is attached itself, the outer stamps over it
    records: tuple[RecordAssessment, ...] = ()
    under_records: frozenset[ValidationItem] = frozenset()  # data in their covered tokens
    if_stamps_counted: "Judgement | None" = None  # see `best_case`

    @property
    def best_case(self) -> "Judgement":
        """The judgement if the stamps that lack only revocation data or a trusted root counted.

        It says what is worth gathering and buying, and never decides a verdict.
        """
        return self.if_stamps_counted or self

    @property
    def open_stamp(self) -> Stamp | None:
        """The newest document time-stamp, if it is open."""
        newest = self.assessments[-1].stamp if self.assessments else None
        return newest if newest and newest.is_open and not newest.covered_at else None

    @cached_property
    def undecided(self) -> list[Check]:
        """The checks on which the proof hangs that do not pass, but may yet."""
        checks = [self.open_stamp.check] if self.open_stamp else []
        for subject, at_best in zip(self.subjects, self.best_case.subjects, strict=True):
            own = subject.check
            if own.faults and is_savable(own):
                checks.append(own)
            stands_alone = is_savable(own) and not any(each.curable for each in own.faults)
            needs_stamps = self.open_stamp or not stands_alone
            if self.if_stamps_counted and needs_stamps and is_savable(at_best.check):
                checks.append(at_best.check)
                checks += [each.check for each in self.if_stamps_counted.stamps if each.is_assumed]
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
        return [*signatures, *attached] or self._first_proof()

    def _first_proof(self) -> list[Assessment]:
        """Of those made at about the same time, any will do. A later one cannot mend a lapse."""
        proofs = list(self.assessments[:1])
        if not any(each.signature.signed.fault for each in proofs):
            proofs += [each.first_proof for each in self.records if not each.record.is_inherited]
        claims = {each: each.stamp.token.time for each in proofs if each.stamp}
        first = min(filter(None, claims.values()), default=self.now)
        early = [each for each in proofs if (claims[each] or first) <= first + _SAME_OCCASION]
        return sorted(early, key=lambda each: bool(each.check.faults))[:1]

    def fault_of(self, assessment: Assessment) -> Fault | None:
        if self.evidence.fault and assessment in self.subjects:
            return self.evidence.fault
        if (name := self._attached.get(assessment)) is not None:
            fault = self.attachments[name].fault_of(assessment)
            return fault and replace(fault, sentence=_in_attachment(name, fault.sentence))
        fault = gravest([*assessment.check.faults, *self._as_subject(assessment).faults])
        if fault and fault.event and (cause := self._deeper_cause(assessment, fault)):
            why = f"the time-stamps over it do not count: {as_clause(cause.sentence)}"
            return replace(fault, sentence=f"{fault.event} and {why}.")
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
        later = list(dropwhile(lambda each: each is not assessment, self.assessments))[1:]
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
        """Document, signature and archive time-stamps, oldest first, and then the records'."""
        found: list[Stamp] = []
        for each in self.all_assessments:
            found += [each.stamp] if each.stamp else each.proving_stamps
        return found + self.record_stamps

    @cached_property
    def record_stamps(self) -> list[Stamp]:
        return [stamp for each in self.records for stamp in each.stamps]

    @cached_property
    def outermost_stamps(self) -> list[Stamp]:
        """Those that protect the document, and that nothing protects in turn."""
        own = [self.protecting.stamp] if self.protecting and self.protecting.stamp else []
        return [each for each in (*own, *self.record_stamps) if each.time and not each.covered_at]

    @cached_property
    def recorded_up_to(self) -> int:
        """The greatest `end` of an evidence record that counts."""
        return max((each.record.end for each in self.records if each.time), default=0)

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
        for stamp in self.stamps if self.records else ():
            if stamp.covered_at and matters(stamp.check):  # no new stamp will renew its data
                limits += stamp.check.data_limits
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

    @property
    def protected_by(self) -> Protection | None:
        if self.recorded_up_to:
            return Protection.EVIDENCE_RECORD
        return Protection.DOCUMENT_TIMESTAMP if self.protecting else None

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
        used |= dict.fromkeys(
            item for stamp in self.record_stamps for item in self.late_data_of(stamp)
        )
        inside = {c for each in used if isinstance(each, OcspResponse) for c in each.certificates}
        held = self.positions.keys() - self.evidence.dropped_from_dss
        own = [item for item in used if item not in held and item not in inside]
        attached = [item for inner in self.attachments.values() for item in inner.to_embed]
        at_best = self.if_stamps_counted.to_embed if self.if_stamps_counted else []
        return list(dict.fromkeys([*own, *attached, *at_best]))

    def late_data_of(self, stamp: Stamp) -> list[ValidationItem]:
        """Data that a record's token lacks, though it has been covered and can take no more."""
        if not (stamp.time and stamp.covered_at and (path := stamp.check.path)):
            return []
        used = (item for item in stamp.check.used if item != path.top)
        return [item for item in used if item not in self.under_records]

    @cached_property
    def has_uncovered_data(self) -> bool:
        """The proof rests, or may come to rest, on data that the `protecting` does not cover."""
        return any(
            each.protecting and each.uncovered_by(each.protecting, self.undecided)
            for each in filter(None, (self, self.if_stamps_counted))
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
        yield from (check for each in self.all_assessments for check in each.checks)
        yield from (stamp.check for stamp in self.record_stamps)

    def _is_lost(self, check: Check) -> bool:
        return check.hopeless or any(check is other for other in self._attribute_checks)

    @cached_property
    def _attribute_checks(self) -> list[Check]:
        return [check for each in self.all_assessments for check in each.attribute_checks]


def _in_attachment(name: str, sentence: str) -> str:
    return f'In the attachment "{name}": {sentence}'


def _verdict(fault: Fault | None) -> Verdict:
    return fault.indication.verdict if fault else Verdict.PASSED
